"""Check a rule's precoder, and find what each user hears of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._allocation.mimo.reception import Layers, served
from ..._channel.array_forecast import over_noise
from ..._channel.array_trace import ArrayObservation
from ..._xla.complexes import squared
from ..._xla.reductions import total
from ..rules.grouping import most_layers
from ..rules.view import SlotView

_ROUNDING = 1.001


def check_precoder(precoder: Any, slot: SlotView) -> None:
    """Raise unless there is a precoder of the right shape, just where a cell needs one."""
    shape = slot.forecast.h_hat.shape
    if not slot.has_array and precoder is not None:
        raise ValueError(
            "a Decision has a precoder, but the cell has no ArrayChannel or ArrayTrace"
        )
    if slot.has_array and getattr(precoder, "shape", None) != shape:
        raise ValueError(
            f"with several antennas, a Decision needs a precoder of shape {shape}, as from "
            f"SlotView.beams, not {precoder}"
        )


def is_sound(precoder: Array, slot: SlotView) -> Array:
    """Whether every PRB keeps to its power, and has no more layers than there are antennas."""
    power = total(squared(precoder)).sum(0).astype(slot.power.dtype)
    return (
        (power <= _ROUNDING * slot.power) & (served(precoder).sum(0) <= most_layers(slot.forecast))
    ).all()


def received(seen: ArrayObservation, precoder: Array, slot: SlotView) -> tuple[Array, Array]:
    """The true powers `[M, K]` of each user's own beam and of the others, over the noise."""
    gains = over_noise(seen.h, seen.forecast.noise_power, seen.forecast.mask)
    return Layers.of(precoder, most_layers(slot.forecast)).powers(gains)


def sent_precoder(precoder: Array, used: Array, slot: SlotView) -> Array:
    """The beams of the users who are sent a block."""
    return jnp.where(used[..., None], precoder.astype(slot.forecast.h_hat.dtype), 0)
