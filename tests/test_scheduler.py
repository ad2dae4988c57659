import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

KEY = jax.random.key(0)
POLICIES = [jo.round_robin, jo.best_cnr, jo.proportional_fair, jo.max_weight]
CHANNEL = jo.Channel(snr_db=[3, 10, 20], numerology=jo.Numerology(18))


@jax.jit
def run(scheduler, index):
    """One program for all four policies."""

    def one(key):
        return scheduler.run(key, lambda state: jax.lax.switch(index, POLICIES, state), 600)

    return jax.vmap(one)(jax.random.split(KEY, 8))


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
