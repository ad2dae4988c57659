"""Bursty arrivals, and the limits of the queues that they join."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from . import ranges
from .bursts import first_bursts, next_bursts


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["mean_rate", "activity", "burst_slots", "packet_bits", "buffer_bits"],
    meta_fields=["deadline_slots"],
)
@dataclasses.dataclass(frozen=True)
class Traffic:
    """Bursty arrivals of bits; a pytree.

    Each user's source is on or off, for geometrically distributed lengths of time. Each attribute
    but the deadline is one number, or `[M]`.

    Attributes:
        mean_rate: the bits per slot, averaged over the time on and off.
        activity: the fraction of the time that a source is on; 1 gives steady arrivals.
        burst_slots: the mean length of a burst, at least 1.
        packet_bits: if given, a source that is on brings a Poisson number of packets of this size.
            Otherwise it brings the same bits in every slot.
        buffer_bits: if given, the most undelivered bits that a user may have. Arrivals that do not
            fit are dropped, in whole packets.
        deadline_slots: if given, a bit is dropped unless it is delivered within this many slots.
    """

    mean_rate: Any
    activity: Any = 0.25
    burst_slots: Any = 5.0
    packet_bits: Any = None
    buffer_bits: Any = None
    deadline_slots: int | None = None

    def init(self, key: Array, users: int) -> Array:
        """Draw `[M]` whether each source is on, from the steady state.

        Args:
            key: a JAX random key.
            users: M, the number of sources.
        """
        ranges.check_per_user_fields(self, ranges.TRAFFIC, users)
        if self.deadline_slots is not None:
            ranges.check_count_field(self, "deadline_slots")
        return first_bursts(key, users, self.activity)

    def step(self, key: Array, is_on: Array) -> tuple[Array, Array]:
        """Advance the sources by one slot.

        Args:
            key: a JAX random key.
            is_on: `[M]` whether each source was on in the last slot.

        Returns:
            `[M]` whether each is on now, and `[M]` the bits that arrive.
        """
        is_on = next_bursts(key, is_on, self.activity, self.burst_slots)
        rate, activity = (jnp.asarray(x, float) for x in (self.mean_rate, self.activity))
        bits = jnp.where(is_on, rate / activity, 0)
        if self.packet_bits is None:
            return is_on, bits
        size = jnp.asarray(self.packet_bits, bits.dtype)
        packets = jax.random.poisson(jax.random.fold_in(key, 1), bits / size)
        return is_on, packets.astype(bits.dtype) * size
