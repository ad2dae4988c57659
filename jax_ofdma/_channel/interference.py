"""The links from the other cells to each user. The strongest fade, and the rest are their means."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import squared
from .._xla.reductions import total_of_rows
from .fading import Fading
from .ofdm import Numerology, Profile
from .predictor import eigenmodes

_LEFT_OUT = 1e-3  # the share of a fading link's power in the weakest modes, which are not drawn


def fading_modes(numerology: Numerology, profile: Profile) -> np.ndarray:
    """`[N, K]` what each unit Gaussian adds to a Rayleigh link with a mean power of 1."""
    size = min(numerology.subcarriers, len(profile.delays_ns))
    basis, power = eigenmodes(numerology, profile, size)
    kept = np.searchsorted(np.cumsum(power), (1 - _LEFT_OUT) * power.sum()) + 1
    modes = (basis * np.sqrt(power))[:, :kept].T
    return modes / np.linalg.norm(modes, axis=0)


class Interference(NamedTuple):
    """For M users, each with J fading links."""

    mean_cnr: Array  # [C, M]; 0 from the user's own cell
    strongest: Array  # [J, M] the cells whose links fade
    modes: Array  # [N, K]
    turn: Array  # [M] the largest Doppler shift, in radians per slot

    def start(self, key: Array) -> Fading:
        """The fading of the J·M links."""
        turn = jnp.tile(self.turn, len(self.strongest))
        return Fading.start(key, turn, len(self.modes), *(jnp.ones((), turn.dtype),) * 2)

    def mean(self, power: Array) -> Array:
        """`[M, K]` over the noise, if the cells send `power` `[C, K]`."""
        return jnp.dot(self.mean_cnr.T, power, precision="highest")

    def heard(self, fading: Fading, power: Array) -> Array:
        """`[M, K]` the same, with the present fading."""
        cells = jnp.arange(len(power), dtype=jnp.int32)[:, None, None]
        fades = (cells == self.strongest[None]).any(1)
        steady = self._replace(mean_cnr=jnp.where(fades, 0, self.mean_cnr)).mean(power)
        if not len(self.strongest):
            return steady
        gains = squared(jnp.dot(fading.now(), self.modes, precision="highest"))
        gains = gains.reshape(*self.strongest.shape, power.shape[1])
        mean = jnp.take_along_axis(self.mean_cnr, self.strongest, 0)[..., None]
        return steady + total_of_rows(mean * power[self.strongest] * gains)
