"""Keep a forecast's power, with its error, near the power that recent pilots show.

An allocator takes the mean gain to be |ĥ|² plus the error's variance. So a model that overstates
its error would also overstate the channel. The pilots' power needs no model, and bounds that sum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics import delay_line
from .doppler import Spectra

_RECENT = 16  # the pilots whose mean power bounds the long average; fewer notice a blockage sooner
# The pilots in that average, for channels far over and far under the noise.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 4, 500
_DEVIATIONS = 3.0  # the long average stays within this many deviations of the recent mean
# An uncertain forecast's power may be this many times the pilots'. More lets it rise out of a fade,
# but overstates a channel that has fallen.
_MARGIN = 1.2
_MODEL_STEP = 0.05  # the spectra are scaled by restraint^_MODEL_STEP in each slot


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
        recent = delay_line.with_newest(self.recent, power)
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
        least = 0.25 * scatter / jnp.sqrt(count)  # a weaker channel could not be told from noise
        count = jnp.where(has_fallen, pilots, count)
        return Strength(recent, average, count, jnp.maximum(average - noise, least))

    def restraint(self, known: Array, unknown: Array) -> Array:
        """The factor, at most 1, on a forecast whose mean and error have these powers per tone.

        It is at least 1 − (unknown/known)², so a precise forecast may rise out of a fade.
        """
        sureness = 1 - (unknown / (known + 1e-15)).clip(max=1) ** 2
        return jnp.clip(_MARGIN * self.power / (known + unknown + 1e-15), sureness, 1)

    def restrain_model(self, spectra: Spectra, known: Array, unknown: Array) -> Spectra:
        """Lower the spectra too, since learning alone would take long to remove their excess."""
        return Spectra(
            spectra.power * (self.restraint(known, unknown) + 1e-15) ** _MODEL_STEP,
            jnp.minimum(spectra.noise, 2 * self.recent.max()),
        )
