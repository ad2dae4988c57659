"""Sources that are on or off, for geometrically distributed lengths of time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def first_bursts(key: Array, sources: int, activity: Any) -> Array:
    """Draw `[sources]` whether each is on, given the share of the time that it is."""
    return jax.random.uniform(key, (sources,), jnp.float32) < jnp.asarray(activity, jnp.float32)


def next_bursts(key: Array, is_on: Array, activity: Any, burst_slots: Any) -> Array:
    """Draw whether each source is on one slot later. `burst_slots` is a burst's mean length."""
    activity, length = (jnp.asarray(x, float) for x in (activity, burst_slots))
    # A pause lasts at least a slot, so at high activity the bursts get longer instead.
    stop = jnp.minimum(1 / length, (1 - activity) / activity)
    chance = jax.random.uniform(key, is_on.shape, activity.dtype)
    return jnp.where(is_on, chance >= stop, chance * (1 - activity) <= stop * activity)
