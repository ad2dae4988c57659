"""Clarke fading in time, as a sum of sinusoids with Gaussian amplitudes.

Arrival angles are equally spaced round the circle from a random start. The process is then
Gaussian, and its correlation is J0 to within J_32 at each lag, and exactly J0 on average.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.fusion import stored

_SINUSOIDS = 32


class Fading(NamedTuple):
    """Unit-power processes `[M, N]`, each a sum over the last axis."""

    magnitude: Array
    phasor: Array
    per_slot: Array  # the rotation over one slot
    to_pilot: Array  # the rotation back to the newest pilot

    @classmethod
    def start(cls, key: Array, doppler: Array, modes: int, slot: Array, delay: Array) -> "Fading":
        """`doppler` `[M]` is in radians per symbol; `slot` and `delay` are in symbols."""
        amplitude_key, angle_key = jax.random.split(key)
        shape = (len(doppler), modes, _SINUSOIDS)
        offset = jax.random.uniform(angle_key, (*shape[:2], 1), doppler.dtype)
        angle = 2 * jnp.pi / _SINUSOIDS * (jnp.arange(_SINUSOIDS, dtype=doppler.dtype) + offset)
        shift = doppler[:, None, None] * jnp.cos(angle)
        amplitude = complex_normal(amplitude_key, shape, doppler.dtype) / _SINUSOIDS**0.5
        magnitude = jnp.abs(amplitude)
        return cls(magnitude, _unit(amplitude), _turn(shift * slot), _turn(-shift * delay))

    def advance(self) -> "Fading":
        """One slot later."""
        return self._replace(
            phasor=_unit(self.phasor * self.per_slot)
        )  # or rounding would build up

    def now(self) -> Array:
        """`[M, N]` at transmission."""
        return scale(self.phasor, self.magnitude).sum(-1)

    def at_pilot(self) -> Array:
        """`[M, N]` when the newest pilot was sent."""
        return scale(self.phasor * self.to_pilot, self.magnitude).sum(-1)


def scale(values: Array, factor: Array | np.ndarray) -> Array:
    """Complex `values` times a real `factor`."""
    return jax.lax.complex(values.real * factor, values.imag * factor)


def complex_normal(key: Array, shape: tuple[int, ...], real_type: jnp.dtype) -> Array:
    """Circular Gaussian numbers of unit power."""
    return jax.lax.complex(*normal_parts(key, (2, *shape), real_type))


def normal_parts(key: Array, shape: tuple[int, ...], real_type: jnp.dtype) -> Array:
    """Their real and imaginary parts, drawn as one long row because short ones do not vectorise."""
    return stored(jax.random.normal(key, (math.prod(shape),), real_type) * 0.5**0.5).reshape(shape)


def _turn(angle: Array) -> Array:
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def _unit(values: Array) -> Array:
    return scale(values, jax.lax.rsqrt(jnp.maximum(values.real**2 + values.imag**2, 1e-30)))
