"""The state of a cell from slot to slot, which the uncoded and the coded scheduler share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._channel.csi import CSI


class Hidden(NamedTuple):
    """The part of a `SlotState` that a policy does not see."""

    channel_state: Any
    observation: Any  # the coming slot's channel, as known and as it is
    bursts: Array | None  # [M] whether each traffic source is on
    queue_by_age: Array | None  # [M, ages], if ages are kept
    held: Array  # [P, M, ages] bits that have left the queue, in P processes, but are not delivered
    retransmitting: Array  # [M] those of them whose loss is known
    dropped: Array  # [M] in the last slot
    transport_state: Any
    deadline_slots: Array | None = None  # [M], if some user has one
    is_full: Array | None = None  # [M], if only some users have full buffers
    debts: Any = None  # if there are classes
    cell: Array | None = None  # [M] in a network


class SlotState(NamedTuple):
    """What a policy sees at the start of a slot.

    Attributes:
        csi: `[M, K]` the estimate for the coming slot.
        queue: `[M]` the bits waiting. It is 1 for a user without traffic, whose buffer is full.
        average_rate: `[M]` the bits served per slot, exponentially averaged.
        waited: `[M]` the slots since each user last had a positive weight.
        hidden: the simulation's own state, such as the true channel. A policy should not read it.
    """

    csi: CSI
    queue: Array
    average_rate: Array
    waited: Array
    hidden: Any

    @property
    def forecast(self) -> Any:
        """In a `CodedScheduler`, the coming slot's whole forecast."""
        if not hasattr(self.hidden.observation, "forecast"):
            raise ValueError("only a CodedScheduler has a forecast: use `csi`")
        return self.hidden.observation.forecast

    @property
    def queue_by_age(self) -> Array:
        """`[M, deadline_slots]` the bits of `queue` that have waited 0, 1, 2 and more slots."""
        if self.hidden.queue_by_age is None:
            raise ValueError("the ages of bits are kept only for Traffic with `deadline_slots`")
        return self.hidden.queue_by_age

    @property
    def deadline_slots(self) -> Array:
        """`[M]` each user's deadline, which is infinite where there is none."""
        known = self.hidden.deadline_slots
        return jnp.full_like(self.queue, jnp.inf) if known is None else known

    @property
    def oldest_age(self) -> Array:
        """`[M]` the slots that the first bit of `queue` has waited, up to the longest deadline."""
        if (deadlines := self.hidden.deadline_slots) is None:
            raise ValueError("the ages of bits are kept only for Traffic with `deadline_slots`")
        ages = jnp.arange(self.queue_by_age.shape[1], dtype=self.queue.dtype)[None]
        longest = jnp.where(deadlines < jnp.inf, deadlines, 0).max()
        return jnp.minimum(jnp.where(self.queue_by_age > 0, ages, 0).max(1), longest)

    @property
    def has_full_buffer(self) -> Array:
        """`[M]` True for the users without traffic."""
        known = self.hidden.is_full
        return jnp.full(self.queue.shape, self.hidden.bursts is None) if known is None else known

    @property
    def cell(self) -> Array:
        """`[M]` the cell that serves each user of a network; all 0 in a single cell."""
        known = self.hidden.cell if isinstance(self.hidden, Hidden) else None
        return jnp.zeros(self.queue.shape, jnp.int32) if known is None else known

    @property
    def retransmitting(self) -> Array:
        """`[M]` the bits that wait for a HARQ retransmission. They are not in `queue`."""
        return self.hidden.retransmitting

    @property
    def dropped(self) -> Array:
        """`[M]` the bits that missed their deadline or found no room, in the last slot."""
        return self.hidden.dropped


class SlotInfo(NamedTuple):
    """What happened in a slot.

    Attributes:
        allocation: the decision: an `Allocation`; on a coded link a `Grant`, or for several
            antennas an `ArrayGrant`. In a network, the grant's `user` and `power` are `[C, K]`.
        served, arrived: `[M]` bits.
        queue: `[M]` bits that were waiting when the slot began.
        reward: minus the bits left waiting, plus the bits served to users with full buffers.
    """

    allocation: Any
    served: Array
    arrived: Array
    queue: Array
    reward: Array


Policy = Callable[[SlotState], Array]
