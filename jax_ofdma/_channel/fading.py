"""Clarke fading in time, as a sum of sinusoids with Gaussian amplitudes.

Arrival angles are equally spaced round the circle from a random start. The process is then
Gaussian, and its correlation in time is the Bessel function J₀ on average over that start. For any
one start it differs from J₀ by a term of the order of J₃₂.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.complexes import normal_parts
from .._xla.reductions import total

_SINUSOIDS = 32

Parts = tuple[Array, Array]  # real and imaginary parts: complex arithmetic does not vectorise


class Fading(NamedTuple):
    """Unit-power processes `[M, N]`, each a sum over the last axis."""

    magnitude: Array
    phasor: Parts
    per_slot: Parts  # the rotation over one slot
    to_pilot: Parts  # the rotation back to the newest pilot

    @classmethod
    def start(cls, key: Array, doppler: Array, modes: int, slot: Array, delay: Array) -> "Fading":
        """`doppler` `[M]` is in radians per symbol; `slot` and `delay` are in symbols."""
        amplitude_key, angle_key = jax.random.split(key)
        shape = (len(doppler), modes, _SINUSOIDS)
        offset = jax.random.uniform(angle_key, (*shape[:2], 1), doppler.dtype)
        index = jnp.arange(_SINUSOIDS, dtype=doppler.dtype)[None, None]
        angle = 2 * jnp.pi / _SINUSOIDS * (index + offset)
        shift = doppler[:, None, None] * jnp.cos(angle)
        real, imaginary = normal_parts(amplitude_key, (2, *shape), doppler.dtype)
        magnitude = jnp.maximum(jnp.hypot(real, imaginary), 1e-20)
        phasor = (real / magnitude, imaginary / magnitude)
        return cls(magnitude / _SINUSOIDS**0.5, phasor, _turn(shift * slot), _turn(-shift * delay))

    def advance(self) -> "Fading":
        """One slot later."""
        real, imaginary = _multiply(self.phasor, self.per_slot)
        correction = (3 - real * real - imaginary * imaginary) / 2  # or rounding would build up
        return self._replace(phasor=(real * correction, imaginary * correction))

    def now(self) -> Array:
        """`[M, N]` at transmission."""
        return self._add_up(self.phasor)

    def at_pilot(self) -> Array:
        """`[M, N]` when the newest pilot was sent."""
        return self._add_up(_multiply(self.phasor, self.to_pilot))

    def _add_up(self, phasor: Parts) -> Array:
        return lax.complex(*(total(part * self.magnitude) for part in phasor))


def _turn(angle: Array) -> Parts:
    return jnp.cos(angle), jnp.sin(angle)


def _multiply(a: Parts, b: Parts) -> Parts:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
