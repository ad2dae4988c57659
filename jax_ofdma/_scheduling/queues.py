"""First-in, first-out queues of bits, kept by age.

An array `[..., ages]` holds the bits that have waited 0, 1, 2 and more slots. Its last entry also
holds all older bits, so with one age it is a plain count.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .traffic import Traffic


def oldest_bits(queue: Array, bits: Array) -> Array:
    """The first `bits` `[M]` of a `queue` `[M, ages]`, or all that it has."""
    if queue.shape[-1] == 1:
        return jnp.minimum(bits[:, None], queue)
    older = jnp.cumsum(queue[:, ::-1], -1)[:, ::-1] - queue
    # Rounding must leave no crumb of a bit in a queue that is emptied.
    is_emptied = bits >= queue.sum(-1)
    return jnp.where(is_emptied[:, None], queue, jnp.clip(bits[:, None] - older, 0, queue))


def at_head(queue: Array, bits: Array) -> Array:
    """`bits` `[M]` at the age of the oldest in a `queue` `[M, ages]`, or at age 0 if it is empty.

    A little more or less service changes a queue only there.
    """
    ages = jnp.arange(queue.shape[-1], dtype=jnp.int32)[None]
    return jnp.where(ages == jnp.where(queue > 0, ages, 0).max(1, keepdims=True), bits[:, None], 0)


def one_slot_older(bits: Array, deadlines: np.ndarray) -> tuple[Array, Array]:
    """Return `bits` `[..., M, ages]` a slot later, and those that missed `deadlines` `[M]`."""
    ages = np.arange(bits.shape[-1])
    is_late, is_last = (
        jnp.broadcast_to(x, bits.shape) for x in (ages >= deadlines[:, None] - 1, ages == ages[-1])
    )
    kept = jnp.where(is_late, 0, bits)
    older = jnp.concatenate([jnp.zeros_like(kept[..., :1]), kept[..., :-1]], -1)
    return jnp.where(is_last, older + kept, older), jnp.where(is_late, bits, 0).sum(-1)


def admitted_bits(arrived: Array, undelivered: Array, traffic: Traffic) -> Array:
    """The part `[M]` of the arrivals that fits in the buffers."""
    if traffic.buffer_bits is None:
        return arrived
    room = jnp.maximum(jnp.asarray(traffic.buffer_bits, arrived.dtype) - undelivered, 0)
    if traffic.packet_bits is not None:
        room -= lax.stop_gradient(room) % jnp.asarray(traffic.packet_bits, arrived.dtype)
    return jnp.minimum(arrived, room)
