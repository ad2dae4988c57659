"""Clarke fading in time (equation 3), as a sum of sinusoids with Gaussian amplitudes.

Arrival angles are equally spaced round the circle from a random start. The process is then
Gaussian, and its correlation in time is the Bessel function J₀ on average over that start. For any
one start it differs from J₀ by a term of the order of J₃₂.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.complexes import normal_parts, phasor, scale, squared

_SINUSOIDS = 32


class Fading(NamedTuple):
    """Unit-power processes `[M, N]`, each a sum over the first axis."""

    sinusoids: Array  # their complex values now
    inverse_power: Array  # of each
    per_slot: Array  # the rotation over one slot
    to_pilot: Array  # the rotation back to the newest pilot

    @classmethod
    def start(cls, key: Array, doppler: Array, modes: int, slot: Array, delay: Array) -> "Fading":
        """`doppler` `[M]` is in radians per symbol; `slot` and `delay` are in symbols."""
        amplitude_key, angle_key = jax.random.split(key)
        shape = (len(doppler), modes, _SINUSOIDS)
        offset = jax.random.uniform(angle_key, (1, *shape[:2]), doppler.dtype)
        index = jnp.arange(_SINUSOIDS, dtype=doppler.dtype)[:, None, None]
        shift = doppler[None, :, None] * jnp.cos(2 * jnp.pi / _SINUSOIDS * (index + offset))
        parts = normal_parts(amplitude_key, (2, *shape), doppler.dtype) / _SINUSOIDS**0.5
        sinusoids = jnp.moveaxis(lax.complex(*parts), -1, 0)
        inverse_power = 1 / jnp.maximum(squared(sinusoids), 1e-30)
        return cls(sinusoids, inverse_power, phasor(shift * slot), phasor(-shift * delay))

    def advance(self) -> "Fading":
        """One slot later."""
        correction = (3 - squared(self.sinusoids) * self.inverse_power) / 2  # or rounding builds up
        return self._replace(sinusoids=scale(self.sinusoids * self.per_slot, correction))

    def now(self) -> Array:
        """`[M, N]` at transmission."""
        return self.sinusoids.sum(0)

    def at_pilot(self, first_user: Array, users: int) -> Array:
        """`[users, N]` when the newest pilot was sent."""
        now, back = (
            lax.dynamic_slice_in_dim(x, first_user, users, 1)
            for x in (self.sinusoids, self.to_pilot)
        )
        return (now * back).sum(0)
