"""A coded cell's log of slots, and the averages of very long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._scheduling.totals import Totals

from ..rules import Fixed, flat, halves

KEY, PRBS, SLOTS = jax.random.key(0), 8, 300
LINK = jo.CodedLink(PRBS)
MCS, SNR_DB = np.int32([15, 4]), [9.0, 20.0]  # the first user loses most first transmissions
CELL = jo.CodedScheduler(
    flat(SNR_DB, PRBS),
    float(PRBS),
    LINK,
    jo.Traffic(np.array([900.0, 200.0])),
    rule=Fixed(halves(PRBS), MCS),
    harq=jo.HARQ(),
    receiver=jo.Receiver(offset_db=np.array([2.5, -1])),
)


@pytest.fixture(scope="module")
def log_and_averages():
    def both():
        return tuple(x(KEY, jo.max_weight, SLOTS, warm_up=20) for x in (CELL.log, CELL.measure))

    return jax.device_get(jax.jit(both)())


@pytest.mark.logic
def test_a_log_holds_what_was_sent_and_adds_up_to_the_averages(log_and_averages):
    log, found = log_and_averages
    is_sent, is_new = log.transmission > 0, log.transmission == 1
    assert log.mcs.shape == (SLOTS, 2) and not log.status.any()
    assert is_sent.any(0).all() and (~is_sent).any() and (log.transmission[:, 0] > 1).any()
    assert_array_equal(log.mcs, np.where(is_sent, MCS, -1))
    assert_array_equal(log.prbs, PRBS // 2 * is_sent)
    assert_array_equal(log.block_size, is_sent * np.asarray(LINK.block_size(MCS, PRBS // 2)))
    assert_allclose(log.sinr_db, np.where(is_sent, [11.5, 19], np.nan), atol=1e-4)
    assert_array_equal(log.served > 0, log.decoded)
    assert_allclose(log.served.mean(0), found.throughput, rtol=1e-5)
    assert_allclose(log.queue.mean(0), found.delay * found.arrived, rtol=1e-4)
    counts = (is_new, is_new & ~log.decoded, log.transmission > 1)
    assert_allclose(np.mean(counts, 1), [found.blocks, found.lost, found.retransmissions], 1e-6)


@pytest.mark.logic
def test_a_log_is_drawn(log_and_averages, tmp_path):
    log, _ = log_and_averages
    jo.plot_log(tmp_path / "log.svg", log, users=1)
    picture = (tmp_path / "log.svg").read_text()
    assert "user 1" in picture and "user 0" not in picture and "queue" in picture
    with pytest.raises(ValueError, match="each of users must be a whole number from 0 to 1"):
        jo.plot_log(tmp_path / "log.svg", log, users=[2])
    with pytest.raises(ValueError, match="of one run"):
        jo.plot_log(tmp_path / "log.svg", jax.tree.map(lambda x: x[None], log))


@pytest.mark.logic
def test_a_billion_slots_need_no_memory_and_more_than_an_int32_are_refused():
    program = jax.jit(lambda key: CELL.run(key, jo.max_weight, 10**9)).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
    with pytest.raises(ValueError, match="slots plus warm_up"):
        CELL.log(KEY, jo.max_weight, 2**30, warm_up=2**30)


def test_float32_sums_stay_exact_over_thirty_million_slots():  # compiled with every optimisation
    pattern = np.random.default_rng(0).exponential(5000, 1000).astype("float32")
    slots = 3 * 10**7

    def add(slot, totals):
        bits = jnp.asarray(pattern)[slot % len(pattern)]
        return totals.add({"bits": bits, "lost": bits < 500}, slot >= len(pattern))

    zeros = Totals.start({"lost": jnp.zeros(())}, {"bits": jnp.zeros((), "float32")})
    zeros = jax.device_put(zeros, jax.devices("cpu")[0])  # a GPU would launch a kernel a slot
    sums = jax.jit(lambda x: jax.lax.fori_loop(0, slots + len(pattern), add, x))(zeros).sums
    assert_allclose(sums["bits"], slots * pattern.mean(dtype=float), rtol=1e-6)
    assert sums["lost"] == slots // len(pattern) * (pattern < 500).sum()


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="one cell's slots are slow on a GPU")
def test_a_run_of_millions_of_slots_has_the_links_bler():
    link, slots = jo.CodedLink(1), 4 * 10**6
    cell = jo.CodedScheduler(flat([12.0], 1), 1.0, link, rule=Fixed(np.int32([0]), np.int32([13])))
    log, found = jax.device_get(
        jax.jit(lambda: [x(KEY, jo.round_robin, slots) for x in (cell.log, cell.run)])()
    )
    assert_allclose(found.throughput, log.served.mean(0, dtype=float), rtol=1e-6)
    assert_allclose(found.bler, 1 - log.decoded.mean(dtype=float), rtol=1e-6)
    assert 0.01 < found.bler < 0.9
    assert_allclose(found.bler, link.bler(13, 10**1.2), atol=1e-3)
