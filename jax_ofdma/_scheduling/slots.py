"""The state of a cell from slot to slot, which the uncoded and the coded scheduler share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._channel.csi import CSI


class Hidden(NamedTuple):
    """The part of a `SlotState` that a policy does not see."""

    channel_state: Any
    observation: Any  # the coming slot's channel, as known and as it is
    bursts: Array | None  # [M] whether each traffic source is on
    queue_by_age: Array | None  # [M, A], if ages are kept
    held: Array  # [P, M, A] bits that have left the queue, in P processes, but are not delivered
    retransmitting: Array  # [M] those of them whose loss is known
    dropped: Array  # [M] in the last slot
    transport_state: Any


class SlotState(NamedTuple):
    """What a policy sees at the start of a slot.

    Attributes:
        csi: `[M, K]` the estimate for the coming slot.
        queue: `[M]` the bits waiting. Without traffic every buffer is full, and this is all 1.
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
        allocation: the decision: an `Allocation`, or on a coded link a `Grant`.
        served, arrived: `[M]` bits.
        queue: `[M]` bits that were waiting when the slot began.
        reward: minus the bits left waiting; without traffic, the bits served.
    """

    allocation: Any
    served: Array
    arrived: Array
    queue: Array
    reward: Array


Policy = Callable[[SlotState], Array]
