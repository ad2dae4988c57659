"""The MMSE predictor (6)-(8), in the eigenbasis of the channel's covariance.

That covariance has the rank of the tap count. Its eigenmodes fade independently, and white
pilot noise stays white in them, so each mode is predicted by its own P×P system.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from .ofdm import Numerology, Profile


class Modes(NamedTuple):
    """One user's N eigenmodes, or all users' with a leading axis."""

    basis: np.ndarray  # [K, N] orthonormal columns, or zero ones as padding
    power: np.ndarray  # [N] eigenvalues
    filter: np.ndarray  # [N, P] weights of the pilots, newest first
    error: np.ndarray  # [N] variance left after prediction


def design_predictor(
    numerology: Numerology,
    profile: Profile,
    ages: np.ndarray,
    doppler: float,
    pilot_error: float,
    size: int,
) -> Modes:
    """Modes padded to `size`. `ages` is in symbols, and `doppler` in radians per symbol."""
    phases = np.outer(numerology.frequencies_hz, profile.delays_ns) * 1e-9
    taps = np.exp(-2j * np.pi * phases) * np.sqrt(profile.powers)
    basis, amplitudes, _ = np.linalg.svd(taps, full_matrices=False)
    missing = size - len(amplitudes)
    basis, power = np.pad(basis, ((0, 0), (0, missing))), np.pad(amplitudes**2, (0, missing))

    # Clarke's correlation matrix is singular at low speed, so solve in its eigenbasis too.
    spectrum, axes = np.linalg.eigh(scipy.special.j0(doppler * (ages[:, None] - ages)))
    toward_now = np.where(spectrum > 1e-14, scipy.special.j0(doppler * ages) @ axes, 0)
    gains = power[:, None] * toward_now / (power[:, None] * np.maximum(spectrum, 0) + pilot_error)
    error = power * np.maximum(1 - gains @ toward_now, 0)
    return Modes(basis, power, gains @ axes.T, error)
