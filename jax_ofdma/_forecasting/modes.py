"""The leading eigenvectors of a channel's covariance over frequency, tracked pilot by pilot."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import scale, squared
from .._xla.matrices import eigh, solve

_FORGETTING = 0.998  # per pilot; a lower factor follows moving paths, but gives noisier modes


class Modes(NamedTuple):
    """N orthonormal shapes, and the energy that past pilots had in each."""

    basis: Array  # [K, N]
    energy: Array  # [N]

    @classmethod
    def start(cls, subcarriers: int, count: int, dtype: Any) -> "Modes":
        """Pure delays around 0, which are replaced as pilots come."""
        delays = np.arange(count) - count // 2
        turns = np.outer(np.arange(subcarriers), delays) / subcarriers
        # With equal energies, rounding would decide which is replaced first.
        energy = jnp.asarray(0.05 * (count - np.abs(2 * delays - 0.5)) + 0.1, dtype)
        basis = np.exp(-2j * np.pi * turns) / subcarriers**0.5
        return cls(jnp.asarray(basis, np.result_type(dtype, np.complex64)), energy)

    def split(self, pilots: Array) -> tuple[Array, Array]:
        """The modes' amplitudes `[..., N]` in `pilots` `[..., K]`, and what is left of those."""
        amplitudes = pilots @ self.basis.conj()
        return amplitudes, pilots - amplitudes @ self.basis.T

    def update(self, pilot: Array) -> tuple["Modes", Array]:
        """Update the modes with a pilot `[K]`.

        The second result `[N, N + 1]` says how much of each old mode, and of the rest of the pilot,
        each new mode holds.
        """
        amplitudes, rest = self.split(pilot)
        rest = self.split(rest)[1]  # once more, for what rounding left
        size = jnp.sqrt(squared(rest).sum())
        is_new = size > 1e-5 * jnp.sqrt(squared(pilot).sum())
        direction = scale(rest, jnp.where(is_new, 1 / jnp.where(is_new, size, 1), 0))
        vector = jnp.append(amplitudes, jnp.where(is_new, size, 0).astype(pilot.dtype))
        # A direction that is not new gets a negative energy, so that it is the one dropped.
        before = jnp.append(_FORGETTING * self.energy, jnp.where(is_new, 0, -1 - self.energy.max()))
        covariance = jnp.diag(before).astype(pilot.dtype) + jnp.outer(vector, vector.conj())
        energy, rotation = eigh(covariance)
        rotation = rotation[:, 1:]
        basis = jnp.column_stack([self.basis, direction]) @ rotation
        basis = 1.5 * basis - 0.5 * basis @ (basis.conj().T @ basis)  # or rounding would build up
        return Modes(basis, jnp.maximum(energy[1:], 0)), squared(rotation).T

    def fill_gaps(self, pilot: Array, seen: Array, guess: Array, regularisation: Array) -> Array:
        """Estimate `pilot` `[K]` on the tones where it was not `seen`.

        `guess` is its prediction, and `regularisation` `[N]` is the noise over the guess's error.
        """
        known = jnp.where(seen[:, None], self.basis, 0)
        normal = known.conj().T @ known + jnp.diag(regularisation).astype(pilot.dtype)
        change = solve(normal, (pilot - guess) @ known.conj())
        return jnp.where(seen, pilot, guess + self.basis @ change)
