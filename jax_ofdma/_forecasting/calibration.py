"""Inflate the reported error until it covers the errors that past forecasts really made."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._xla.complexes import squared

_MEMORY = 0.02  # the newest pilot's weight; more follows a change of speed, but is noisier
# tail += _TAIL_STEP·(deep fades seen/expected − 1 − _TAIL_SLACK). The slack keeps chance from
# inflating a right model's error. More of it gives more goodput, but a BER over its target.
_TAIL_STEP, _TAIL_SLACK = 0.02, 0.03
_TAIL_DEPTH = 5.3  # ln(0.2/0.001), which is b·SNR at the BER target for BER = 0.2·exp(−b·SNR)
_MOST_INFLATION = 1e3


class Calibration(NamedTuple):
    """Running means over past forecasts, and the extra inflation that deep fades ask for."""

    realised: Array  # |pilot − forecast|² − the pilot's noise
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
        # Deep fades are measured by exp(−_TAIL_DEPTH·|h|²/E|h|²), which weighs them as the BER
        # does. Its mean under the forecast is equation 32 of the paper.
        variance = error * self.inflation(mean, error) + noise
        rate = _TAIL_DEPTH / (squared(mean) + variance + 1e-20)
        expected = jnp.exp(-rate * squared(mean) / (1 + rate * variance)) / (1 + rate * variance)
        is_known = squared(mean) > 3 * variance
        excess_fades = average(
            jnp.where(is_known, jnp.exp(-rate * squared(pilot)) / expected - 1, 0)
        )
        return Calibration(
            self.realised + _MEMORY * (realised - self.realised),
            self.predicted + _MEMORY * (predicted - self.predicted),
            jnp.clip(self.tail + _TAIL_STEP * (jnp.minimum(excess_fades, 10) - _TAIL_SLACK), 0, 2),
        )
