"""Forecast the channel of an array from its pilots.

A Fourier transform over the antennas turns the channel into beams. Each holds fewer paths than an
antenna does, so it is easier to predict, and gets a `Forecaster` of its own. How the beams' errors
are correlated is learned from the errors that were made.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._channel.array_forecast import ArrayForecast, as_array_gains
from .._channel.array_trace import ArrayTrace
from .._channel.forecast import Forecast
from .._numerics import delay_line
from .._support.checks import as_mask, as_real, check_per_pair, check_positive
from .._support.memory import explains_memory
from .._xla.complexes import phasor, scale, squared
from .._xla.loops import per_device
from .._xla.matrices import eigh
from .alignment import has_own_phases, overlap
from .forecaster import Forecaster
from .recording import hold_last

_LAST_PILOT = 0.1  # its weight in the reference for aligning, since the prediction starts at 0
_MEMORY = 0.03  # the newest errors' weight; more follows a moving user, but is noisier
# This share of the pilots' noise is added to each eigenvalue of the errors' covariance. Smaller
# errors cannot be measured, and beams would steer nulls by what is only noise.
_UNRESOLVED = 0.1


class _State(NamedTuple):
    """What has been learned of M users' A beams."""

    beams: Any  # the forecaster's state
    pending: Array  # [horizon, A, M, K] forecasts of the coming slots, the next first
    errors: Array  # [M, A, A] their mean covariance, over the pilots' noise


def _learn_errors(state: _State, pilots: Array, pilot_noise: Array) -> Array:
    missed = scale(pilots - state.pending[0], lax.rsqrt(pilot_noise)[None])
    seen = jnp.isfinite(missed).all(0) & (pilots != 0).any(0)
    missed, count = jnp.where(seen[None], missed, 0), seen.sum(1).astype(pilot_noise.dtype)
    found = jnp.einsum("amk,bmk->mab", missed, missed.conj(), precision="highest")
    found = scale(found, 1 / jnp.maximum(count, 1)[:, None, None])
    found -= jnp.eye(len(pilots), dtype=found.dtype)[None]
    return state.errors + scale(found - state.errors, _MEMORY * jnp.sign(count)[:, None, None])


def _aligned(beams: Any, pilots: Array) -> Array:
    """Turn each user's `pilots` `[A, M, K]` by the phase that best matches what `beams` expect."""
    expected = scale(
        beams.next_slot.mean + _LAST_PILOT * beams.pilots[:, :, 0], beams.unit[..., None]
    )
    turn = jnp.angle(lax.stop_gradient(overlap(pilots, expected, (0, 2))))
    return pilots * phasor(-turn)[None, :, None]


def _hold_last(pilots: Array) -> Array:
    return hold_last(lax.collapse(pilots, 2)).reshape(pilots.shape)


def _joined(beams: Forecast, errors: Array) -> ArrayForecast:
    """One slot's forecast, from that of the `beams` `[A, M, K]` and their past `errors`."""
    variance, noise_power = beams.error_variance / beams.noise_power, beams.noise_power.mean(0)
    by_beam, by_prb = variance.sum(2).T + 1e-30, variance.sum(0)
    values, vectors = jax.vmap(eigh)(errors)
    root = scale(vectors, jnp.sqrt(jnp.maximum(values, 0) + _UNRESOLVED)[:, None])
    shares = by_beam / by_beam.sum(1, keepdims=True)
    root = scale(root, jnp.sqrt(shares / squared(root).sum(2))[..., None])
    # All beams take their error's correlation over frequency from the beam whose error is largest.
    largest = (by_beam.argmax(1), jnp.arange(len(by_beam)))
    size = by_prb / (variance[largest] + 1e-30) * noise_power / beams.noise_power[largest]
    return ArrayForecast(
        jnp.fft.ifft(jnp.moveaxis(beams.h_hat, 0, -1), norm="ortho"),
        scale(beams.error_factor[largest], jnp.sqrt(size)[..., None]),
        jnp.fft.ifft(root, axis=1, norm="ortho"),
        noise_power,
        None if beams.mask is None else beams.mask.any(0),
    )


@functools.partial(jax.jit, static_argnums=0)
def _scan(
    forecaster: Forecaster, pilots: Array, align: Any, *noises: Array | None
) -> ArrayForecast:
    if align is None:
        align = len(pilots) > 1 and has_own_phases(pilots[1:], _hold_last(pilots)[:-1])

    def step(state: _State, slot: tuple[Any, ...]) -> tuple[_State, ArrayForecast]:
        pilots, noise_power, pilot_noise = slot
        pilots = jnp.moveaxis(jnp.fft.fft(pilots, norm="ortho"), -1, 0)
        pilots = jnp.where(align, _aligned(state.beams, pilots), pilots)
        own, beams = forecaster.step(state.beams, pilots, noise_power, pilot_noise=pilot_noise)
        errors = _learn_errors(
            state, pilots, beams.noise_power.mean(0) if pilot_noise is None else pilot_noise[0]
        )
        pending, _ = delay_line.push(state.pending, beams.h_hat)
        return _State(own, pending, errors), _joined(beams, errors)

    _, users, prbs, antennas = pilots.shape
    start = _State(
        forecaster.init((antennas, users, prbs), pilots.dtype),
        jnp.zeros((max(forecaster.horizon, 1), antennas, users, prbs), pilots.dtype),
        jnp.zeros((users, antennas, antennas), pilots.dtype),
    )
    slots = (pilots, *(None if x is None else x[:, None] for x in noises))
    return lax.scan(step, per_device(start), slots)[1]


def _as_recording(pilots: Any, mask: Any) -> Array:
    """The pilots `[T, M, K, A]`, which are NaN on all antennas of a PRB if it has none on one."""
    pilots = as_array_gains("pilots", pilots)
    if pilots.ndim != 4:
        raise ValueError(f"pilots must be [slots, users, PRBs, antennas], not {pilots.shape}")
    seen = jnp.isfinite(pilots).all(-1)
    if mask is not None:
        seen &= jnp.broadcast_to(as_mask(mask, seen.shape), seen.shape)
    return jnp.where(seen[..., None], pilots, jnp.nan)


@explains_memory
def array_forecast_from_pilots(
    pilots: Any,
    noise_power: Any,
    horizon: int = 1,
    *,
    align: bool | None = None,
    mask: Any = None,
    pilot_noise: Any = None,
    modes: int = 8,
    history: int = Forecaster.history,
) -> ArrayForecast:
    """Forecast the channel of several antennas from its noisy pilots alone.

    Args:
        pilots: `[T, M, K, A]` complex gains as measured in T slots. NaN marks what has no pilot.
        noise_power, mask, pilot_noise: broadcast to `[T, M, K]`; as in `forecast_from_pilots`,
            except that the pilots' noise cannot be 0.
        align: whether each user's pilot has a random phase of its own, the same on all PRBs and
            antennas, as uplink sounding gives. It is removed, so each user's forecast is then right
            only up to such a phase, which no beam depends on. None finds out from the whole
            recording, if some user is slow enough for one pilot to resemble the last.
        horizon, modes, history: as in `Forecaster`, for each of A fixed beams.

    Returns:
        An `ArrayForecast` `[T, M, K, A]`. Entry t is for slot t + `horizon`, and uses pilots up
        to t.
    """
    pilots = _as_recording(pilots, mask)
    if align not in (None, True, False):
        raise ValueError(f"align must be True, False or None, not {align!r}")

    def as_noise(name: str, value: Any) -> Array | None:
        if value is None:
            return None
        value = as_real(name, value, pilots.real.dtype)
        check_per_pair(name, value.shape, pilots.shape[:-1])
        check_positive(name, value)
        return jnp.broadcast_to(value, pilots.shape[:-1])

    noises = as_noise("noise_power", noise_power), as_noise("pilot_noise", pilot_noise)
    return _scan(Forecaster(horizon, modes=modes, history=history), pilots, align, *noises)


def array_trace_from_pilots(
    pilots: Any, h: Any, noise_power: Any, horizon: int = 1, **options: Any
) -> ArrayTrace:
    """Turn a recording of several antennas into a scheduler's channel, with learned forecasts.

    Args:
        pilots: `[T, M, K, A]` the complex gains as measured in T slots; NaN marks no pilot.
        h: `[T, M, K, A]` the true gains in the same slots.
        noise_power, horizon, options: as in `array_forecast_from_pilots`, but the noise must be
            known.

    Returns:
        An `ArrayTrace` of T − `horizon` slots. Each pairs a forecast with the true channel that it
        is for.
    """
    if noise_power is None:
        raise ValueError("a trace needs a noise_power, since that sets the true channel's SNR")
    pilots = _as_recording(pilots, options.pop("mask", None))
    h = as_array_gains("h", h, pilots.real.dtype)
    if h.shape != pilots.shape:
        raise ValueError(f"h must have the shape of the pilots, {pilots.shape}, not {h.shape}")
    slots = len(pilots) - horizon
    if slots < 1:
        raise ValueError(f"a horizon of {horizon} lies past the end of {len(pilots)} slots")
    forecast = array_forecast_from_pilots(pilots, noise_power, horizon, **options)
    return ArrayTrace(forecast[:slots], h[horizon:], _hold_last(pilots)[:slots])
