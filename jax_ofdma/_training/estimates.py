"""Two estimates of a loss's gradient, from one stretch of slots in one cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._scheduling.slots import SlotState


class Outcome(NamedTuple):
    """What a stretch of slots leaves."""

    loss: Array  # the mean over its slots
    status: Array  # of its first slot that failed, or 0
    state: SlotState


Rollout = Callable[[Any], Outcome]  # of the parameters


def backpropagated(rollout: Rollout, parameters: Any) -> tuple[Any, Outcome]:
    """The gradient through the slots, which is the soft allocator's."""

    def loss(parameters: Any) -> tuple[Array, Outcome]:
        outcome = rollout(parameters)
        return outcome.loss, outcome

    return jax.grad(loss, has_aux=True)(parameters)


def perturbed(
    rollout: Rollout, parameters: Any, key: Array, pairs: int, deviation: float
) -> tuple[Any, Outcome]:
    """The gradient of the loss averaged over Gaussian changes of the parameters, without bias.

    Each change is tried in both directions. All tries meet the same fading, traffic and decoding
    draws, so that most of their noise cancels, and the channel is simulated only once.
    """
    flat, rebuild = ravel_pytree(parameters)
    directions = jax.random.normal(key, (pairs, len(flat)), flat.dtype)
    tried = flat[None] + deviation * jnp.concatenate([directions, -directions])
    outcomes = jax.vmap(lambda x: rollout(rebuild(x)))(tried)
    ahead, behind = jnp.split(outcomes.loss.astype(flat.dtype), 2)
    gradient = ((ahead - behind)[:, None] * directions).mean(0) / (2 * deviation)
    state = jax.tree.map(lambda x: x[0], outcomes.state)
    return rebuild(gradient), Outcome(outcomes.loss.mean(), outcomes.status.max(), state)
