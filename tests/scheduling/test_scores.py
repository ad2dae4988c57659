"""Owners from scores, and what a rule sees of queues and HARQ."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

from ..rules import flat

pytestmark = pytest.mark.logic

KEY, USERS, PRBS = jax.random.key(0), 3, 7
LINK = jo.CodedLink(PRBS, rbg_size=2)
CELL = jo.CodedScheduler(flat([20, 20, 20], PRBS), float(PRBS), LINK, harq=jo.HARQ())


class Watcher(NamedTuple):
    """Keeps the slot that it last saw, and sends `mcs` to owners drawn by random scores."""

    mcs: int = 5

    def init(self, slot):
        return slot

    def decide(self, state, slot):
        scores = jax.random.normal(slot.key, slot.snr.shape)
        mcs = jnp.full(len(scores), self.mcs)
        return slot, jo.Decision(slot.owners(scores), mcs, scores=scores)

    def learn(self, state, feedback):
        return state


@pytest.fixture(scope="module")
def slot():
    return dataclasses.replace(CELL, rule=Watcher()).init(KEY).hidden.transport_state.rule


@jax.jit
def owners(slot, scores):
    return slot.owners(scores)


def best_by_group(scores):
    means = np.stack([scores[:, k : k + 2].mean(1) for k in range(0, PRBS, 2)], 1)
    return np.repeat(means.argmax(0), 2)[:PRBS]


def test_a_group_goes_to_the_best_mean_score_of_any_sign_and_size(slot):
    rng = np.random.default_rng(0)
    for scale, shift in [(1, 0), (1, -50), (1e-8, 0), (1e12, 0)] * 5:
        scores = np.float32(scale * rng.normal(size=(USERS, PRBS)) + shift)
        assert_array_equal(owners(slot, scores), best_by_group(scores))


def test_minus_infinity_bars_a_group_and_nan_fails_the_slot(slot):
    scores = np.zeros((USERS, PRBS), np.float32)
    scores[0], scores[0, 0], scores[:, 6] = 1, -np.inf, -np.inf
    assert_array_equal(owners(slot, scores), [1, 1, 0, 0, 0, 0, -1])
    scores[2, 3] = np.nan
    assert_array_equal(owners(slot, scores), -2)
    with pytest.raises(ValueError, match=r"scores must have shape \(3, 7\)"):
        slot.owners(scores.T)


def test_retransmissions_go_first_and_a_short_queue_takes_only_what_it_needs(slot):
    scores = np.float32([[3, 3, 3, 3, 4, 4, 3], [2] * 7, [1] * 7])
    repeating = {"retransmission_groups": np.int32([0, 0, 1]), "weights": np.float32([1, 1, 0])}
    assert_array_equal(
        owners(dataclasses.replace(slot, **repeating), scores), [2, 2, 0, 0, 0, 0, 0]
    )
    short = dataclasses.replace(slot, waiting=np.float32([100, 1e6, 1e6]))
    assert_array_equal(owners(short, scores), [1, 1, 1, 1, 0, 0, 1])


def test_random_scores_never_fail_a_slot_and_the_rule_sees_queues_and_harq():
    traffic = jo.Traffic(400.0, 0.5, deadline_slots=12)
    cell = dataclasses.replace(CELL, channel=flat([3, 6, 20], PRBS), traffic=traffic)
    cell = dataclasses.replace(cell, rule=Watcher(9))

    def step(before, key):
        state, info = cell.step(key, before, jnp.ones(USERS))
        return state, (state.hidden.transport_state.rule, before, info.allocation)

    seen, before, grant = jax.lax.scan(step, cell.init(KEY), jax.random.split(KEY, 300))[1]
    assert not grant.status.any()
    assert_allclose(seen.waiting, before.queue)
    oldest = ((np.asarray(before.queue_by_age) > 0) * np.arange(12)).max(-1)
    assert_array_equal(seen.oldest_age, oldest)
    assert oldest.max() > 5 and (seen.deadline_slots == 12).all()
    assert_array_equal(seen.transmissions > 0, seen.retransmission_groups > 0)
    assert seen.transmissions.max() >= 1
    sent = np.asarray(grant.mcs >= 0, int)
    assert_array_equal(seen.unacknowledged[3:], sent[:-3] + sent[1:-2] + sent[2:-1])


@pytest.mark.parametrize(
    "rule",
    [
        jo.OLLA(),
        pytest.param(jo.ForecastRule(), marks=pytest.mark.slow),
        pytest.param(jo.ForecastRule(bler=0.1), marks=pytest.mark.slow),
    ],
)
def test_built_in_rules_follow_a_policys_scores(rule):
    cell = dataclasses.replace(CELL, rule=rule)
    step, state = jax.jit(cell.step), cell.init(KEY)
    for seed in range(5):
        scores = np.float32(np.random.default_rng(seed).normal(size=(USERS, PRBS)))
        assert_array_equal(step(KEY, state, scores)[1].allocation.user, best_by_group(scores))
    scores[0, 0] = np.nan
    assert step(KEY, state, scores)[1].allocation.status == jo.Status.BAD_WEIGHTS


def test_an_uncoded_scheduler_refuses_scores():
    cell = jo.Scheduler(CELL.channel, 7.0)
    with pytest.raises(ValueError, match="only a CodedScheduler takes scores"):
        jax.eval_shape(lambda: cell.step(KEY, cell.init(KEY), jnp.zeros((USERS, PRBS))))
