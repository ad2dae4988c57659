"""Mean rates and power at given prices, smoothed so that they have useful derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._allocation.batching import map_problems
from .._allocation.continuous.pairs import BITS_PER_NAT, Pairs
from .._allocation.discrete.objective import Levels
from .._allocation.discrete.table import cast
from .._allocation.priced import knapsack_at_unit_price
from .._allocation.problem import Inputs, normalise
from .._numerics.surplus import snr_slope
from .._xla.fusion import materialise
from .._xla.reductions import largest, total
from .ties import surplus_factors


def _respond(
    inputs: Inputs, temperature: Array, dither: Array | None, levels: Levels | None, objective: str
) -> tuple[Array, Array]:
    # The budget is 1/λ and the largest weight is 1, so a power equals its cost.
    problem = normalise(inputs)
    if levels is None:
        pairs = Pairs.of(problem)
        water_level = pairs.peak * BITS_PER_NAT - 1
        _, rate, cost = pairs.offer(water_level)
        value, cost = materialise(((pairs.weight * rate * BITS_PER_NAT)[None], cost[None]))
        slope = snr_slope(pairs.headroom(water_level), pairs.error_share)
        curvature = (pairs.weight * slope * BITS_PER_NAT)[None]
    else:
        knapsack = knapsack_at_unit_price(problem, cast(levels, inputs.cnr.dtype), objective)
        cost, value = (x[1:].reshape(-1, *problem.gain.shape) for x in knapsack)
        # Goodput's powers fall with the price, roughly as its fourth root.
        curvature = cost / 4 if objective == "goodput" else jnp.zeros_like(cost)
    if dither is not None:
        factors = surplus_factors(inputs.cnr, dither)[None]
        value, cost = value * factors, cost * factors

    best = largest(largest(value - cost))[None, None]
    odds = materialise(jnp.exp((value - cost - best) / temperature))
    share = odds / (odds.sum((0, 1), keepdims=True) + jnp.exp(-best / temperature))
    # The mean and covariance of (weighted rates, minus the cost) over a subcarrier's options.
    mean = jnp.concatenate([(share * value).sum(0), -(share * cost).sum((0, 1))[None]])
    own, cross, corner = (
        total((share * (product / temperature + curvature)).sum(0))
        for product in (value * value, value * cost, cost * cost)
    )
    second = jnp.diag(jnp.append(own, corner.sum())).at[-1, :-1].set(-cross).at[:-1, -1].set(-cross)
    return total(mean), second - jnp.dot(mean, mean.T, precision="highest") / temperature


@functools.partial(jax.jit, static_argnums=4)
def smooth_dual(
    inputs: Inputs, temperature: Array, dither: Array | None, levels: Levels | None, objective: str
) -> tuple[Array, Array]:
    """Return the mean smoothed dual's gradient `[M + 1]` and Hessian, scaled by the prices.

    `inputs` has one batch axis, weights whose largest is 1, and 1/λ for its budget. The rates are
    continuous if `levels` is None. `dither` is as in `surplus_factors`.
    """
    entries = 4 * inputs.cnr.shape[1] * inputs.cnr.shape[2]
    gradient, hessian = map_problems(
        lambda one: _respond(one, temperature, dither, levels, objective),
        inputs,
        1,
        entries,
        summed=True,
    )
    return gradient / len(inputs.cnr), hessian / len(inputs.cnr)
