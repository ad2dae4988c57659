"""Soft allocators and searches give gradients that lead to the right place."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jax_ofdma as jo

pytestmark = pytest.mark.logic

NUMEROLOGY = jo.Numerology(8)


@functools.partial(jax.jit, static_argnums=1)
def train(csi, steps, is_max_min):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps), b2=0.9)

    def loss(logits):
        result = jo.soft_allocate_continuous(csi, 8.0, jax.nn.softmax(logits), temperature=0.1)
        utilities = jnp.log(result.user_rate.mean(0))
        return -jnp.where(is_max_min, utilities.min(), utilities.sum())

    def update(_, carry):
        changes, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + changes, state

    start = jnp.zeros(3)
    return jax.nn.softmax(jax.lax.fori_loop(0, steps, update, (start, optimiser.init(start)))[0])


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
@pytest.mark.parametrize("is_max_min", [False, True])
def test_fair_weights_are_learned_from_equal_ones(is_max_min):
    csi = jo.Channel(snr_db=[-20, 10, 40], numerology=NUMEROLOGY).sample(jax.random.key(0), 100).csi
    with jax.numpy_dtype_promotion("standard"):  # Optax needs it
        learned = np.asarray(train(csi, 150, is_max_min))

    def utility(weights):
        rates = np.asarray(jo.allocate_continuous(csi, 8.0, weights).user_rate).mean(0)
        return rates.min() if is_max_min else rates.prod() ** (1 / 3)

    # A search without gradients, on the hard allocator.
    best = optimize.differential_evolution(
        lambda x: -utility(np.exp([0, *x])),
        [(-16, 0)] * 2,
        maxiter=25,
        popsize=8,
        rng=0,
        polish=False,
    )
    assert utility(learned) > 0.95 * -best.fun > 0


def test_straight_through_takes_scores():
    hard = jo.Score(*jnp.ones((6, 2)))

    def goodput(x):
        return jo.straight_through(hard, jo.Score(*jnp.full((6, 2), 3 * x))).user_goodput.sum()

    assert jax.value_and_grad(goodput)(5.0) == (2, 6)


def test_roots_have_implicit_derivatives():
    def root(a, upper=3.0):
        return jo.bisect(lambda x: x**3 - a, 0.0, upper)[0]

    slopes = jax.jit(jax.grad(lambda a: root(a).sum()))(jnp.array([1.0, 8.0, 64.0]))
    assert_allclose(slopes, [1 / 3, 1 / 12, 0], rtol=1e-5)  # the last is beyond the bracket
    assert_allclose(jax.grad(jax.grad(root))(1.0), -2 / 9, rtol=1e-5)
    assert jax.grad(root, 1)(64.0, 3.0) == 1


def test_minima_have_implicit_derivatives():
    def minimum(a):
        return jo.golden_section(lambda x: jnp.exp(x) - a * x, 0.0, 2.0)[0]

    slopes = jax.vmap(jax.grad(minimum))(jnp.array([2.0, 4.0, 0.5, 20.0]))
    assert_allclose(slopes, [1 / 2, 1 / 4, 0, 0], rtol=2e-3)
    kinked = jax.grad(lambda a: jo.golden_section(lambda x: abs(x - a) + x * x / 4, -1.0, 3.0)[0])
    assert np.isnan(kinked(0.5))
