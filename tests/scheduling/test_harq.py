import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jax_ofdma as jo

from ..problems import slow_but
from ..rules import Fixed, flat, halves

pytestmark = pytest.mark.logic

KEY, PRBS, MCS = jax.random.key(0), 8, 12
LINK = jo.CodedLink(PRBS, rbg_size=2)
RULE = Fixed(halves(PRBS), np.int32([MCS, MCS]))


def tenth_db(link, mcs, prbs, transmissions, combining="incremental"):
    """The SNR of a flat channel at which a tenth of the blocks are still lost."""

    def excess(snr_db):
        snr = np.full((transmissions, link.prbs), 10 ** (snr_db / 10))
        return float(link.combined_bler(mcs, snr, np.arange(link.prbs) < prbs, combining)) - 0.1

    return optimize.brentq(excess, -20, 40, xtol=1e-3)


# Sionna's LDPC chain, as `experiments.harq.decoded_db` finds it. These were not fitted to.
@pytest.mark.parametrize(
    ("mcs", "prbs", "transmissions", "decoded_db"),
    [(22, 4, 2, 11.68), (15, 4, 3, 4.59), (7, 15, 4, -1.5)],
)
def test_incremental_redundancy_against_decoded_blocks(mcs, prbs, transmissions, decoded_db):
    assert abs(tenth_db(jo.CodedLink(51), mcs, prbs, transmissions) - decoded_db) < 0.5


def test_chase_combining_adds_snrs_and_one_transmission_is_a_plain_block():
    snr = np.random.default_rng(0).exponential(np.geomspace(1, 40, 200)[:, None, None], (200, 3, 8))
    summed = LINK.bler(MCS, snr.sum(1))
    assert ((summed > 0.01) & (summed < 0.99)).sum() > 10
    assert_allclose(LINK.combined_bler(MCS, snr, combining="chase"), summed, atol=1e-4)
    assert_allclose(LINK.combined_bler(MCS, snr[:, :1]), LINK.bler(MCS, snr[:, 0]), atol=1e-4)


def test_a_further_transmission_never_hurts():
    rng = np.random.default_rng(1)
    snr = rng.exponential(10 ** rng.uniform(-3, 3, (500, 4, 1)), (500, 4, PRBS))
    mcs = rng.integers(28, size=500)
    blers = np.array([LINK.combined_bler(mcs, snr[:, :count]) for count in (1, 2, 3, 4)])
    assert (np.diff(blers, axis=0) <= 1e-6).all() and blers[0].mean() > 2 * blers[3].mean()


@pytest.mark.parametrize("combining", slow_but(["incremental"], ["incremental", "chase"]))
def test_the_loop_loses_blocks_as_the_link_says(combining):
    snr_db = np.array([tenth_db(LINK, MCS, 4, count, combining) - 0.3 for count in (2, 3)])
    harq = jo.HARQ(3, combining)
    cell = jo.CodedScheduler(flat(snr_db, PRBS), float(PRBS), LINK, rule=RULE, harq=harq)
    found = jax.jit(lambda: cell.measure(KEY, jo.best_cnr, 12000))()
    snr = 10 ** (snr_db[:, None, None] / 10) * np.ones((3, 4))
    lost = np.array([LINK.combined_bler(MCS, snr[:, :x], combining=combining) for x in (1, 2, 3)])
    assert 0.15 < lost[2, 1] < 0.85
    assert_allclose(found.retransmissions / found.blocks, lost[:2].sum(0), atol=0.02)
    assert_allclose(found.given_up / found.blocks, lost[2], atol=0.02)
    assert_allclose(found.blocks + found.retransmissions, 1, rtol=1e-3)
    delivered = int(LINK.block_size(MCS, 4)) * (found.blocks - found.given_up)
    assert_allclose(found.throughput, delivered, rtol=2e-3)


@pytest.mark.slow
def test_a_user_waits_for_a_free_process():
    cell = jo.CodedScheduler(
        flat([30, 30], PRBS), float(PRBS), LINK, rule=RULE, harq=jo.HARQ(processes=3), ack_delay=8
    )
    assert_allclose(cell.run(KEY, jo.best_cnr, 80).blocks, 3 / 8, rtol=1e-5)


@pytest.mark.parametrize("limits", [{}, {"deadline_slots": 11, "buffer_bits": 5000.0}])
def test_bits_are_conserved(limits):
    snr_db = [tenth_db(LINK, MCS, 4, count) - 0.3 for count in (1, 2)]
    traffic = jo.Traffic(400.0, packet_bits=700.0, **limits)
    cell = jo.CodedScheduler(
        flat(snr_db, PRBS), float(PRBS), LINK, traffic, rule=RULE, harq=jo.HARQ(2)
    )
    found = jax.jit(lambda: cell.measure(KEY, jo.best_cnr, 1000))()
    assert found.given_up[1] > 0 and (found.dropped > 0).all() == bool(limits)
    gone = found.throughput + found.dropped + found.backlog / 1000
    assert_allclose(gone, found.arrived, rtol=1e-4)


@pytest.mark.parametrize("options", [{"transmissions": 0}, {"combining": "ir"}, {"processes": 0.5}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jo.HARQ(**options)
