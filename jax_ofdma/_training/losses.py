"""What training minimises, as a cost in each slot."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._scheduling.slots import SlotInfo, SlotState
from .._scheduling.traffic import Traffic
from .._support.checks import check_option

Loss = Callable[[SlotState, SlotInfo], Array]
_NAMES = ("reward", "delay", "dropped")


def slot_loss(loss: str | Loss, traffic: Traffic | None) -> Loss:
    """The function that `loss` names, for a cell with this `traffic`."""
    if callable(loss):
        return loss
    check_option("a loss that is no function", loss, _NAMES)
    if loss == "reward":
        return lambda state, info: -info.reward
    if traffic is None:
        raise ValueError(f"the loss {loss!r} needs traffic, but this cell has full buffers")
    if loss == "delay":
        return lambda state, info: _over_load(info.queue, traffic.mean_rate)
    if traffic.deadline_slots is None and traffic.buffer_bits is None:
        raise ValueError("no bits are dropped without `deadline_slots` or `buffer_bits`")
    return lambda state, info: _over_load(state.dropped, traffic.mean_rate)


def _over_load(bits: Array, mean_rate: Any) -> Array:
    """All `bits` `[M]`, over those that arrive in a slot on average."""
    load = jnp.broadcast_to(jnp.asarray(mean_rate, bits.dtype), bits.shape).sum()
    return bits.sum() / jnp.where(load > 0, load, 1)
