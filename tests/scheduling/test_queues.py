"""Deadlines, buffers and percentiles of the delay, against a plain queue."""

import collections

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..problems import slow_but
from ..rules import Fixed, flat

pytestmark = pytest.mark.logic

KEY, SLOTS, PACKET = jax.random.key(3), 3000, 300
LINK = jo.CodedLink(4)
BLOCK = int(LINK.block_size(8, 4))


def cell_with(traffic, snr_db=40):
    rule = Fixed(np.zeros(4, np.int32), np.int32([8]))
    return jo.CodedScheduler(flat([snr_db], 4), 4.0, LINK, traffic, rule=rule)


def arrivals_of(cell):
    """The bits that come at the end of each slot of `measure`."""
    start_key, slots_key = jax.random.split(KEY)

    def step(state, slot):
        state, info = cell.step(jax.random.fold_in(slots_key, slot), state, np.ones(1))
        return state, info.arrived[0]

    return np.array(jax.lax.scan(step, cell.init(start_key), np.arange(SLOTS))[1], int)


def plain_queue(arrivals, deadline, buffer):
    """The delay of every bit that is served, and the number of bits dropped."""
    queue, delays, dropped = collections.deque(), [], 0
    for slot, bits in enumerate(arrivals):
        delays += [slot - queue.popleft() for _ in range(min(BLOCK, len(queue)))]
        while queue and slot - queue[0] >= deadline:
            queue.popleft()
            dropped += 1
        for _ in range(bits // PACKET):
            if len(queue) + PACKET <= buffer:
                queue.extend([slot] * PACKET)
            else:
                dropped += PACKET
    return np.array(delays), dropped


@pytest.mark.parametrize(
    "limits", slow_but([(14, 10_000)], [(None, None), (9, None), (14, 10_000)])
)
def test_against_a_plain_queue(limits):
    deadline, buffer = limits
    traffic = jo.Traffic(0.6 * BLOCK, 0.3, 4.0, PACKET, buffer, deadline)
    cell = cell_with(traffic)
    found, arrivals = jax.jit(lambda: cell.measure(KEY, jo.best_cnr, SLOTS))(), arrivals_of(cell)
    assert (arrivals % PACKET == 0).all()
    assert_allclose(arrivals.mean(), 0.6 * BLOCK, rtol=0.15)
    delays, dropped = plain_queue(arrivals, deadline or np.inf, buffer or np.inf)
    assert (dropped > 0) == (deadline is not None)
    assert_allclose(found.dropped_share, dropped / arrivals.sum(), rtol=1e-3)
    assert_allclose(found.throughput, len(delays) / SLOTS, rtol=1e-3)
    assert [float(found.delay_p95), float(found.delay_p99)] == [
        np.quantile(delays, share, method="inverted_cdf") for share in (0.95, 0.99)
    ]
    counts = np.bincount(delays - 1, minlength=found.delays.shape[1])
    assert_allclose(found.delays[0] * SLOTS, counts, rtol=2e-3, atol=1)
    assert not found.overloaded.any()


@pytest.mark.slow
def test_an_overload_is_flagged_and_has_no_percentile():
    cell = cell_with(jo.Traffic(2.0 * BLOCK, 1.0))
    found = cell.measure(KEY, jo.best_cnr, 100, delay_slots=16)
    assert found.overloaded.all() and found.delay_p95 == np.inf


@pytest.mark.slow
def test_warm_up_slots_count_for_nothing():
    known = np.full((20, 1, 4), 1e4)
    known[:5] = np.nan
    cell = jo.CodedScheduler(jo.Trace(jo.CSI(known), known, known), 4.0, LINK, olla=jo.OLLA())
    whole, late = (cell.run(KEY, jo.best_cnr, 20 - x, warm_up=x) for x in (0, 5))
    assert (whole.failed, late.failed) == (5, 0)
    assert_allclose(late.throughput, int(LINK.block_size(27, 4)), rtol=1e-5)
