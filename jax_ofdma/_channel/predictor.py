"""The MMSE predictor (equations 6 to 8), in the eigenbasis of the channel's covariance.

That covariance has the rank of the tap count. Its eigenmodes fade independently, and white
pilot noise stays white in them, so each mode is predicted by its own P×P system.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._xla.matrices import solve_positive
from .._xla.ranks import with_rank
from .ofdm import Numerology, Profile

_LEAST_PILOT_NOISE = 1e-5  # over a mode's power; with less, float32 cannot solve the system


class Predictor(NamedTuple):
    """A user's predictor for each age of the newest pilot. A leading axis may be users."""

    filter: Any  # [ages, N, P] weights of the pilots, newest first
    error: Any  # [ages, N] variance left after prediction


def eigenmodes(
    numerology: Numerology, profile: Profile, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The taps' eigenvectors `[K, size]` and eigenvalues (equations 2, 4), zero-padded."""
    phases = np.outer(numerology.frequencies_hz, profile.delays_ns) * 1e-9
    taps = np.exp(-2j * np.pi * phases) * np.sqrt(profile.powers)
    basis, amplitudes, _ = np.linalg.svd(taps, full_matrices=False)
    missing = size - len(amplitudes)
    return np.pad(basis, ((0, 0), (0, missing))), np.pad(amplitudes**2, (0, missing))


def design(power: np.ndarray, ages: np.ndarray, doppler: float, pilot_noise: float) -> Predictor:
    """One user's predictor. `ages` `[ages, P]` is in symbols, `doppler` in radians per symbol."""
    # Clarke's correlation matrix is singular at low speed, so solve in its eigenbasis too.
    spectrum, axes = np.linalg.eigh(scipy.special.j0(doppler * (ages[0, :, None] - ages[0])))
    toward_now = np.where(spectrum > 1e-14, scipy.special.j0(doppler * ages) @ axes, 0)[:, None]
    gains = power[:, None] * toward_now / (power[:, None] * np.maximum(spectrum, 0) + pilot_noise)
    return Predictor(gains @ axes.T, power * np.maximum(1 - (gains * toward_now).sum(-1), 0))


def _j0(x: Array) -> Array:
    """Bessel's J0 to 1e-6: its integral near 0, and Hankel's expansion far from it."""
    x = jnp.abs(x)
    angles = jnp.asarray(np.cos((np.arange(16) + 0.5) * np.pi / 32), x.dtype)
    far = jnp.maximum(x, 40)
    phase = far - np.pi / 4
    wave = (1 - 9 / (128 * far * far)) * jnp.cos(phase) + jnp.sin(phase) / (8 * far)
    near = jnp.cos(x[..., None] * with_rank(angles, x.ndim + 1)).mean(-1)
    return jnp.where(x < 40, near, jnp.sqrt(2 / (np.pi * far)) * wave)


def design_traced(power: Array, ages: Array, doppler: Array, pilot_noise: Array) -> Predictor:
    """`design` for a traced speed or SNR. It takes pilots to be no cleaner than 50 dB."""
    between, toward_now = _j0(doppler * (ages[:1].T - ages[:1])), _j0(doppler * ages)
    noise = (pilot_noise + _LEAST_PILOT_NOISE * power)[None, None]
    signal, identity = power[None, None], jnp.eye(len(between), dtype=power.dtype)
    covariance = signal * between[..., None] + noise * identity[..., None]
    weights = solve_positive(covariance, signal * toward_now.T[..., None]).transpose(1, 2, 0)
    explained = (weights * toward_now[:, None]).sum(-1)
    return Predictor(weights, power[None] * jnp.maximum(1 - explained, 0))
