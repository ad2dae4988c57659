"""The classical schedulers, as functions from a `SlotState` to weights `[M]`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .scheduler import SlotState


def round_robin(state: SlotState) -> Array:
    """The whole band to the backlogged user who has waited longest."""
    turn = jnp.where(state.queue > 0, state.waited, -1).argmax()
    return jax.nn.one_hot(turn, len(state.queue), dtype=state.queue.dtype)


def best_cnr(state: SlotState) -> Array:
    """Equal weights: each subcarrier goes to the backlogged user who can do most with it."""
    return jnp.ones_like(state.queue)


def proportional_fair(state: SlotState, exponent: Any = 1.0) -> Array:
    """Weights of (average rate)^(−exponent)."""
    rate = jnp.maximum(state.average_rate, 1e-6 * state.average_rate.max() + 1e-20)
    return (rate.min() / rate) ** exponent


def max_weight(state: SlotState, exponent: Any = 1.0) -> Array:
    """Weights of (queue length)^exponent, which keeps queues stable whenever any policy can."""
    waiting = state.queue > 0
    relative = jnp.where(waiting, state.queue, 1) / jnp.where(waiting.any(), state.queue.max(), 1)
    return jnp.where(waiting, relative**exponent, 0)
