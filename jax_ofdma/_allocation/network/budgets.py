"""Find the price of power at which a cell's demand meets its budget of 1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._xla.loops import repeat

_RANGE = 2.0**-40  # a price this far under the highest counts as 0
_STEPS = 16  # they leave the two prices 0.04% apart


def bracket_demand(demand: Callable[[Array], Array], highest: Array) -> tuple[Array, Array]:
    """The demands `[..., K]` at two close prices: the first fits the budget, and the second not.

    Nothing is demanded at the price `highest` `[..., 1]`. If the demand at no price fits, both are
    that demand.
    """

    def halve(_: Array, prices: tuple[Array, Array]) -> tuple[Array, Array]:
        high, low = prices
        middle = high * jnp.sqrt(low / high)
        fits = demand(middle).sum(-1, keepdims=True) <= 1
        return jnp.where(fits, middle, high), jnp.where(fits, low, middle)

    # No price may underflow, or a subcarrier without value would demand 0/0.
    highest = jnp.maximum(highest, 2**10 * float(jnp.finfo(highest.dtype).tiny) / _RANGE)
    high, low = repeat(halve, (highest, _RANGE * highest), _STEPS)
    return demand(high), demand(low)
