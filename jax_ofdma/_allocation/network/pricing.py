"""Water-filling against interference prices.

A cell pays λ + π for a unit of power on a subcarrier, where λ is the price of its budget, and π is
what that power costs the other cells' owners. With that price, its problem is the paper's (16c).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.loops import repeat_while
from .budgets import bracket_demand
from .links import Links, best_user_of_cell

_STEP_LENGTHS = (1.0, 0.6, 0.3, 0.1, 0.03, 0.01)
_PROBE = 1e-6  # the power at which users are ranked on an idle subcarrier


def _water_fill(weight: Array, floor: Array, price: Array) -> Array:
    """Each cell's best powers `[C, K]` within its budget of 1, at interference prices `price`.

    A subcarrier's marginal value at the power p is taken as weight/(floor + p). For a known channel
    that is exact, with floor = noise/gain.
    """

    def demand(own_price: Array) -> Array:
        return jnp.clip(weight / (own_price + price) - floor, 0, 2)

    first_slope = weight / jnp.maximum(floor, _PROBE)
    less, more = bracket_demand(demand, 2 * first_slope.max(1, keepdims=True))
    spent, extra = (x.sum(1, keepdims=True) for x in (less, more - less))
    part = jnp.clip((1 - spent) / jnp.where(extra > 0, extra, 1), 0, 1)
    mixed = (1 - part) * less + part * more
    return mixed / jnp.maximum(mixed.sum(1, keepdims=True), 1)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def response(owners: Links, power: Array) -> Array:
    """`[C, K]` each cell's best answer to the prices at `power`.

    Its own value is replaced by the logarithm that has the same first two derivatives there.
    """
    noise = owners.noise(power)
    # In this unit of power the derivatives are near 1, and so cannot overflow.
    unit = power + jnp.minimum(noise.mean / owners.own_gain, 1)
    slope = _derivative(lambda x: owners.values(power + unit * x, noise))
    first, second = jax.jvp(slope, (jnp.zeros_like(power),), (jnp.ones_like(power),))
    # Far above the highest rate, both derivatives are only rounding, or underflow.
    first, bend = jnp.maximum(first, 0), jnp.maximum(-second, 1e-35)
    reach = jnp.where(first > 0, jnp.clip(first / bend, 1e-3, 1e6), 1e6)
    price = -jax.grad(lambda x: owners.values(power, owners.noise(x)).sum())(power)
    return _water_fill(first * reach, unit * reach - power, jnp.maximum(price, 0))


def ranking_values(links: Links, cell: Array, power: Array) -> Array:
    """`[M, K]` each user's weighted rate at its cell's power, or at a tiny one where that is 0."""
    return links.values(jnp.where(power > 0, power, _PROBE)[cell], links.noise(power))


def choose_owners(links: Links, cell: Array, power: Array) -> Array:
    """`[C, K]` the user with the best weighted rate."""
    return best_user_of_cell(ranking_values(links, cell, power), cell, len(power))


def climb(links: Links, cell: Array, power: Array) -> tuple[Array, Array]:
    """Move all cells towards their `response` while that gains. Return powers, and the steps."""
    is_wide = power.dtype == jnp.float64

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        power = state[0]
        owners = links.to_owners(choose_owners(links, cell, power))
        lengths = jnp.asarray(_STEP_LENGTHS, power.dtype)[:, None, None]
        trials = (1 - lengths) * power[None] + lengths * response(owners, power)[None]
        values = jax.vmap(lambda x: owners.values(x, owners.noise(x)))(
            jnp.concatenate([power[None], trials])
        )
        rises = (values[1:] - values[:1]).sum((1, 2))
        is_rising = rises.max() > (1e-15 if is_wide else 1e-7) * values[0].sum()
        return jnp.where(rises.max() > 0, trials[rises.argmax()], power), is_rising

    (power, _), steps = repeat_while(
        lambda state: state[1], step, (power, jnp.ones((), bool)), 1000 if is_wide else 100
    )
    return power, steps
