"""What training minimises, as a cost in each slot."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._scheduling.classes import UserClass
from .._scheduling.slots import SlotInfo, SlotState
from .._scheduling.traffic import Traffic
from .._support.checks import check_option

Loss = Callable[[SlotState, SlotInfo], Array]
_NAMES = ("reward", "delay", "dropped", "log_rate")


def slot_loss(loss: str | Loss, cell: Any) -> Loss:
    """The function that `loss` names, for this cell."""
    if callable(loss):
        return loss
    check_option("a loss that is no function", loss, _NAMES)
    if loss == "reward":
        return lambda state, info: -info.reward
    if loss == "log_rate":
        return lambda state, info: _minus_log_rate(state.average_rate)
    classes = getattr(cell, "classes", None) or [UserClass(0, cell.traffic)]
    loaded = [(each.users, each.traffic) for each in classes if each.traffic is not None]
    if not loaded:
        raise ValueError(f"the loss {loss!r} needs traffic, but this cell has full buffers")
    if loss == "delay":
        return lambda state, info: _over_load(info.queue, loaded)
    if all(x.deadline_slots is None and x.buffer_bits is None for _, x in loaded):
        raise ValueError("no bits are dropped without `deadline_slots` or `buffer_bits`")
    return lambda state, info: _over_load(state.dropped, loaded)


def _minus_log_rate(rate: Array) -> Array:
    """Every rate starts at 0, so a hundredth of the mean is added to each."""
    return -jnp.log(rate + rate.mean() / 100 + 1e-3).mean()


def _over_load(bits: Array, loaded: list[tuple[int, Traffic]]) -> Array:
    """All `bits` `[M]`, over those that arrive in a slot on average. 0 users stand for all."""
    means = (jnp.asarray(x.mean_rate, bits.dtype).mean() * (n or len(bits)) for n, x in loaded)
    load = sum(means, jnp.zeros((), bits.dtype))
    return bits.sum() / jnp.where(load > 0, load, 1)
