"""The modes of an `ArrayChannel`: how they fade, and what their pilots tell."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla.complexes import normal_parts, phasor, scale, squared
from .._xla.loops import repeat
from .._xla.matrices import eigh
from . import array_geometry as geometry
from .array_forecast import ArrayForecast
from .array_trace import ArrayTrace
from .model import _FIXED_DOPPLER
from .ofdm import Pilots
from .parameters import Parameters
from .predictor import Predictor, design_traced

_SINUSOIDS = 32  # as in `Fading`, their angles are evenly spaced from a random start
_NEGLIGIBLE = 1e-5  # modes over frequency with less of the power than this are left out

_einsum = functools.partial(jnp.einsum, precision="highest")


class _State(NamedTuple):
    """A user's N × A modes are sums of the same S sinusoids, with Gaussian amplitudes."""

    sinusoids: Array  # [M, 1, S] of size 1
    per_slot: Array  # their rotation over one slot
    to_pilot: Array  # their rotation back to the newest pilot
    amplitudes: Array  # [M, 2S, N × A] real parts, then imaginary parts
    modes: Array  # [M, 2, N × A] their real and imaginary parts now
    pilots: Array  # [M, P, 2, N × A] the same with noise, newest first
    slot: Array  # within the pilots' period
    fixed_phase: Array  # [M]


def _from_left(factors: Array) -> Array:
    """The real matrices that multiply real parts over imaginary parts as `factors` would."""
    return jnp.block([[factors.real, -factors.imag], [factors.imag, factors.real]])


class ArrayModes(NamedTuple):
    """M users, each with N eigenmodes over frequency and A over antennas."""

    over_prbs: Array  # [M, K, N]
    over_antennas: Array  # [M, A, A]
    power: Array  # [M, N × A]
    predictor: Predictor  # its filter is [M, age, P, N × A]
    fixed: Array | None  # [M, K, A] the line of sight's gain at phase 0
    noise_power: Array  # [M]; this and the rest are as in `Parameters`
    pilot_noise: Array
    doppler: Array
    slot: Array
    delay: Array

    @classmethod
    def of(
        cls, single: Parameters, pilots: Pilots, shape: tuple[int, int], angles: list[Array]
    ) -> "ArrayModes":
        """Give the channel of a `single` antenna a panel of `shape`."""
        kept = max((single.power > _NEGLIGIBLE * single.basis.shape[1]).sum(1).max(), 1)
        single = single._replace(basis=single.basis[..., :kept], power=single.power[:, :kept])
        return _with_antennas(single, pilots, shape, angles)

    def on_aged_pilot(self) -> "ArrayModes":
        """The same modes, predicted from the newest pilot alone."""
        _, period, history, _ = self.predictor.filter.shape
        ages = self.delay + self.slot * jnp.arange(period, dtype=self.power.dtype)[:, None]
        weights, error = jax.vmap(design_traced, (0, None, 0, 0))(
            self.power, ages, self.doppler, self.pilot_noise
        )
        weights = jnp.pad(weights.mT, [(0, 0), (0, 0), (0, history - 1), (0, 0)])
        return self._replace(predictor=Predictor(weights, error))

    def start(self, key: Array) -> _State:
        """A state with a full history of pilots."""
        users, period, history, modes = self.predictor.filter.shape
        keys, dtype = jax.random.split(key, 4), self.power.dtype
        turns = jax.random.uniform(keys[0], (users, 1, 1), dtype)
        turns += jnp.arange(_SINUSOIDS, dtype=dtype)[None, None]
        shift = self.doppler[:, None, None] * jnp.cos(2 * np.pi / _SINUSOIDS * turns)
        amplitudes = normal_parts(keys[1], (users, 2 * _SINUSOIDS, modes), dtype)
        empty = _State(
            phasor(0 * shift),
            phasor(shift * self.slot),
            phasor(-shift * self.delay),
            amplitudes * jnp.sqrt(self.power / _SINUSOIDS)[:, None],
            jnp.zeros((users, 2, modes), dtype),
            jnp.zeros((users, history, 2, modes), dtype),
            jnp.asarray(period - 1, jnp.int32),
            jax.random.uniform(keys[2], (users,), dtype, 0, 2 * np.pi),
        )
        return repeat(
            lambda i, state: self.advance(jax.random.fold_in(keys[3], i), state),
            empty,
            history * period,
        )

    def advance(self, key: Array, state: _State) -> _State:
        """One slot later, with the pilots that are due."""
        period = self.predictor.filter.shape[1]
        now = state.sinusoids * state.per_slot
        state = state._replace(
            sinusoids=scale(now, (3 - squared(now)) / 2),  # or rounding would build up
            slot=(state.slot + 1) % period,
            fixed_phase=(state.fixed_phase + self._fixed_turn(self.slot)) % (2 * np.pi),
        )
        rows = [_from_left(x) for x in (now, now * state.to_pilot)]
        modes, sent = jnp.split(_einsum("mrs,msn->mrn", jnp.hstack(rows), state.amplitudes), 2, 1)
        # The users who are due follow each other, so this many draws give each its own.
        draws = -(-len(modes) // period)
        noise = normal_parts(key, (draws, *modes.shape[1:]), modes.dtype)
        noise = noise[np.arange(len(modes)) % draws] * jnp.sqrt(self.pilot_noise)[:, None, None]
        pilots = jnp.concatenate([(sent + noise)[:, None], state.pilots[:, :-1]], 1)
        is_due = self._ages(state) == 0
        pilots = jnp.where(is_due[:, None, None, None], pilots, state.pilots)
        return state._replace(modes=modes, pilots=pilots)

    def observe(self, state: _State) -> ArrayTrace:
        """The present slot. Its pilot has only that part of the noise which lies in the modes."""
        age, users = self._ages(state), np.arange(len(self.power), dtype=np.int32)
        weights, error = (table[users, age] for table in self.predictor)
        estimate: Any = sum(
            state.pilots[:, p] * weights[:, p, None] for p in range(weights.shape[1])
        )
        since_pilot = self._fixed_turn(self.delay + self.slot * age.astype(error.dtype))
        forecast = ArrayForecast(
            self._gains(estimate, state.fixed_phase),
            *self._error_factors(error),
            self.noise_power[:, None],
        )
        return ArrayTrace(
            forecast,
            self._gains(state.modes, state.fixed_phase),
            self._gains(state.pilots[:, 0], state.fixed_phase - since_pilot),
        )

    def _ages(self, state: _State) -> Array:
        """`[M]` slots since each user's newest pilot came."""
        users, period = self.predictor.filter.shape[:2]
        return (state.slot - np.arange(users, dtype=np.int32) * period // users) % period

    def _fixed_turn(self, symbols: Array) -> Array:
        return _FIXED_DOPPLER * self.doppler * symbols

    def _gains(self, parts: Array, fixed_phase: Array) -> Array:
        """`[M, K, A]` from the modes' `parts`. The predictor is taken to know the line of sight."""
        users, modes, antennas = self._grid
        parts = parts.reshape(users, 2, modes, antennas)
        real, imaginary = parts[:, 0], parts[:, 1]
        parts = jnp.block([[real, imaginary], [-imaginary, real]])  # real products are faster
        rows = jnp.concatenate([self.over_prbs.real, self.over_prbs.imag], -1)
        parts = _einsum("mnj,maj->mna", parts, _from_left(self.over_antennas))
        gains = lax.complex(*jnp.split(_einsum("mkn,mna->mka", rows, parts), 2, -1))
        if self.fixed is None:
            return gains
        return gains + self.fixed * phasor(fixed_phase)[:, None, None]

    def _error_factors(self, error: Array) -> tuple[Array, Array]:
        """The Kronecker product that has the sums of `error` `[M, N × A]` over each of its axes."""
        error = error.reshape(self._grid) + 1e-30
        shares = error.sum(1, keepdims=True) / error.sum((1, 2), keepdims=True)
        return (
            scale(self.over_prbs, jnp.sqrt(error.sum(2))[:, None]),
            scale(self.over_antennas, jnp.sqrt(shares)),
        )

    @property
    def _grid(self) -> tuple[int, int, int]:
        return len(self.power), self.over_prbs.shape[-1], self.over_antennas.shape[-1]


@functools.partial(jax.jit, static_argnums=(1, 2))
def _with_antennas(
    single: Parameters, pilots: Pilots, shape: tuple[int, int], angles: list[Array]
) -> ArrayModes:
    covariance = jax.vmap(functools.partial(geometry.covariance, shape))(*angles)
    strength, beams = jax.vmap(eigh)(covariance)
    power = (single.power[..., None] * jnp.maximum(strength, 0)[:, None]).reshape(len(beams), -1)
    ages = pilots.ages + pilots.spacing * np.arange(pilots.period)[:, None]
    weights, error = jax.vmap(design_traced, (0, None, 0, 0))(
        power, jnp.asarray(ages, power.dtype), single.doppler, single.pilot_noise
    )
    fixed = single.fixed
    if fixed is not None:
        fixed = fixed[..., None] * geometry.steering(shape, *angles[:2])[:, None]
    return ArrayModes(
        single.basis,
        beams,
        power,
        Predictor(weights.mT, error),
        fixed,
        single.noise_power,
        single.pilot_noise,
        single.doppler,
        single.slot,
        single.delay,
    )
