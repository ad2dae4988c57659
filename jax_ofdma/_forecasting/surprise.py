"""Notice a pilot that the model cannot explain, before anything is learned from it.

One such pilot is taken for a glitch and set aside. A second in a row shows that the channel has
changed, and the forecaster starts over.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._xla.complexes import squared

# Lower limits here notice a change sooner, but start over more often on a sound channel.
_FAR = 10.0  # the power of a complex Gaussian passes this many times its mean once in 22,000
_DEEP = 100.0  # a pilot whose power is this many times under the expected one is a surprise
_STILL_DEEP = 5.0  # the same factor just after a surprise
# The tolerance's factors after a surprise and after any other pilot. 1.5·0.956⁹ = 1, so it grows
# once more than a tenth of the pilots are surprises, as on a channel that the model fits badly.
_WIDENING, _NARROWING = 1.5, 0.956
_MOST_TOLERANCE = 1e4


class Surprise(NamedTuple):
    """How the newest pilot compared with its prediction."""

    in_a_row: Array  # the count of surprising pilots up to the newest
    power: Array  # the newest pilot's, per tone
    tolerance: Array  # a factor on the largest error that is no surprise

    @classmethod
    def start(cls, dtype: Any) -> "Surprise":
        """Before any pilot."""
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), dtype), jnp.ones((), dtype))

    def update(
        self, pilot: Array, checked: Array, mean: Array, error: Array, white: Array
    ) -> "Surprise":
        """Compare the `checked` tones of `pilot` `[K]` with a prediction's `mean` and `error`.

        `white` is the power that a pilot has on top, independently on each tone.
        """
        tones = jnp.maximum(checked.sum(), 1).astype(white.dtype)
        power, known, unknown, missed = (
            jnp.where(checked, x, 0).sum() / tones
            for x in (squared(pilot), squared(mean), error, squared(pilot - mean))
        )
        # The error may be the same on all tones, while what is white averages out over them.
        allowed = _FAR * unknown + (1 + (_FAR - 1) / jnp.sqrt(tones)) * white
        expected = known + unknown + white
        # The tolerance does not apply to a much stronger pilot, which would raise the forecast.
        fits = (missed <= self.tolerance * allowed) & (power <= 2 * (known + allowed))
        deep = jnp.where(self.in_a_row > 0, _STILL_DEEP, _DEEP)
        is_surprise = checked.any() & ~(fits & (power * deep * self.tolerance >= expected))
        tolerance = self.tolerance * jnp.where(is_surprise, _WIDENING, _NARROWING)
        return Surprise(
            jnp.where(is_surprise, self.in_a_row + 1, 0),
            power,
            jnp.clip(tolerance, 1, _MOST_TOLERANCE),
        )
