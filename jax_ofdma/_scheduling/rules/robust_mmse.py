"""The baseline for several antennas that counts the forecast's error."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.mimo.robust import Robust
from ..._channel.array_forecast import ArrayForecast
from ..._xla.complexes import scale
from .. import ranges
from . import offsets
from .grouping import check_max_layers, most_layers, typical
from .interface import Decision, Feedback
from .view import SlotView, slot_beams


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RobustMMSE:
    """The textbook precoder for channels that are only partly known, with `OLLA`; a pytree.

    With Q = ĥĥᴴ + the error's covariance, a user's beam is (I + Σ pQ)⁻¹ times the main eigenvector
    of its own Q. The sum is over the users who share the PRB, at their powers p. Groups grow while
    their weighted rate does, and a beam v counts as interference vᴴQv for each other member.

    It needs several antennas, and knows the channel's forecast. For a base station that has no
    predictor, run it on `ArrayChannel.on_aged_pilot()`.

    Attributes:
        target, step_db: as in `OLLA`.
        error_scale: it takes the error's covariance to be this many times what the forecast says.
        power_exponent: the members' powers follow their weights to this power. 0 makes them equal.
        max_layers, retransmission_weight: as in `Grouping`.
    """

    target: Any = 0.3
    step_db: Any = 0.2
    error_scale: Any = 1.0
    power_exponent: Any = 0.65
    max_layers: Any = None
    retransmission_weight: Any = 0.6

    def init(self, slot: SlotView) -> Array:
        """Return the offsets `[M]`, in dB.

        Args:
            slot: the first slot.
        """
        if not slot.has_array:
            raise ValueError('RobustMMSE needs several antennas: for one, use OLLA(knows="mean")')
        self._check_settings()
        offsets.check_loop(self, len(slot.weights))
        return jnp.zeros_like(slot.weights)

    def _check_settings(self) -> None:
        offsets.check_loop(self)
        check_max_layers(self.max_layers)
        ranges.check_number_fields(self, ranges.BEAMS)

    def decide(self, offset_db: Array, slot: SlotView) -> tuple[Array, Decision]:
        """Return the offsets as they are, and this slot's blocks.

        Args:
            offset_db, slot: the state, and the coming slot.
        """
        given, deviation = slot.forecast, jnp.sqrt(jnp.asarray(self.error_scale, offset_db.dtype))
        factors = scale(given.frequency_factor, deviation), given.antenna_factor
        known = ArrayForecast(given.h_hat, *factors, given.noise_power, given.mask)
        search = Robust(most_layers(known, self.max_layers), self.power_exponent)
        gain = 10 ** (-offset_db / 10)
        found = slot_beams(slot, known, search, slot.weights, gain, self.retransmission_weight)
        sinr = typical(found.sinr_draws())
        return offset_db, offsets.on_beams(slot, found, sinr, offset_db, self.target)

    def learn(self, offset_db: Array, feedback: Feedback) -> Array:
        """Return the offsets after a slot's feedback.

        Args:
            offset_db, feedback: the state, and what has been heard.
        """
        return offsets.stepped(self, offset_db, feedback)
