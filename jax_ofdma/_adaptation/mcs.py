"""Choose the best MCS, from tables whose last axis counts the MCSs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

_LEAST_GOODPUT = 1e-2  # in bits; a block that is expected to deliver no more is not sent


def expected_bits(size: Array, bler: Any, waiting: Array | None) -> Array:
    """min(size, waiting)·(1 − BLER), for the bits `waiting` `[M]`, or None for full buffers."""
    return (size if waiting is None else jnp.minimum(size, waiting[:, None])) * (1 - bler)


def best_mcs(goodput: Array, is_allowed: Any = True, cost: Any = 0) -> Array:
    """The lowest allowed MCS with the largest `goodput` less `cost`; -1 if none delivers bits."""
    is_useful = is_allowed & (goodput > _LEAST_GOODPUT)
    best = jnp.where(is_useful, goodput - cost, -jnp.inf).argmax(-1).astype(jnp.int32)
    return jnp.where(is_useful.any(-1), best, -1)


def of_mcs(table: Array, mcs: Array) -> Array:
    """Each user's entry `[M]` of a `table` `[M, MCS]`, or 0 where its `mcs` is −1."""
    users = jnp.arange(len(table), dtype=mcs.dtype)
    return table.at[users, mcs].get(mode="fill", fill_value=0, wrap_negative_indices=False)
