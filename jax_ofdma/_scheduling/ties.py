"""Split subcarriers among users whom no prices can tell apart.

Users who all reach the top level have nearly the same surplus on every subcarrier. Each pair's
surplus is therefore scaled by a number near 1, which is a hash of its CNR and its place: the
weights then set how often each user wins, and the same CSI always gets the same allocation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._allocation.batching import map_problems
from .._allocation.discrete.objective import Levels
from .._allocation.discrete.table import cast
from .._allocation.priced import knapsack_at_unit_price
from .._allocation.problem import Inputs, gather_inputs, normalise
from .._channel.csi import CSI


def surplus_factors(cnr: Array, dither: Array) -> Array:
    """`[M, K]` numbers spread evenly over 1 ± `dither`."""
    bits = lax.bitcast_convert_type(cnr.astype(jnp.float32), jnp.uint32)
    bits += jnp.arange(cnr.size, dtype=jnp.uint32).reshape(cnr.shape) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # the constants of MurmurHash3's last step
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return 1 + dither * ((bits >> 8).astype(cnr.dtype) / 2**23 - 1)


@functools.partial(jax.jit, static_argnums=3)
def _winners(inputs: Inputs, dither: Array, levels: Levels, objective: str) -> Array:
    def winners(one: Inputs) -> Array:
        problem = normalise(one)
        cost, value = knapsack_at_unit_price(problem, cast(levels, dither.dtype), objective)
        surplus = (value - cost)[1:].reshape(-1, *one.cnr.shape).max(0)
        surplus *= surplus_factors(one.cnr, dither)
        # Where nobody sends, everyone stays, so that a bad value still gets its status.
        best = surplus.max(0, keepdims=True)
        return (surplus == best) | (best <= 0)

    entries = 4 * inputs.cnr.shape[-2] * inputs.cnr.shape[-1]
    return map_problems(winners, inputs, inputs.budget.ndim, entries)


def mask_losers(
    csi: CSI, multiplier: Any, weights: Any, dither: Any, levels: Levels, objective: str
) -> CSI:
    """Mask all users of `csi` `[..., M, K]` but the one with the largest dithered surplus."""
    inputs = gather_inputs(csi, weights.max() / multiplier, weights)
    mask = _winners(inputs, jnp.asarray(dither, inputs.cnr.dtype), levels, objective)
    return CSI(csi.cnr, csi.error, mask if csi.mask is None else mask & csi.mask)
