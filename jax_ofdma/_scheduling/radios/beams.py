"""The radio with several antennas: users share PRBs on beams, which interfere with each other."""

import jax.numpy as jnp
from jax import Array

from ..._allocation.mimo.allocate import ArrayGrant
from ..._allocation.mimo.reception import Layers, served
from ..._channel.array_forecast import over_noise
from ..._channel.observation import Observation
from ..._xla.complexes import squared
from ..._xla.reductions import total
from ..rules.grouping import most_layers
from ..rules.interface import POWER_ROUNDING, Decision
from ..rules.view import SlotView


class Beamforming:
    """A `Radio` that reads `Decision.precoder`."""

    shares_prbs = True

    def check(self, decision: Decision, slot: SlotView) -> None:
        if decision.power is not None:
            raise ValueError("with several antennas, the precoder sets the powers: leave out power")
        shape = slot.forecast.h_hat.shape
        if getattr(decision.precoder, "shape", None) != shape:
            raise ValueError(
                f"with several antennas, a Decision needs a precoder of shape {shape}, as from "
                f"SlotView.beams, not {decision.precoder}"
            )

    def place(self, decision: Decision, slot: SlotView) -> tuple[Array, Array]:
        """Every PRB must keep to its power, and have no more layers than there are antennas."""
        has_beam = served(decision.precoder)
        power = total(squared(decision.precoder)).sum(0).astype(slot.power.dtype)
        fits = (power <= POWER_ROUNDING * slot.power) & (
            has_beam.sum(0) <= most_layers(slot.forecast)
        )
        return has_beam, fits.all()

    def grant(self, decision: Decision, slot: SlotView, used: Array, **blocks: Array) -> ArrayGrant:
        precoder = decision.precoder.astype(slot.forecast.h_hat.dtype)
        return ArrayGrant(jnp.where(used[..., None], precoder, 0), **blocks)

    def receive(self, seen: Observation, slot: SlotView, grant: ArrayGrant) -> tuple[Array, Array]:
        assert seen.h is not None
        gains = over_noise(seen.h, slot.forecast.noise_power, slot.forecast.mask)
        return Layers.of(grant.precoder, most_layers(slot.forecast)).powers(gains)
