"""Forecast, allocate and score a recorded channel, and compare with two other kinds of CSI."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.result import raise_for_status
from .._allocation.scoring import score
from .._channel.csi import CSI
from .._forecasting.forecaster import Forecaster
from .._forecasting.recording import hold_last
from .._reports.cqi import Reading
from .._reports.recording import forecast_reports
from .._support.progress import progress_bar

_CHUNK_SLOTS = 50


class Forecasts(NamedTuple):
    """A recording's forecasts, as `[T, M, K]` NumPy arrays. Entry t was made in slot t."""

    h_hat: np.ndarray
    error_variance: np.ndarray
    known: np.ndarray
    noise_power: np.ndarray  # [T, M, 1] the pilots' noise power, as learned so far
    has_phase: bool = True


class Outcome(NamedTuple):
    """One scheme's totals over the subcarriers, `[slots]` each."""

    goodput: np.ndarray  # each user's counts by its weight over the mean weight
    bits: np.ndarray
    wrong_bits: np.ndarray


class Replay(NamedTuple):
    """What happened in each slot that could be forecast; the first is slot `horizon`."""

    schemes: dict[str, Outcome]
    subcarriers: np.ndarray  # [slots] how many of them some user could be scored on
    power: np.ndarray  # [slots, M] mean CNR
    predicted_error: np.ndarray  # [slots, M] the error's variance over the noise power
    realised_error: np.ndarray  # [slots, M] likewise


def has_phase_jumps(pilots: np.ndarray) -> bool:
    """Whether some user's magnitudes hold from one pilot to the next while its phase does not."""
    for own in np.nan_to_num(pilots).swapaxes(0, 1):
        own = own[own.any(1)].astype(complex)
        if len(own) > 16:
            turns = np.angle((own[1:] * own[:-1].conj()).sum(1))
            # Independent Rayleigh magnitudes would give 0.43.
            change = (np.diff(abs(own), axis=0) ** 2).mean() / (abs(own) ** 2).mean()
            if abs(np.exp(1j * turns).mean()) < 0.5 and change < 0.2:
                return True
    return False


@functools.partial(jax.jit, static_argnums=(0, 1))
def _first_state(forecaster: Forecaster, shape: tuple[int, ...]) -> Any:
    return forecaster.init(shape)


@functools.partial(jax.jit, static_argnums=0)
def _forecast_chunk(forecaster: Forecaster, state: Any, pilots: Array, pilot_noise: Any) -> Any:
    def step(state: Any, pilot: Array) -> tuple[Any, Any]:
        state, forecast = forecaster.step(state, pilot, None, pilot_noise=pilot_noise)
        known: Any = forecast.mask
        noise = jnp.where(known, forecast.noise_power, 0).max(-1, keepdims=True)
        return state, (forecast.h_hat, forecast.error_variance, known, noise)

    return lax.scan(step, state, pilots)


def forecast_recording(forecaster: Forecaster, pilots: np.ndarray, pilot_noise: Any) -> Forecasts:
    """Run `forecaster` over `pilots` `[T, M, K]`; a `pilot_noise` of None is learned."""
    state, parts = _first_state(forecaster, pilots.shape[1:]), []
    padded = np.pad(pilots, ((0, -len(pilots) % _CHUNK_SLOTS), (0, 0), (0, 0))).astype("complex64")
    with progress_bar(len(padded), "slots") as update:
        for chunk in padded.reshape(-1, _CHUNK_SLOTS, *pilots.shape[1:]):
            state, part = _forecast_chunk(forecaster, state, chunk, pilot_noise)
            parts.append(jax.device_get(part))
            update(_CHUNK_SLOTS)
    mean, error, known, noise = (np.concatenate(x)[: len(pilots)] for x in zip(*parts, strict=True))
    return Forecasts(mean, error, known, noise)


def forecast_from_reports(
    amplitudes: np.ndarray, deviation_db: np.ndarray, horizon: int
) -> Forecasts:
    """The same for reports `[T, M, K]`, given as the square roots of SINRs."""
    with np.errstate(divide="ignore"):
        sinr_db = 20 * np.log10(abs(amplitudes))
    deviation_db = np.where(np.isnan(sinr_db), np.nan, deviation_db)
    reports = Reading(*(jnp.asarray(x, "float32") for x in (sinr_db, deviation_db)))
    fixed, fading = jax.device_get(forecast_reports(reports, horizon))
    known = np.logical_or.accumulate(~np.isnan(sinr_db))
    return Forecasts(np.sqrt(fixed), fading, known, np.zeros_like(fixed[..., :1]), has_phase=False)


class _Shared(NamedTuple):
    """What is the same for every scheme."""

    budget: Any
    weights: Any
    spends_all: bool  # whether the powers are scaled up to the budget


_hold_last = jax.jit(hold_last)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _allocate_and_score(
    objective: str, link: tuple[Any, ...], csi: CSI, true_cnr: Array, shared: _Shared
) -> tuple[Any, tuple[Array, ...]]:
    result = allocate_discrete(
        csi, shared.budget, shared.weights, objective=objective, **dict(link)
    )
    spent = result.power.sum(-1, keepdims=True)
    raised = jnp.where(shared.spends_all & (spent > 0), shared.budget / spent, 1)
    result = dataclasses.replace(result, power=result.power * raised)
    scored = score(result, true_cnr, **dict(link))
    return result, (scored.user_goodput, scored.rate, scored.rate * scored.ber)


def _outcome(
    objective: str, link: dict[str, Any], csi: CSI, true_cnr: Array, shared: _Shared
) -> tuple[Outcome, np.ndarray]:
    """What an allocation achieves, and the bound on its objective, in the unit of its goodput."""
    result, (goodput, *bits) = jax.device_get(
        _allocate_and_score(objective, tuple(link.items()), csi, true_cnr, shared)
    )
    raise_for_status(result)
    weights = np.asarray(shared.weights, float)
    unit = weights.mean() or 1
    outcome = Outcome(goodput @ weights / unit, *(x.sum(-1, dtype=float) for x in bits))
    return outcome, result.bound.astype(float) / unit


def replay(
    forecaster: Forecaster,
    forecasts: Forecasts,
    pilots: np.ndarray,
    truth: np.ndarray,
    noise_power: np.ndarray,
    budget: Any,
    weights: Any,
    objective: str,
    **link: Any,
) -> Replay:
    """Score `forecasts` on `truth` `[T, M, K]`, which is NaN where it is not known.

    `noise_power` broadcasts to `[M, K]`, and `link` is the `table` and `packet_bits` of `score`.
    Perfect CSI maximises goodput whatever the `objective`, and is credited with the solver's bound,
    so that nothing can beat it.
    """
    slots = len(pilots) - forecaster.horizon
    h_hat, error, known = (x[:slots] for x in forecasts[:3])
    truth = truth[forecaster.horizon :]
    usable = known & np.isfinite(truth)
    truth, last = np.where(usable, truth, 0), np.asarray(_hold_last(pilots))[:slots]
    true_cnr = abs(truth) ** 2 / noise_power
    perfect = CSI(true_cnr, 0, usable)
    knowledge = {
        "forecast": CSI.from_estimate(h_hat, error, noise_power, mask=usable),
        "last pilot": CSI.from_estimate(last, 0, noise_power, mask=usable),
    }
    # An allocator's default weights would change with the users that a slot has.
    weights = np.ones(truth.shape[1], perfect.cnr.dtype) if weights is None else weights
    # A report's error has a longer tail than fading, so power that is left over is worth sending.
    shared = (perfect.cnr, _Shared(budget, weights, spends_all=not forecasts.has_phase))
    best, bound = _outcome("goodput", link, perfect, *shared)
    schemes = {"perfect CSI": best._replace(goodput=bound)} | {
        name: _outcome(objective, link, csi, *shared)[0] for name, csi in knowledge.items()
    }
    # Once packets are aligned only magnitudes can be compared, and they hold half the error.
    missed = 2 * (abs(truth) - abs(h_hat)) ** 2 if forecaster.align else abs(truth - h_hat) ** 2
    if not forecasts.has_phase:  # likewise, against the magnitude of the forecast's whole power
        missed = 2 * (abs(truth) - np.sqrt(h_hat**2 + error)) ** 2
    count = np.where(usable.any(-1), usable.sum(-1), np.nan)
    return Replay(
        schemes,
        usable.any(1).sum(-1),
        *(
            np.where(usable, x, 0).sum(-1) / count
            for x in (true_cnr, error / noise_power, missed / noise_power)
        ),
    )
