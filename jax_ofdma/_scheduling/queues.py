"""First-in, first-out queues of bits, kept by age.

An array `[..., A]` holds the bits that have waited 0, 1, 2 and more slots. Its last entry also
holds all older bits, so with A = 1 it is a plain count.
"""

import jax.numpy as jnp
from jax import Array, lax

from .traffic import Traffic


def oldest_bits(queue: Array, bits: Array) -> Array:
    """The first `bits` `[M]` of a `queue` `[M, A]`, or all that it has."""
    if queue.shape[-1] == 1:
        return jnp.minimum(bits[:, None], queue)
    older = jnp.cumsum(queue[:, ::-1], -1)[:, ::-1] - queue
    # Rounding must leave no crumb of a bit in a queue that is emptied.
    is_emptied = bits >= queue.sum(-1)
    return jnp.where(is_emptied[:, None], queue, jnp.clip(bits[:, None] - older, 0, queue))


def at_head(queue: Array, bits: Array) -> Array:
    """`bits` `[M]` at the age of the oldest in a `queue` `[M, A]`, or at age 0 if it is empty.

    A little more or less service changes a queue only there.
    """
    ages = jnp.arange(queue.shape[-1], dtype=jnp.int32)[None]
    return jnp.where(ages == jnp.where(queue > 0, ages, 0).max(1, keepdims=True), bits[:, None], 0)


def one_slot_older(bits: Array, traffic: Traffic) -> tuple[Array, Array]:
    """Return `bits` `[..., A]` a slot later, and those `[...]` that have missed their deadline."""
    oldest = bits[..., -1]
    older = jnp.concatenate([jnp.zeros_like(bits[..., :1]), bits[..., :-1]], -1)
    if traffic.deadline_slots is not None:
        return older, oldest
    is_last = jnp.arange(bits.shape[-1]) == bits.shape[-1] - 1
    return jnp.where(jnp.broadcast_to(is_last, bits.shape), older + bits, older), 0 * oldest


def admitted_bits(arrived: Array, undelivered: Array, traffic: Traffic) -> Array:
    """The part `[M]` of the arrivals that fits in the buffers."""
    if traffic.buffer_bits is None:
        return arrived
    room = jnp.maximum(jnp.asarray(traffic.buffer_bits, arrived.dtype) - undelivered, 0)
    if traffic.packet_bits is not None:
        room -= lax.stop_gradient(room) % jnp.asarray(traffic.packet_bits, arrived.dtype)
    return jnp.minimum(arrived, room)
