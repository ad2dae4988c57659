"""Observations, actions and step reports, which all the environments share.

A scheduler is any pytree with `init(key)` and `step(key, state, weights)` like `Scheduler`'s.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._channel.csi import zero_where_masked
from .._scheduling.slots import Hidden, SlotState
from .._support.checks import check_count, check_number

LARGEST_OBSERVATION = 128.0  # no float32 has a larger logarithm


def check_arguments(scheduler: Any, slots: int, range_db: float) -> tuple[int, int]:
    """Check the arguments, and return the number of users and the length of an observation."""
    if not all(callable(getattr(scheduler, name, None)) for name in ("init", "step")):
        raise ValueError(f"scheduler must have `init` and `step`, but is {scheduler!r}")
    check_count("slots", slots)
    check_number("range_db", range_db, above=0, most=200)
    state = scheduler.init(jax.random.key(0))  # not traced, so that its own checks see values
    return len(state.queue), observe(state).size


def observe(state: SlotState) -> Array:
    """`[M·(2K + 3)]` log₂(1 + x) of each user's CNRs, errors, queue, average rate and wait."""
    csi = state.csi
    channel = [zero_where_masked(csi, x) for x in (csi.cnr, csi.error)]
    columns = (*channel, state.queue, state.average_rate, state.waited)
    values = jnp.column_stack([x.astype(jnp.float32) for x in columns]).ravel()
    # A bad channel value shows in the slot's status.
    return jnp.clip(jnp.nan_to_num(jnp.log1p(values) / math.log(2)), 0, LARGEST_OBSERVATION)


def advance(
    scheduler: Any, key: Array, state: SlotState, action: Array, range_db: Any
) -> tuple[SlotState, Array, dict[str, Array]]:
    """The next state, the reward and a report, for an action `[M]` that is clipped to ±1.

    Weights are exponential in the action, so that every action serves somebody.
    """
    if action.shape != state.queue.shape:
        raise ValueError(f"an action must have shape {state.queue.shape}, not {action.shape}")
    dtype = state.queue.dtype
    weights_db = (jnp.clip(action.astype(dtype), -1, 1) - 1) * jnp.asarray(range_db / 2, dtype)
    state, info = scheduler.step(key, state, 10 ** (weights_db / 10))
    report = {"served": info.served, "arrived": info.arrived, "status": info.allocation.status}
    if isinstance(state.hidden, Hidden):  # a scheduler of the user's own may keep no such count
        report["dropped"] = state.dropped
    return state, info.reward, report
