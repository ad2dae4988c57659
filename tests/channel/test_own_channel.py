"""A toy channel, written from the public protocol alone, runs wherever ours do."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..rules import Fixed, halves

pytestmark = pytest.mark.logic

KEY, LINK = jax.random.key(0), jo.CodedLink(24)


class Blocked(NamedTuple):
    """Two users on a flat channel that is known exactly. Every fourth slot, user 0 is blocked."""

    cnr: Any = 100.0

    def init(self, key):
        return jnp.zeros((), jnp.int32)

    def observe_slot(self, key, slot):
        cnr = jnp.full((2, LINK.prbs), self.cnr).at[0].multiply(jnp.where(slot % 4, 1.0, 1e-6))
        return slot + 1, jo.Observation(jo.CSI(cnr), cnr, last_pilot=cnr)


def test_a_coded_cell_loses_the_blocks_of_the_blocked_slots():
    cell = jo.CodedScheduler(Blocked(), 24.0, LINK, rule=Fixed(halves(24), np.int32([5, 5])))
    found = cell.run(KEY, jo.proportional_fair, 40)
    assert_allclose(found.throughput, float(LINK.block_size(5, 12)) * np.array([0.75, 1]))


@pytest.mark.slow
def test_an_uncoded_cell_serves_shannons_rate():
    found = jo.Scheduler(Blocked(), 24.0).run(KEY, lambda state: jnp.array([0.0, 1]), 4)
    assert_allclose(found.throughput, [0, 24 * np.log2(101)], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("reports", "ratios"), [("pilots", (0.8, 1.2)), ("wideband_cqi", (0, 1))])
def test_a_study_takes_it(reports, ratios):
    """A scheduler that sees the blockage in time gives both users half of the slots."""
    scenario = jo.CellScenario(
        users=2, bandwidth_mhz=10, schemes=["olla_pilot"], slots=100, draws=2, reports=reports
    )
    rates = jo.simulate(scenario, channel=Blocked()).user_rates("olla_pilot")[0]
    assert all(ratios[0] < blocked / other < ratios[1] for blocked, other in rates)


ONES = np.ones((2, 24), "float32")


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (lambda: jo.Draw(jo.CSI(ONES), ONES), "its state and an Observation"),
        (lambda: jo.Observation(ONES, ONES), "known must be a CSI"),
        (lambda: jo.Observation(jo.CSI(ONES[None]), ONES[None]), "no batch axes"),
        (lambda: jo.Observation(jo.CSI(ONES), ONES.T), r"truth must have the shape \(2, 24\)"),
        (lambda: jo.Observation(jo.CSI(ONES), 1j * ONES), "truth is complex"),
    ],
)
def test_a_wrong_observation_is_named(observe, cause):
    class Wrong(Blocked):
        def observe_slot(self, key, slot):
            return slot, observe()

    with pytest.raises(ValueError, match=cause):
        jo.CodedScheduler(Wrong(), 24.0, LINK).init(KEY)
