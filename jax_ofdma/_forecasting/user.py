"""One slot of one user's forecaster."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import delay_line
from .._xla.complexes import scale, squared
from .._xla.loops import choose
from . import doppler
from .doppler import Window
from .modes import Modes
from .screening import screen
from .state import NEVER, Prediction, UserState

# The error outside the modes is taken to be the same within each of this many bands. More would
# expect it to average out over a block, and each is a further column of the error factor.
_BANDS = 4
# White power beyond this many times the stated noise is fast fading, and so counts as error.
_NOISE_MARGIN = 1.05
# The first forecasts are scaled by 1 − exp(−pilots/_LEARNING_PILOTS), and the rest counts as error.
# A larger value holds the BER from the start, but delivers less until then.
_LEARNING_PILOTS = 4.0


def _filled(state: UserState) -> Array:
    return jnp.arange(len(state.ages), dtype=state.received.dtype) < state.received


def _noise_of_pilots(state: UserState, stated: Array | None) -> Array:
    """The part of the learned white power that is the pilots' noise, and not fast fading."""
    learned = state.white
    if stated is None:
        return learned
    unit = jnp.where(state.unit > 0, state.unit, 1)
    return jnp.minimum(learned, _NOISE_MARGIN * stated / unit / unit)


def _noise_in_power(state: UserState, stated: Array | None) -> Array:
    """The noise to take off the pilots' power.

    The model takes some of the noise for a weak channel, so a stated noise that is at all plausible
    is the better guide.
    """
    if stated is None:
        return state.white
    return jnp.minimum(4 * state.white, stated / state.unit / state.unit)


def _receive(
    state: UserState, pilot: Array, seen: Array, pilot_noise: Array | None, check: bool
) -> UserState:
    """Take in a pilot of which some tones were `seen`."""
    guess, tones = state.next_slot, seen.sum().astype(state.unit.dtype)
    strength = state.strength.update(
        squared(pilot).sum() / tones, tones, _noise_in_power(state, pilot_noise)
    )
    checked = seen & (state.pending_error[0] > 0) & check
    calibration = state.calibration.update(
        pilot,
        checked,
        state.pending_mean[0],
        state.pending_error[0],
        _noise_of_pilots(state, pilot_noise),
    )
    unseen = jnp.where(seen, 0, jnp.minimum(state.unseen + 1, NEVER))
    regularisation = jnp.maximum(state.spectra.noise / guess.mode_error, 1e-4)
    pilot = jnp.where(
        unseen < NEVER, state.modes.fill_gaps(pilot, seen, guess.mean, regularisation), 0
    )

    # The modes learn from the pilot that leaves the window. Fitted to those within it, they
    # would take their noise for a channel.
    modes, mixing = state.modes.update(state.pilots[-1])
    power = state.spectra.power.at[:-1].set(mixing @ state.spectra.power)
    modes, power = choose(_filled(state)[-1], (modes, power), (state.modes, state.spectra.power))
    state = state._replace(
        received=state.received + 1,
        ages=delay_line.with_newest(state.ages, jnp.zeros_like(state.received)),
    )
    share = jnp.mean(seen, where=unseen < len(state.ages), dtype=state.received.dtype)
    gap = jnp.where(_filled(state)[1:], jnp.diff(state.ages), jnp.inf).min()
    return state._replace(
        pilots=delay_line.with_newest(state.pilots, pilot),
        interval=jnp.where(gap < jnp.inf, gap, state.interval),
        unseen=unseen,
        coverage=state.coverage + (share - state.coverage) / jnp.minimum(state.received, 50),
        modes=modes,
        spectra=state.spectra._replace(power=power),
        calibration=choose(checked.any(), calibration, state.calibration),
        strength=strength,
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
    state = state._replace(ages=jnp.minimum(state.ages + 1, NEVER))
    seen |= ~arrived  # a stand-in keeps the arithmetic finite, and its results are dropped
    screened, pilot = screen(state, jnp.where(arrived, pilot, 1), seen, align)
    accepted = arrived & (screened.surprise.in_a_row == 0)
    updated = _receive(screened, jnp.where(accepted, pilot, 1), seen, pilot_noise, horizon > 0)
    state = choose(accepted, updated, choose(arrived, screened, state))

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
    inflation = state.calibration.inflation(target.mean, error)
    tones = jnp.maximum(known.sum(), 1).astype(error.dtype)
    sure, unsure = jnp.where(known, squared(target.mean), 0).sum() / tones, error.sum() / tones
    spectra = state.strength.restrain_model(spectra, sure, unsure)
    restraint = state.strength.restraint(sure, inflation * unsure)
    # A pilot that was set aside may be the first of a blockage.
    feared = state.surprise.power / (sure + inflation * unsure + 1e-15)
    restraint = jnp.where(state.surprise.in_a_row > 0, jnp.minimum(restraint, feared), restraint)
    unit = state.unit * jnp.sqrt(restraint + 1e-20)
    forecast = UserForecast(
        scale(target.mean, unit),
        scale(_error_factor(state.modes, target, inflation), unit),
        known,
        state.white * state.unit**2,
    )
    return state._replace(
        spectra=choose(accepted, spectra, state.spectra),
        next_slot=next_slot,
        pending_mean=delay_line.push(state.pending_mean, target.mean)[0],
        pending_error=delay_line.push(state.pending_error, error)[0],
    ), forecast
