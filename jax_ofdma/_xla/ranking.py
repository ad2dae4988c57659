"""Find small entries by their bit patterns, far faster than `lax.top_k` on a CPU."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fusion import materialise
from .reductions import best_row, fold, largest

_BUCKETS = 64
_INFINITY = 0x7F800000  # its bit pattern in float32


def nearly_smallest(cost: Array, ranks: np.ndarray) -> Array:
    """Flat indices of the positive costs that have about these `ranks`, which are under 64.

    It errs in two ways. Of entries a multiple of 64 apart, only the smallest is ranked. And costs
    are compared in float32 without their last 6 bits, so those within 8e-6 of each other may swap.
    Ranks beyond the finite costs get some valid index.
    """
    bits = lax.bitcast_convert_type(cost.astype(jnp.float32), jnp.int32)
    merit = materialise(
        lax.bitcast_convert_type(_INFINITY - bits, jnp.float32)
    )  # the reverse order
    buckets = jnp.pad(merit.ravel(), (0, -cost.size % _BUCKETS)).reshape(-1, _BUCKETS)
    place = jnp.arange(_BUCKETS, dtype=jnp.int32)
    index = jnp.minimum(best_row(buckets) * _BUCKETS + place, cost.size - 1)
    key = (lax.bitcast_convert_type(largest(buckets), jnp.int32) | (_BUCKETS - 1)) - place
    rank = fold(lax.add, (key[:, None] > key[None]).astype(jnp.int32))
    return fold(lax.max, jnp.where(rank[:, None] == ranks[None], index[:, None], 0))
