"""Inflate the reported error until it covers the errors that past forecasts really made."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._xla.complexes import squared

_MEMORY = 0.02  # the weight of the newest pilot
_TAIL_STEP = 0.02
_TAIL_SLACK = 0.03  # this excess of deep fades is put down to chance, and inflates nothing
_TAIL_DEPTH = 5.3  # ln(0.2/0.001): how far under the mean SNR a QAM link makes its errors
_MOST_INFLATION = 1e3


class Calibration(NamedTuple):
    """Running means over past forecasts, and the extra inflation that deep fades ask for."""

    realised: Array  # squared distance from the pilot, less the pilot's noise
    predicted: Array  # the error variance that the model gave
    tail: Array  # the logarithm of the extra inflation

    @classmethod
    def start(cls, dtype: Any) -> "Calibration":
        """Before any forecast has been checked."""
        return cls(*jnp.zeros(3, dtype))

    def inflation(self, mean: Array, error: Array) -> Array:
        """The factor on the model's own `error` `[K]`, for a forecast of `mean`."""
        excess = jnp.clip(self.realised / jnp.maximum(self.predicted, 1e-20), 1, _MOST_INFLATION)
        # A larger error also means a stronger channel. Where little is known, inflating the error
        # would therefore make an allocator bolder, so it is limited there.
        room = squared(mean).sum() / (error.sum() + 1e-20)
        return jnp.minimum(excess * jnp.exp(self.tail), jnp.maximum(room / 2, jnp.sqrt(excess)))

    def update(
        self, pilot: Array, seen: Array, mean: Array, error: Array, noise: Array
    ) -> "Calibration":
        """Check the forecast of `mean` and uninflated `error` `[K]` against the `pilot` for it."""

        def average(values: Array) -> Array:
            return jnp.where(seen, values, 0).sum() / jnp.maximum(seen.sum(), 1).astype(
                values.dtype
            )

        realised, predicted = average(squared(pilot - mean)) - noise, average(error)
        # E exp(−y|h|²/its mean) is the average BER's own formula, and weighs deep fades as it does.
        spread = error * self.inflation(mean, error) + noise
        rate = _TAIL_DEPTH / (squared(mean) + spread + 1e-20)
        expected = jnp.exp(-rate * squared(mean) / (1 + rate * spread)) / (1 + rate * spread)
        is_known = squared(mean) > 3 * spread
        excess_fades = average(
            jnp.where(is_known, jnp.exp(-rate * squared(pilot)) / expected - 1, 0)
        )
        return Calibration(
            self.realised + _MEMORY * (realised - self.realised),
            self.predicted + _MEMORY * (predicted - self.predicted),
            jnp.clip(self.tail + _TAIL_STEP * (jnp.minimum(excess_fades, 10) - _TAIL_SLACK), 0, 2),
        )
