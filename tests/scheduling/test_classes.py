"""Classes of users, and the policies that know deadlines."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..rules import flat

pytestmark = pytest.mark.logic

KEY, PRBS = jax.random.key(0), 8
LINK = jo.CodedLink(PRBS, rbg_size=1)
CELL = jo.CodedScheduler(flat([10, 10, 25, 25], PRBS), float(PRBS), LINK, rule=jo.OLLA())
FREE = {"priority": 1.0, "guaranteed_rate": 0.0, "min_share": 0.0, "max_share": 1.0}


@functools.partial(jax.jit, static_argnums=1)
def measure(classes, policy=jo.proportional_fair):
    return dataclasses.replace(CELL, classes=classes).measure(KEY, policy, 1500, warm_up=500)


def with_needs(weak, strong=None, **options):
    classes = [jo.UserClass(2, **FREE | (x or {})) for x in (weak, strong)]
    return measure(classes, **options)


@pytest.mark.parametrize(
    ("weak", "strong", "share"),
    [
        ({}, {}, 0.5),
        ({"priority": 3.0}, {}, 0.75),
        ({"min_share": 0.8}, {}, 0.8),
        ({"min_share": 0.2}, {}, 0.5),
        ({"max_share": 0.1}, {}, 0.1),
        ({"priority": 100.0}, {"min_share": 0.3}, 0.7),
    ],
)
def test_a_class_gets_the_share_that_its_needs_and_fairness_give(weak, strong, share):
    assert_allclose(with_needs(weak, strong).prb_share[:2].sum(), share, atol=0.015)


def test_greatest_shares_leave_the_band_idle_if_they_must():
    found = with_needs({"max_share": 0.2}, {"max_share": 0.3})
    assert_allclose(found.prb_share.reshape(2, 2).sum(1), [0.2, 0.3], atol=0.01)


def test_a_guarantee_is_met_and_no_more_and_one_out_of_reach_fails_no_slot():
    fair = float(with_needs({}).throughput[:2].mean())
    assert_allclose(with_needs({"guaranteed_rate": 1.6 * fair}).throughput[:2], 1.6 * fair, 0.02)
    assert_allclose(with_needs({"guaranteed_rate": 0.5 * fair}).throughput[:2].mean(), fair, 0.03)
    hopeless = with_needs({"guaranteed_rate": 9 * fair})
    assert hopeless.failed == 0 and hopeless.prb_share[:2].sum() > 0.95


def by_channel(state):
    return jnp.log(jnp.log1p(state.csi.cnr))


@pytest.mark.slow
def test_needs_also_hold_against_scores_that_ignore_them():
    found = with_needs({"min_share": 0.4}, policy=by_channel)
    assert_allclose(found.prb_share[:2].sum(), 0.4, atol=0.015)


MIXED = [
    jo.UserClass(1, jo.Traffic(900.0, 0.5, deadline_slots=4)),
    jo.UserClass(1, jo.Traffic(100.0, 1.0)),
    jo.UserClass(1, jo.Traffic(900.0, 0.5, deadline_slots=9)),
    jo.UserClass(1),
]


@pytest.mark.slow
def test_each_class_keeps_its_own_deadline_beside_a_full_buffer():
    found = measure(MIXED, jo.m_lwdf)
    assert found.failed == 0 and found.dropped[0] > 0 == found.dropped[1]
    assert found.delays[0, 3] > 0 == found.delays[0, 4:].sum() + found.delays[2, 9:].sum()
    assert_allclose((found.throughput + found.dropped)[:3], found.arrived[:3], rtol=0.02)
    assert_allclose(found.arrived, [900, 100, 900, 0], rtol=0.15)
    assert found.throughput[3] > 500 and found.delay[3] == 0 and not found.overloaded.any()


@pytest.mark.slow
@pytest.mark.logic(optimise=True)
@pytest.mark.parametrize("rule", [jo.ForecastRule(method="quick"), jo.OLLA(0.3, 0.3)])
def test_a_class_keeps_its_own_bler_target(rule):
    channel = jo.Channel(snr_db=[15, 15], speed_kmh=60, numerology=jo.Numerology.nr(5, 30))
    cell = jo.CodedScheduler(
        channel,
        11.0,
        jo.CodedLink(11),
        rule=rule,
        harq=jo.HARQ(),
        receiver=jo.Receiver(interference_db=3),
        classes=[jo.UserClass(1, bler_target=0.02), jo.UserClass(1)],
    )
    found = cell.run(KEY, jo.proportional_fair, 6000, warm_up=1000)
    strict, free = found.lost / found.blocks
    assert strict < 0.026 and free > 0.08


def test_the_policies_for_deadlines_have_their_formulas():
    state = jax.jit(dataclasses.replace(CELL, classes=MIXED).init)(KEY)
    by_age = np.zeros(state.queue_by_age.shape, np.float32)
    by_age[0, 2] = by_age[1, 7] = by_age[2, 0] = by_age[2, 3] = 50
    rate, hidden = np.float32([10, 20, 40, 80]), state.hidden._replace(queue_by_age=by_age)
    state = state._replace(queue=np.float32([50, 50, 100, 1]), average_rate=rate, hidden=hidden)
    first, third = 2 * 3 / 4, 2 * 4 / 9
    mean = (first + third) / 2
    for policy, factors in [
        (jo.m_lwdf, [first, 1, third, 1]),
        (jo.exp_pf, np.exp(np.array([first - mean, 0, third - mean, 0]) / (1 + mean**0.5))),
    ]:
        weights = factors / rate
        assert_allclose(jax.jit(policy)(state, 2.0), weights / weights.max(), rtol=1e-4)
    by_user = jax.jit(jo.state_features)(state)["by_user"]
    assert_allclose(
        by_user[:, 4:].T, [[3 / 4, 0, 4 / 9, 0], [1 / 4, 0, 1 / 9, 0], [0, 0, 0, 1]], 1e-6
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"classes": [jo.UserClass(3)]}, "3 users in all, but the channel has 4"),
        ({"classes": jo.UserClass(4)}, "list of UserClass"),
        ({"classes": [jo.UserClass(4)], "traffic": jo.Traffic(1.0)}, "either traffic or classes"),
        ({"classes": [jo.UserClass(4, priority=0)]}, "priority"),
        ({"classes": [jo.UserClass(4, min_share=0.5, max_share=0.4)]}, "above its max_share"),
        ({"classes": [jo.UserClass(2, min_share=0.6)] * 2}, "add up to 1.2"),
    ],
)
def test_bad_classes_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(dataclasses.replace(CELL, **options).init, KEY)
