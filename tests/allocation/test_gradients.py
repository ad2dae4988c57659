import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import reference

from ..problems import ALLOCATORS, each_problem, paper_problems, slow_but, spent, wild_problems

NAMES = ["continuous", "discrete", "soft-continuous", "soft-discrete", "goodput", "soft-goodput"]


@functools.cache
def outputs(name):
    """A function of (ĥ, error variance, budget, weights), and one random projection of it."""

    def function(real, imaginary, variance, budget, weights, noise, watt):
        csi = jo.CSI.from_estimate(jax.lax.complex(real, imaginary), variance, noise)
        result = ALLOCATORS[name](csi, budget, weights)
        parts = [result.objective[..., None], result.user_rate, result.rate, result.power / watt]
        if name != "discrete":
            parts.append((result.multiplier * watt)[..., None])
        return jnp.concatenate(parts, -1)

    def projection(*arguments):
        values = function(*arguments)
        return (values @ np.cos(np.arange(values.shape[-1])).astype(values.dtype)).sum()

    both = jax.jit(jax.value_and_grad(projection, range(5)))
    return lambda *point: both(*point)[0], lambda *point: both(*point)[1]


def arguments():
    rng = np.random.default_rng(3)
    real, imaginary = 3 * rng.normal(size=(2, 2, 3, 18))
    return [
        real,
        imaginary,
        rng.uniform(0.1, 2, (2, 3, 18)),
        np.array([9.0, 40.0]),
        rng.uniform(0.7, 1.3, (2, 3)),
        *np.ones(2),
    ]


@pytest.mark.parametrize("name", slow_but(["continuous"], NAMES))
def test_gradients_match_finite_differences(name, float64):
    function, gradient = outputs(name)
    point, rng = arguments(), np.random.default_rng(0)
    for index, derivative in enumerate(gradient(*point)):
        direction = rng.normal(size=point[index].shape)
        ahead, behind = (
            function(*point[:index], point[index] + step * direction, *point[index + 1 :])
            for step in (1e-6, -1e-6)
        )
        assert_allclose(
            (derivative * direction).sum(), (ahead - behind) / 2e-6, rtol=1e-3, atol=1e-7
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_float32_gradients_at_the_edges_and_in_physical_units(name):
    real, imaginary, variance, _, weights, _, _ = point = arguments()
    real[0, 0] = imaginary[0, 0] = 0  # no estimate
    variance[0, 1] = 0  # perfect CSI
    real[1, :, 0] = imaginary[1, :, 0] = variance[1, :, 0] = 0  # an idle subcarrier
    weights[1, 2] = 0
    _, gradient = outputs(name)
    with jax.enable_x64(True):
        expected = [np.asarray(x) for x in gradient(*point)]
    for amplitude, power in [(1, 1), (1e-7, 1), (1e-3, 1e-14)]:
        units = [amplitude, amplitude, amplitude**2, power]
        scaled = [
            x * unit
            for x, unit in zip(point, [*units, 1, amplitude**2 * power, power], strict=True)
        ]
        found = gradient(*(x.astype("float32") for x in scaled))
        for ours, right, unit in zip(found, expected, [*units, 1], strict=True):
            assert_allclose(ours * unit, right, atol=5e-3 * np.abs(right).max() + 1e-6)


@pytest.mark.slow
def test_the_objectives_gradient_obeys_the_envelope_theorem():
    csi, weights = wild_problems(4, 3, 18)
    csi = jo.CSI(csi.cnr * 1e14, csi.error.at[0].set(0) * 1e14)
    budget = np.array([5, 5, 0, np.nan], "float32") * 1e-14

    def total(csi, budget, weights):
        result = jo.allocate_continuous(csi, budget, weights)
        return jnp.nansum(result.objective), result

    (by_csi, by_budget, by_weights), result = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(
        csi, budget, weights
    )
    assert_allclose(by_weights, result.user_rate, rtol=2e-3, atol=1e-4)
    assert_allclose(by_budget, np.nan_to_num(result.multiplier), rtol=2e-3)
    assert by_budget[2] > 0

    step = 1e-6 * np.asarray(csi.cnr, float)  # one-sided, as problem 0 has no error to take away
    moved = types.SimpleNamespace(cnr=csi.cnr, error=np.asarray(csi.error) + step)
    change = reference.continuous_objective(
        moved, weights, result
    ) - reference.continuous_objective(csi, weights, result)
    assert_allclose((np.asarray(by_csi.error) * step).sum((1, 2)), change, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_forward_mode_agrees_with_reverse_mode_through_vmap_and_scan():
    csi, weights = paper_problems(3)

    def rollout(start, csi):
        def step(weights, _):
            rate = jo.soft_allocate_continuous(csi, 33.0, weights, temperature=0.3).user_rate
            return weights / (1 + 0.01 * rate), rate[0]

        return jax.lax.scan(step, start, length=3)[1].sum()

    def sum_of_rollouts(weights):
        return jax.vmap(rollout)(weights, csi).sum()

    forward, reverse = (jax.jit(mode(sum_of_rollouts))(weights) for mode in (jax.jacfwd, jax.grad))
    assert (reverse[:, 0] > 0).all()
    assert_allclose(forward, reverse, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_masked_junk_stays_out_of_gradients():
    h = jnp.array([[1 + 1j, np.nan, 2j], [np.nan, np.nan, 1]], "complex64")

    def objective(h):
        csi = jo.CSI.from_estimate(h * 1e-7, 1e-15, 1e-14, mask=~jnp.isnan(h))
        return jo.soft_allocate_continuous(csi, 3.0, temperature=0.1).objective

    gradient = np.asarray(jax.jit(jax.grad(objective))(h))
    assert_array_equal(gradient != 0, ~np.isnan(h))
    assert np.isfinite(gradient).all()


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["continuous", "discrete"])
def test_soft_objectives_rise_to_the_dual_within_the_stated_bound(rates):
    csi, weights = paper_problems(8)
    csi = jo.CSI(csi.cnr.at[0].set(jnp.array([[60.0], [9.0]])), csi.error.at[0].set(0.2))  # ties
    weights[0] = 0.3, 0.62
    if rates == "continuous":
        allocate, options, dual = jo.soft_allocate_continuous, 2, reference.continuous_dual
    else:
        allocate, options = jo.soft_allocate_discrete, 7
        dual = functools.partial(reference.discrete_optimum, integer=False)
    optimum = np.array([dual(c, e, 33, w) for c, e, w in each_problem(csi, weights)])
    for temperature in (10, 1, 0.1, 1e-2, 1e-4, 1e-9):
        result = allocate(csi, 33.0, weights, temperature=temperature)
        allowed = temperature * (weights**2).sum(1) / weights.sum(1) * 33 * np.log(options)
        assert (result.objective <= optimum * (1 + 1e-5)).all()
        assert (result.objective >= optimum * (1 - 1e-5) - allowed).all()
        assert (result.bound >= optimum * (1 - 1e-5)).all()
        assert_allclose(spent(result), 33, rtol=1e-5)
        assert (result.share.sum(1) <= 1 + 1e-6).all()


@pytest.mark.slow
@pytest.mark.logic
def test_straight_through_is_hard_forward_and_soft_backward():
    csi, weights = paper_problems(8)

    def rates(weights):
        hard = jo.allocate_discrete(csi, 33.0, weights)
        soft = jo.soft_allocate_discrete(csi, 33.0, weights, temperature=0.2)
        return [result.user_rate for result in (jo.straight_through(hard, soft), hard, soft)]

    direction = np.tile(np.float32([1, 0]), (8, 1))
    (value, hard, _), (gradient, _, soft) = jax.jit(lambda w: jax.jvp(rates, (w,), (direction,)))(
        weights
    )
    assert_array_equal(value, hard)
    assert_array_equal(gradient, soft)
    assert gradient[:, 0].sum() > 0


@pytest.mark.slow
@pytest.mark.logic
def test_the_soft_coded_allocator_has_second_derivatives(float64):
    forecast = jo.Forecast(np.array([[3.0, 2], [2, 4]]), np.full((2, 2, 1), 0.3), 1.0)

    def value(weights):
        link = jo.CodedLink(2, rbg_size=1)
        return jo.soft_allocate_coded(forecast, 2.0, weights, temperature=0.5, link=link).objective

    slope_and_curvature = jax.jit(lambda w: jax.jvp(jax.grad(value), (w,), (np.array([1.0, 0]),)))
    above, below = (slope_and_curvature(np.array([1 + x, 1]))[0] for x in (1e-5, -1e-5))
    assert_allclose(slope_and_curvature(np.ones(2))[1], (above - below) / 2e-5, rtol=1e-4)


def test_second_derivatives_are_refused_rather_than_wrong():
    csi, weights = paper_problems(8)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(
            jax.hessian(lambda w: jo.allocate_continuous(csi, 33.0, w).objective), weights
        )
