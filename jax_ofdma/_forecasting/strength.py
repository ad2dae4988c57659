"""Keep a forecast's power, with its error, near the power that recent pilots show.

An allocator counts the error as channel that may well be there. So a model that is merely unsure
would make it bolder, unless something that needs no model holds the total down.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .doppler import Spectra

_RECENT = 16  # pilots
_SHORTEST_MEMORY, _LONGEST_MEMORY = 4, 500  # pilots, for channels far over and far under the noise
_DEVIATIONS = 3.0  # how far noise may move the recent pilots' mean power
_MARGIN = 1.2  # an unsure forecast may hold this much more power than the pilots
_MODEL_STEP = 0.05  # the part of a forecast's restraint, in dB, that the model takes over


class Strength(NamedTuple):
    """The channel's power per tone, as measured from the pilots' power alone."""

    recent: Array  # [_RECENT] the pilots' powers with their noise, newest first
    average: Array  # the same over a longer time, the longer the weaker the channel is
    memory: Array  # the count of pilots in the average
    power: Array  # the average without the noise

    @classmethod
    def start(cls, dtype: Any) -> "Strength":
        """Before any pilot."""
        return cls(jnp.zeros(_RECENT, dtype), *jnp.zeros(3, dtype))

    def update(self, power: Array, tones: Array, noise: Array) -> "Strength":
        """Take in a pilot, whose mean `power` over its `tones` includes `noise`."""
        recent = jnp.concatenate([power[None], self.recent[:-1]])
        count = jnp.minimum(self.memory + 1, _LONGEST_MEMORY)
        pilots = jnp.minimum(count, _RECENT)
        mean, scatter = recent.sum() / pilots, noise / jnp.sqrt(tones)
        step = jnp.minimum(0.1 * self.power / (scatter + 1e-15), 1 / _SHORTEST_MEMORY)
        average = self.average + jnp.maximum(step, 1 / count) * (power - self.average)
        # Older pilots may move the estimate only as far as noise could have moved the recent ones.
        # If they claim more than that, the channel has fallen, and they are forgotten.
        chance = _DEVIATIONS * scatter / jnp.sqrt(pilots)
        has_fallen = average > mean + chance
        average = jnp.where(has_fallen, mean, jnp.maximum(average, mean - chance))
        least = 0.25 * scatter / jnp.sqrt(count)  # what these pilots could not have shown
        count = jnp.where(has_fallen, pilots, count)
        return Strength(recent, average, count, jnp.maximum(average - noise, least))

    def restraint(self, known: Array, unknown: Array) -> Array:
        """The factor, at most 1, on a forecast whose mean and error have these powers per tone.

        A forecast may rise above the recent pilots, as out of a fade, only as far as it is sure.
        """
        sureness = 1 - (unknown / (known + 1e-15)).clip(max=1) ** 2
        return jnp.clip(_MARGIN * self.power / (known + unknown + 1e-15), sureness, 1)

    def restrain_model(self, spectra: Spectra, known: Array, unknown: Array) -> Spectra:
        """Take from the model the power that its forecasts are denied; it would unlearn slowly."""
        return Spectra(
            spectra.power * (self.restraint(known, unknown) + 1e-15) ** _MODEL_STEP,
            jnp.minimum(spectra.noise, 2 * self.recent.max()),
        )
