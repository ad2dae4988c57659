"""The state of a cell from slot to slot, which the uncoded and the coded scheduler share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._channel.csi import CSI
from .._support.checks import as_real, check_positive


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


def check_settings(budget: Any, averaging_slots: Any) -> None:
    """Raise if one of the settings that every scheduler has is wrong."""
    check_positive("averaging_slots minus 1", averaging_slots - 1, or_zero=True)
    if as_real("budget", budget).ndim:
        raise ValueError("budget must be one number: use vmap for several cells")


def backlogged_weights(state: SlotState, weights: Any, dtype: Any) -> Array:
    """Check a policy's `weights` `[M]`, and set them to 0 for the users whose queues are empty."""
    weights = as_real("weights", weights, dtype, group_axes=1)
    if weights.shape != state.queue.shape:
        raise ValueError(f"weights must have shape {state.queue.shape}, not {weights.shape}")
    return jnp.where(state.queue > 0, weights, 0)


def first_state(csi: CSI, zeros: Array, hidden: Any, *, full_buffers: bool) -> SlotState:
    """Return the state before any user has been served. `zeros` `[M]` has the run's float type."""
    return SlotState(csi, zeros + 1 if full_buffers else zeros, zeros, zeros, hidden)


def record_service(
    state: SlotState, weights: Array, bits: Array, averaging_slots: Any
) -> SlotState:
    """Update the average rates and the waits for a slot with these `weights` and `bits` `[M]`."""
    change = (bits - state.average_rate) / jnp.asarray(averaging_slots, state.queue.dtype)
    return state._replace(
        average_rate=state.average_rate + change, waited=jnp.where(weights > 0, 0, state.waited + 1)
    )
