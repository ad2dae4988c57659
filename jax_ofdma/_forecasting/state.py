"""What a forecaster knows of one user. Its gains are in units of a first pilot's amplitude."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import squared
from .calibration import Calibration
from .doppler import Spectra
from .modes import Modes
from .strength import Strength
from .surprise import Surprise

NEVER = 2**24  # the age of what has not been seen


class Prediction(NamedTuple):
    """A forecast before calibration."""

    mean: Array  # [K]
    mode_error: Array  # [N]
    rest_error: Array  # [K]

    def error(self, modes: Modes) -> Array:
        """`[K]` variance."""
        return squared(modes.basis) @ self.mode_error + self.rest_error


class UserState(NamedTuple):
    """All that is known of one user."""

    unit: Array  # amplitude; 0 before the first pilot
    received: Array  # the count of pilots since the last start
    pilots: Array  # [P, K] newest first
    ages: Array  # [P] slots
    interval: Array  # slots between pilots that are not missed
    unseen: Array  # [K] pilots since each tone was last in one
    coverage: Array  # the mean part of the known tones that a pilot has
    modes: Modes
    spectra: Spectra
    calibration: Calibration
    surprise: Surprise
    strength: Strength
    next_slot: Prediction
    pending_mean: Array  # [horizon, K] forecasts of the coming slots, the next first
    pending_error: Array

    @property
    def white(self) -> Array:
        """The power that is white over tones and slots. Tones that were filled in have none."""
        return self.spectra.noise / self.coverage


def start(subcarriers: int, modes: int, history: int, horizon: int, dtype: Any) -> UserState:
    """The state before any pilot."""
    zero, complex_type = jnp.zeros((), dtype), np.result_type(dtype, np.complex64)
    tones = jnp.zeros(subcarriers, complex_type)
    return UserState(
        unit=zero,
        received=zero,
        pilots=jnp.tile(tones, (history, 1)),
        ages=jnp.zeros(history, dtype),
        interval=zero + 1,
        unseen=jnp.full(subcarriers, NEVER, jnp.int32),
        coverage=zero + 1,
        modes=Modes.start(subcarriers, modes, dtype),
        spectra=Spectra.start(modes, dtype),
        calibration=Calibration.start(dtype),
        surprise=Surprise.start(dtype),
        strength=Strength.start(dtype),
        next_slot=Prediction(tones, jnp.ones(modes, dtype), tones.real),
        pending_mean=jnp.tile(tones, (max(horizon, 1), 1)),
        pending_error=jnp.tile(tones.real, (max(horizon, 1), 1)),
    )
