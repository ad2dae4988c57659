"""Gradients through the coded loop point where finite differences of the hard loop do."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from evaluation.slopes import LOOPS, slopes
from jax_ofdma._scheduling.loop import Service

pytestmark = pytest.mark.logic

LINK, DEADLINE, SLOTS = jo.CodedLink(11), 12, 150
CHANNEL = jo.Channel(
    snr_db=[8, 14, 20],
    speed_kmh=30,
    profile=jo.tdl("A", 200),
    numerology=jo.Numerology.nr(5, 30),
    pilots=jo.Pilots(14, feedback_delay=28),
)
TRAFFIC = jo.Traffic(np.array([600.0, 1100, 1500]), 0.4, 6.0, deadline_slots=DEADLINE)


class Backoff(NamedTuple):
    """Trusts the mean SNR less a margin, and raises the first user's weight."""

    margin_db: float = 0.0
    favour: float = 0.0

    def init(self, slot):
        return ()

    def decide(self, state, slot):
        weights = slot.weights.at[0].mul(jnp.exp(self.favour))
        user = slot.assign(slot.snr, weights)
        mcs = slot.highest_mcs(user, slot.snr * 10 ** (-self.margin_db / 10))
        return state, jo.Decision(user, mcs, weights=weights)

    def learn(self, state, feedback):
        return state


CELL = jo.CodedScheduler(CHANNEL, 11.0, LINK, TRAFFIC, rule=Backoff(), harq=jo.HARQ())


def figures(settings, key, temperature=None):
    """The mean delay and the percentage of bits dropped."""
    urgency, margin_db, favour = settings

    def policy(state):
        age = state.queue_by_age @ jnp.linspace(0, 1, DEADLINE) / (state.queue + 100)
        return jo.proportional_fair(state, 0.2) * jnp.exp(urgency * age)

    cell = dataclasses.replace(CELL, rule=Backoff(margin_db, favour), temperature=temperature)
    measured = cell.measure(key, policy, SLOTS)
    return jnp.stack([measured.mean_delay, 100 * measured.dropped_share])


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
def test_values_are_the_hard_loops_and_slopes_are_near_its_finite_differences():
    keys = jax.random.split(jax.random.key(0), 24)
    hard = jax.jit(jax.vmap(figures, (None, 0)))

    @jax.jit
    def soft(settings, which):
        values, pull_back = jax.vjp(
            lambda x: jax.vmap(lambda key: figures(x, key, 0.2))(keys).mean(0), settings
        )
        return values, pull_back(which)[0]

    # The figure, the setting that is moved, and the place. Each is well off that setting's best.
    cases = [
        (1, 0, [-1, 2, 0]),
        (0, 1, [1, 6, 0]),
        (1, 1, [1, 6, 0]),
        (0, 2, [1, 2, 1.5]),
        (1, 2, [1, 2, 1.5]),
        (1, 1, [1, -4, 0]),
    ]
    ratios = []
    for figure, moved, place in cases:
        place, change = np.float32(place), np.eye(3, dtype=np.float32)[moved] * 0.7
        values, gradient = soft(place, np.eye(2, dtype=np.float32)[figure])
        assert_allclose(values, hard(place, keys).mean(0), rtol=2e-3)
        assert np.isfinite(gradient).all()
        ahead, behind = (hard(x, keys).mean(0)[figure] for x in (place + change, place - change))
        ratios.append(float(gradient[moved] / ((ahead - behind) / 1.4)))
    assert all(1 / 3 < x < 3 for x in ratios[:-1]), ratios
    assert 0 < ratios[-1] < 3  # the slope misses the time that retransmissions take


def test_more_service_shortens_the_head_of_a_queue_and_risky_bits_count_as_late():
    queue, left = jnp.array([[5.0, 5, 5, 0], [5, 5, 5, 5]]), jnp.array([[5.0, 2, 0, 0], [5] * 4])
    service = Service(None, queue - left, left, jnp.zeros(()), jnp.zeros(2), {}, {})
    risk = jnp.tile(jnp.array([0, 0.25, 0.5, 0.5]), (2, 1))

    def after(bits):
        return service.with_gradient_of(bits, queue, risk).queue

    value, change = jax.jvp(after, (jnp.array([1.0, 12]),), (jnp.ones(2),))
    assert_allclose(value, left)
    assert_allclose(change, [[0, -1, 0, 0.25], [0, 0, 0, -0.5]])


@pytest.mark.slow
def test_a_soft_user_takes_only_the_groups_that_its_bits_need():
    forecast = jo.Forecast(np.full((2, 11), 10 + 0j), np.full((2, 11, 1), 0.1 + 0j), 1.0)
    problem = {"forecast": forecast, "budget": 11.0, "weights": np.array([3.0, 1]), "link": LINK}

    def goodput(max_bits):
        return jo.soft_allocate_coded(**problem, temperature=0.05, max_bits=max_bits).goodput

    with_slope = jax.jit(lambda x: jax.jvp(goodput, (x,), (jnp.array([1.0, 0]),)))
    alone = with_slope(jnp.array([0, 1e9]))[0]
    (shared, slope), plenty = with_slope(jnp.array([2500, 1e9])), with_slope(jnp.full(2, 1e9))[0]
    assert alone[0] < 1e-3 and plenty[1] < 1
    assert_allclose([plenty[0], shared[0]], [alone[1], 2500], rtol=0.06)
    assert 0.75 * alone[1] < shared.sum() < 1.02 * alone[1]
    assert slope[0] > 0.5 and slope[1] <= 0


@pytest.mark.slow
def test_an_own_rule_with_harq_and_deadlines_is_a_gymnasium_environment():
    checker = pytest.importorskip("gymnasium.utils.env_checker")
    env = jo.gymnasium_env(dataclasses.replace(CELL, rule=Backoff(-3.0)))
    checker.check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(np.zeros(3)) for _ in range(200)]
    assert_no_bit_is_lost(jax.tree.map(lambda *x: np.array(x), *((x[1], x[4]) for x in steps)))


@pytest.mark.slow
def test_an_own_rule_with_harq_and_deadlines_is_a_gymnax_environment():
    pytest.importorskip("gymnax")
    env, params = jo.gymnax_env(dataclasses.replace(CELL, rule=Backoff(-3.0)))

    def step(state, key):
        _, state, reward, _, _, info = env.step(key, state, jnp.zeros(3), params)
        return state, (reward, info)

    start, keys = env.reset(jax.random.key(0), params)[1], jax.random.split(jax.random.key(1), 200)
    assert_no_bit_is_lost(jax.device_get(jax.lax.scan(step, start, keys)[1]))


def assert_no_bit_is_lost(history):
    rewards, info = history
    served, arrived, dropped = (info[x].sum(1) for x in ("served", "arrived", "dropped"))
    assert not info["status"].any() and served.sum() > dropped.sum() > 0
    assert_allclose(-rewards, np.cumsum(arrived - served - dropped) - arrived + dropped, atol=2)


@pytest.mark.slow
@pytest.mark.logic(optimise=True)
@pytest.mark.parametrize("loop", LOOPS)
def test_each_input_has_the_slope_of_the_true_channel_on_both_sides_of_its_best(loop):
    names, _, by_jax, by_differences = map(np.array, zip(*slopes(loop, drops=16), strict=True))
    assert np.sign(by_differences).tolist() == [1, -1] * 3, names
    assert (abs(np.log(by_jax / by_differences)) < np.log(4)).all(), (by_jax, by_differences)
