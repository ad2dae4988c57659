"""One user's forecaster. Its gains are in units of the first pilot's amplitude."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import scale, squared
from .._xla.loops import choose
from . import alignment, doppler
from .calibration import Calibration
from .doppler import Spectra, Window
from .modes import Modes

_BANDS = 4  # the error outside the modes is taken as common to each of this many bands
_NOISE_MARGIN = 1.05  # learned noise counts as fading only this far over the stated noise
_LEARNING_PILOTS = 4.0  # the time constant with which the first forecasts stop being shrunk to 0
_NEVER = 2**24  # the age of what has not been seen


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
    received: Array  # the count of pilots
    pilots: Array  # [P, K] newest first
    ages: Array  # [P] slots
    interval: Array  # slots between pilots that are not missed
    unseen: Array  # [K] pilots since each tone was last in one
    coverage: Array  # the mean part of the known tones that a pilot has
    modes: Modes
    spectra: Spectra
    calibration: Calibration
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
        unseen=jnp.full(subcarriers, _NEVER, jnp.int32),
        coverage=zero + 1,
        modes=Modes.start(subcarriers, modes, dtype),
        spectra=Spectra.start(modes, dtype),
        calibration=Calibration.start(dtype),
        next_slot=Prediction(tones, jnp.ones(modes, dtype), tones.real),
        pending_mean=jnp.tile(tones, (max(horizon, 1), 1)),
        pending_error=jnp.tile(tones.real, (max(horizon, 1), 1)),
    )


def _push(newest: Array, older: Array) -> Array:
    return jnp.concatenate([newest[None], older[:-1]])


def _filled(state: UserState) -> Array:
    return jnp.arange(len(state.ages), dtype=state.received.dtype) < state.received


def _amplitude(pilot: Array, seen: Array) -> Array:
    """The root mean square, in any units."""
    peak = jnp.abs(pilot).max()
    relative = squared(scale(pilot, 1 / peak)).sum()
    return peak * jnp.sqrt(relative / jnp.maximum(seen.sum(), 1).astype(peak.dtype))


def _noise_of_pilots(state: UserState, stated: Array | None) -> Array:
    """The part of the white disturbance that is not the channel's own."""
    learned = state.white
    if stated is None:
        return learned
    unit = jnp.where(state.unit > 0, state.unit, 1)
    return jnp.minimum(learned, _NOISE_MARGIN * stated / unit / unit)


def _receive(
    state: UserState, pilot: Array, seen: Array, pilot_noise: Array | None, align: bool, check: bool
) -> UserState:
    """Take in a pilot of which some tones were `seen`."""
    state = state._replace(unit=jnp.where(state.received == 0, _amplitude(pilot, seen), state.unit))
    pilot = scale(pilot, 1 / state.unit)
    guess = state.next_slot
    if align:  # the prediction is less noisy than the last pilot, but starts at 0
        pilot = alignment.align(pilot, guess.mean + 0.1 * state.pilots[0])
    checked = seen & (state.pending_error[0] > 0) & check
    calibration = state.calibration.update(
        pilot,
        checked,
        state.pending_mean[0],
        state.pending_error[0],
        _noise_of_pilots(state, pilot_noise),
    )
    unseen = jnp.where(seen, 0, jnp.minimum(state.unseen + 1, _NEVER))
    regularisation = jnp.maximum(state.spectra.noise / guess.mode_error, 1e-4)
    pilot = jnp.where(
        unseen < _NEVER, state.modes.fill_gaps(pilot, seen, guess.mean, regularisation), 0
    )

    # The modes learn from the pilot that leaves the window. Fitted to those within it, they
    # would take their noise for a channel.
    modes, mixing = state.modes.update(state.pilots[-1])
    power = state.spectra.power.at[:-1].set(mixing @ state.spectra.power)
    modes, power = choose(_filled(state)[-1], (modes, power), (state.modes, state.spectra.power))
    state = state._replace(
        received=state.received + 1, ages=_push(jnp.zeros_like(state.received), state.ages)
    )
    share = jnp.mean(seen, where=unseen < len(state.ages), dtype=state.received.dtype)
    gap = jnp.where(_filled(state)[1:], jnp.diff(state.ages), jnp.inf).min()
    return state._replace(
        pilots=_push(pilot, state.pilots),
        interval=jnp.where(gap < jnp.inf, gap, 1),
        unseen=unseen,
        coverage=state.coverage + (share - state.coverage) / jnp.minimum(state.received, 50),
        modes=modes,
        spectra=state.spectra._replace(power=power),
        calibration=choose(checked.any(), calibration, state.calibration),
    )


def _error_factor(modes: Modes, prediction: Prediction, inflation: Array) -> Array:
    subcarriers = len(prediction.mean)
    band = np.arange(subcarriers)[:, None] * _BANDS // subcarriers == np.arange(_BANDS)
    rest = jnp.where(band, jnp.sqrt(inflation * prediction.rest_error + 1e-20)[:, None], 0)
    own = scale(modes.basis, jnp.sqrt(inflation * prediction.mode_error))
    return jnp.concatenate([own, rest.astype(own.dtype)], 1)


class UserForecast(NamedTuple):
    """One user's forecast, in the caller's units."""

    h_hat: Array  # [K]
    error_factor: Array  # [K, N + bands]
    known: Array  # [K] whether the tone was in a recent pilot
    pilot_noise: Array  # as learned


def step(
    state: UserState,
    pilot: Array,
    seen: Array,
    pilot_noise: Array | None,
    horizon: int,
    align: bool,
) -> tuple[UserState, UserForecast]:
    """Advance by one slot, and learn from any tones of `pilot` `[K]` that were `seen`."""
    pilot = jnp.where(seen, pilot, 0)
    arrived = (pilot != 0).any()
    state = state._replace(ages=jnp.minimum(state.ages + 1, _NEVER))
    updated = _receive(
        state, jnp.where(arrived, pilot, 1), seen | ~arrived, pilot_noise, align, horizon > 0
    )
    state = choose(arrived, updated, state)

    known = state.unseen < len(state.ages)
    window = Window.of(state.spectra, (state.ages[0] - state.ages) / state.interval, _filled(state))
    amplitudes, rest = state.modes.split(state.pilots)
    outside = jnp.maximum(1 - squared(state.modes.basis).sum(1), 0)
    white = state.white - _noise_of_pilots(state, pilot_noise)
    # The spectra are point estimates, so after few pilots they understate the error by far.
    shrinkage = jnp.exp(-state.received / _LEARNING_PILOTS)
    power = squared(state.pilots).sum() / jnp.maximum(_filled(state).sum() * known.sum(), 1).astype(
        white.dtype
    )

    def predict(slots: int) -> Prediction:
        weights, error = window.predictor(state.spectra, (state.ages[0] + slots) / state.interval)
        mean = state.modes.basis @ (weights[:-1] * amplitudes.T).sum(1) + weights[-1] @ rest
        rest_error = error[-1] * outside + white + shrinkage * power
        return Prediction(scale(mean, 1 - shrinkage), error[:-1], rest_error)

    next_slot = predict(1)
    target = next_slot if horizon == 1 else predict(horizon)
    sizes = known.astype(outside.dtype) @ jnp.column_stack([squared(state.modes.basis), outside])
    spectra = doppler.learn(
        state.spectra, window, amplitudes, rest, sizes, jnp.maximum(state.received, 1)
    )
    error = jnp.where(known, target.error(state.modes), 0)
    factor = _error_factor(state.modes, target, state.calibration.inflation(target.mean, error))
    forecast = UserForecast(
        scale(target.mean, state.unit),
        scale(factor, state.unit),
        known,
        state.white * state.unit**2,
    )
    return state._replace(
        spectra=choose(arrived, spectra, state.spectra),
        next_slot=next_slot,
        pending_mean=jnp.concatenate([state.pending_mean[1:], target.mean[None]]),
        pending_error=jnp.concatenate([state.pending_error[1:], error[None]]),
    ), forecast
