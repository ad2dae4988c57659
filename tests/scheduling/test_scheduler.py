import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

pytestmark = pytest.mark.logic

KEY = jax.random.key(0)
POLICIES = [jo.round_robin, jo.best_cnr, jo.proportional_fair, jo.max_weight]
CHANNEL = jo.Channel(snr_db=[3, 10, 20], numerology=jo.Numerology(18))


@jax.jit
def run(scheduler, index):
    """One program for all four policies."""

    def one(key):
        return scheduler.run(key, lambda state: jax.lax.switch(index, POLICIES, state), 600)

    return jax.vmap(one)(jax.random.split(KEY, 8))


@pytest.mark.slow
def test_policies_under_heavy_traffic():
    scheduler = jo.Scheduler(CHANNEL, 18.0, jo.Traffic(np.array([12.0, 20, 30]), 0.5))
    turns, greedy, fair, stable = (run(scheduler, index) for index in range(4))
    for report in (turns, greedy, fair, stable):
        assert (report.failed == 0).all() and (report.delay >= 0.99).all()
        # The same keys bring the same traffic, and no bit is lost.
        assert_allclose(
            report.throughput + report.backlog / 600,
            turns.throughput + turns.backlog / 600,
            rtol=1e-4,
        )
    assert_allclose(stable.throughput.mean(0), [12, 20, 30], rtol=0.1)
    assert stable.mean_delay.mean() < turns.mean_delay.mean()
    assert greedy.delay[:, 2].mean() < fair.delay[:, 2].mean()

    full = jo.Scheduler(CHANNEL, 18.0, jo.Traffic(np.full(3, 1e3), 1.0))
    turns, greedy, fair, _ = (run(full, index) for index in range(4))
    assert greedy.throughput.sum() > fair.throughput.sum() > turns.throughput.sum()
    assert fair.fairness.mean() > greedy.fairness.mean() + 0.2


def test_a_trace_is_served_by_its_true_channel():
    true = np.array([[[3.0], [15.0]], [[1.0], [7.0]], [[0.0], [np.nan]]])
    trace = jo.Trace(jo.CSI(np.full((3, 2, 1), 100.0)), true)
    report = jo.Scheduler(trace, 1.0).run(KEY, jo.round_robin, 6)
    # The owners alternate: log2(1 + 3), log2(1 + 7), 0, then log2(1 + 15), log2(1 + 1), NaN.
    assert_allclose(report.throughput * 6, [2 + 1, 3 + 4], rtol=1e-5)
    assert_allclose(report.fairness, 100 / (2 * 58), rtol=1e-5)
    assert report.failed == 1


def test_discrete_steps_keep_the_queues_books():
    scheduler = jo.Scheduler(CHANNEL, 18.0, jo.Traffic(np.array([2.0, 8, 12])), rates="discrete")

    def step(state, key):
        return scheduler.step(key, state, jo.max_weight(state))

    _, info = jax.lax.scan(step, scheduler.init(KEY), jax.random.split(KEY, 200))
    assert_allclose(info.queue[1:], (info.queue - info.served + info.arrived)[:-1], atol=1e-3)
    assert_allclose(info.reward, (info.served - info.queue).sum(1), atol=1e-3)
    assert (info.served <= np.minimum(info.queue, info.allocation.user_rate)).all()
    assert (info.allocation.user_rate[info.queue == 0] == 0).all()
    assert info.served.sum() > 0.8 * info.arrived.sum()


def test_delay_is_that_of_a_first_in_first_out_queue():
    # One user on one subcarrier, whose capacity in each slot is known.
    capacity, slots = np.sort(np.random.default_rng(0).uniform(0, 5, 97)), 97 * 20
    cnr = (2**capacity - 1)[:, None, None]
    cell = jo.Scheduler(jo.Trace(jo.CSI(cnr), cnr), 1.0, jo.Traffic(2.0, activity=1.0))
    report = cell.run(KEY, jo.max_weight, slots)
    queue, waited, sent = collections.deque(), 0, 0
    for slot in range(1, slots):
        queue.append([slot, 2.0])
        room = capacity[slot % 97]
        while queue and room > 0:
            part = min(room, queue[0][1])
            waited, sent, room = waited + part * (slot - queue[0][0] + 1), sent + part, room - part
            queue[0][1] -= part
            if queue[0][1] <= 0:
                queue.popleft()
    assert waited / sent > 5
    assert_allclose([report.delay[0], report.mean_delay], waited / sent, rtol=5e-3)
    assert_allclose(report.throughput, sent / slots, rtol=1e-3)


@pytest.mark.parametrize("policy", [jo.proportional_fair, jo.max_weight])
def test_users_who_cannot_be_served_leave_the_others_their_ratios(policy):
    starved = jnp.array([1e7, 2e7, 8, 4, 2])
    state = jo.SlotState(None, starved, 1 / starved, None, None)
    weights = np.asarray(policy(state, 8.0))
    assert weights.max() == 1 and weights.min() > 1e-16
    assert_allclose(weights[2:] / weights[4], [4**8, 2**8, 1], rtol=1e-3)


def test_steep_fairness_with_a_user_who_has_no_channel():
    cnr = np.random.default_rng(0).exponential(30, (40, 3, 18))
    cnr[:, 0] = 0
    cell = jo.Scheduler(jo.Trace(jo.CSI(cnr), cnr), 18.0)
    report = cell.run(KEY, lambda state: jo.proportional_fair(state, 8.0), 40)
    assert report.throughput.sum() > np.log2(1 + cnr[:, 1]).sum(1).mean() * 0.98
    assert_allclose(report.throughput[1], report.throughput[2], rtol=0.05)


def test_queue_over_rate_is_its_formula():
    cnr, queue = np.array([[1.0, 7], [2, 2], [0, 0], [5, 5]]), np.array([4.0, 12, 1, 0])
    state = jo.SlotState(jo.CSI(cnr, [[0], [1], [0], [0]]), jnp.asarray(queue), None, None, None)
    weights = np.asarray(jo.queue_over_rate(state, 3.0, 0.5, power=2.0))
    first, second = 2 / 5 / np.log2([3, 15]).mean() ** 0.5, 6 / 9 / np.log2(7) ** 0.5
    assert_allclose(weights[0] / weights[1], first / second, rtol=1e-5)
    assert weights[3] == 0 and np.isfinite(weights).all()


@pytest.mark.slow
def test_the_gradient_of_served_bits_is_that_of_the_true_channel():
    draw = CHANNEL.sample(KEY, 300)
    cell = jo.Scheduler(CHANNEL, 18.0, rates="discrete", temperature=0.1)
    start = cell.init(KEY)

    def reward(scale, csi, true_cnr):
        seen = start.hidden.observation._replace(true_cnr=true_cnr)
        hidden = start.hidden._replace(observation=seen)
        state = start._replace(csi=jo.CSI(scale * csi.cnr, scale * csi.error), hidden=hidden)
        return cell.step(KEY, state, jnp.ones(3))[1].reward

    @jax.jit
    def value_and_slope(scale):
        def mean(scale):
            return jax.vmap(reward, (None, 0, 0))(scale, draw.csi, draw.true_cnr).mean()

        return jax.jvp(mean, (scale,), (jnp.ones(()),))

    (behind, _), (_, slope), (ahead, _) = map(value_and_slope, (1.9, 2.0, 2.1))
    assert slope < 0
    assert_allclose(slope, (ahead - behind) / 0.2, rtol=0.1)


def test_traffic_has_its_mean_activity_and_burst_length():
    traffic = jo.Traffic(jnp.array([2.0, 5.0, 1.0]), jnp.array([0.2, 0.95, 1.0]), 8.0)
    _, arrived = jax.lax.scan(
        lambda on, key: traffic.step(key, on), traffic.init(KEY, 3), jax.random.split(KEY, 200_000)
    )
    on = np.asarray(arrived > 0)
    assert_allclose(arrived.mean(0), [2, 5, 1], rtol=0.04)
    assert_allclose(on[:, 0].sum() / (on[1:, 0] > on[:-1, 0]).sum(), 8, rtol=0.05)


@pytest.mark.parametrize(
    ("scheduler", "cause"),
    [
        (jo.Scheduler(CHANNEL, 1.0, jo.Traffic([1.0, 2.0])), "mean_rate"),
        (jo.Scheduler(CHANNEL, 1.0, jo.Traffic(1.0, activity=2)), "activity"),
        (jo.Scheduler(CHANNEL, 1.0, rates="qam"), "rates"),
        (jo.Scheduler(jo.Trace(jo.CSI(np.ones((2, 2, 3))), np.ones((2, 3))), 1.0), "trace"),
    ],
)
def test_bad_set_ups_are_refused(scheduler, cause):
    with pytest.raises(ValueError, match=cause):
        scheduler.init(KEY)
