"""Fading channels of M users, predicted from pilots, and the two ways to sample them."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._support.checks import as_complex, as_numbers, check_count
from .._support.memory import explains_memory
from .._xla.complexes import normal_parts, phasor, scale, squared
from .._xla.loops import repeat
from .._xla.ranks import aligned, with_rank
from .._xla.tiling import map_in_tiles
from .csi import CSI
from .fading import Fading
from .forecast import Forecast
from .normals import draws_in_tiles, normal_rows, normal_run, run_numbers
from .observation import Draw, Observation, lazy_observation
from .ofdm import Numerology, Pilots, Profile
from .parameters import Parameters, build
from .pytrees import Fields
from .source import sample_path

_FIXED_DOPPLER = 0.7  # the line of sight's Doppler shift over the largest one, as in TR 38.901


def _forecast(h_hat: Array, basis: Any, error: Array, noise_power: Any) -> Forecast:
    """The forecast whose error has the variance `error` `[..., M, N]` in each mode of `basis`."""
    factor = scale(*aligned(jnp.asarray(basis), jnp.sqrt(error + 1e-30)[..., None, :]))
    return Forecast(h_hat, factor, noise_power)


class _State(NamedTuple):
    """The state of a channel that fades in time."""

    fading: Fading
    pilots: Array  # [M, N, P] noisy modes, newest first
    slot: Array  # within the pilots' period
    fixed_phase: Array | None  # [M]


def _side_by_side(values: Array) -> Array:
    """Real parts, then imaginary parts, along the last axis."""
    return jnp.concatenate([values.real, values.imag], -1)


def _at_age(table: Any, age: Array | None) -> Array:
    """Each user's entry `[..., M, ...]` of a table `[M, ages, ...]`."""
    table = jnp.asarray(table)
    return table[:, 0] if age is None else table[jnp.arange(len(table), dtype=jnp.int32), age]


@jax.tree_util.register_pytree_node_class
class Channel(Fields):
    """M users' simulated fading, and the base station's MMSE prediction of it; a pytree.

    Gains have a mean power of 1 and the noise power is 1/SNR, so a `budget` of K gives each user
    the stated SNR. The defaults are the paper's set-up (its Table II).

    Args:
        users: M; by default the length of the per-user arguments, or else 2.
        snr_db, speed_kmh: one value, or one per user. They may be traced, as under `vmap`.
        profile: a `Profile` or a key of `PROFILES`, or a list with one per user.
        numerology: the subcarriers and the carrier frequency, as a `Numerology`.
        pilots: when pilots are sent and how strong they are, as a `Pilots`.

    >>> draw = Channel(snr_db=[5, 10, 15]).sample(jax.random.key(0), 100)
    >>> draw.csi.cnr.shape
    (100, 3, 33)
    """

    _FIELDS = ("_arrays",)
    _arrays: Parameters

    def __init__(
        self,
        users: int | None = None,
        *,
        snr_db: Any = 10.0,
        speed_kmh: Any = 120.0,
        profile: str | Profile | Sequence[str | Profile] = "vehicular_a",
        numerology: Numerology = Numerology(),
        pilots: Pilots = Pilots(),
    ) -> None:
        self._arrays = build(users, snr_db, speed_kmh, profile, numerology, pilots)

    @property
    def users(self) -> int:
        """The number of users, M."""
        return self._arrays.basis.shape[-3]

    @property
    def subcarriers(self) -> int:
        """The number of subcarriers, K."""
        return self._arrays.basis.shape[-2]

    @property
    def budget(self) -> float:
        """The total power at which the users have their stated SNR."""
        return float(self.subcarriers)

    @property
    def noise_power(self) -> Any:
        """`[M, 1]` each user's noise power per subcarrier, σ_w² = 1/SNR."""
        return self._arrays.noise_power[..., None]

    @property
    def pilot_noise(self) -> Any:
        """`[M, 1]` σ_e², the variance of a pilot's noise."""
        return self._arrays.pilot_noise[..., None]

    @property
    def error_variance(self) -> Any:
        """`[M, K]` the variance of the prediction's error, averaged over a pilot period."""
        return self._arrays.error_variance.mean(-2)

    def error_covariance(self) -> Array:
        """`[M, K, K]` the covariance of the prediction's error, averaged over a pilot period."""
        basis, error = jnp.asarray(self._arrays.basis), self._arrays.predictor.error.mean(1)
        return jnp.einsum(
            "mkn,mjn->mkj", scale(basis, error[:, None]), basis.conj(), precision="highest"
        )

    def forecast(self, h_hat: Any, slot: Any = None) -> Forecast:
        """Join a draw's estimate with the covariance of its error.

        Args:
            h_hat: `[..., M, K]` the draw's predicted gains.
            slot: `[...]` each draw's place in its path. It is needed if pilots do not come in every
                slot, because the error then depends on their age.

        Returns:
            A `Forecast` of shape `[..., M, K]`.
        """
        if slot is None and self._period > 1:
            raise ValueError("the error depends on the pilots' age: give each draw's `slot`")
        error = _at_age(self._arrays.predictor.error, self._ages(slot))
        return _forecast(self._gains("h_hat", h_hat), self._arrays.basis, error, self.noise_power)

    @property
    def _period(self) -> int:
        return self._arrays.error_variance.shape[-2]

    def _ages(self, slot: Any) -> Array | None:
        """`[..., M]` slots since each user's newest pilot came; None if that is always 0."""
        if self._period == 1:
            return None
        turn = np.arange(self.users, dtype=np.int32) * self._period // self.users
        return jnp.subtract(*aligned(jnp.asarray(slot, jnp.int32)[..., None], turn)) % self._period

    def observe(self, key: Array, h: Any) -> Array:
        """Measure true gains with this channel's pilot noise (equation 5).

        Args:
            key: a JAX random key.
            h: `[..., M, K]` the true complex gains.

        Returns:
            `[..., M, K]` raw pilots, which are the gains plus noise.
        """
        h = self._gains("h", h)
        noise = jax.lax.complex(*normal_parts(key, (2, *h.shape), h.real.dtype))
        return h + scale(noise, jnp.sqrt(jnp.asarray(self.pilot_noise, h.real.dtype)))

    def _gains(self, name: str, gains: Any) -> Array:
        gains = as_complex(name, gains, self.noise_power.dtype)
        if gains.shape[-2:] != (self.users, self.subcarriers):
            raise ValueError(
                f"{name} must end in shape {(self.users, self.subcarriers)}, not {gains.shape}"
            )
        return gains

    def predict(self, observed: Any) -> Array:
        """Predict the channel from pilots, by the MMSE predictor (equation 7).

        Args:
            observed: `[..., P, M, K]` the last P = `Pilots.history` raw pilots, newest first.

        Returns:
            `[..., M, K]` the mean of the true complex gains, given those pilots.
        """
        if self._arrays.fixed is not None:
            raise ValueError("the fixed part's phase is not known here: use forecast_from_pilots")
        observed = jnp.asarray(
            as_numbers("observed", observed), jnp.result_type(self._arrays.basis)
        )
        expected = (self._arrays.predictor.filter.shape[-1], self.users, self.subcarriers)
        if observed.shape[-3:] != expected:
            raise ValueError(
                f"pilots must end in shape (P, M, K) = {expected}, not {observed.shape}"
            )
        return self._predict(observed)

    @jax.jit
    def _predict(self, observed: Array) -> Array:
        basis, weights = self._arrays.basis, _at_age(self._arrays.predictor.filter, None)

        def from_pilots(pilots: Array) -> Array:
            modes = jnp.einsum("pmk,mkn->mnp", pilots, basis.conj(), precision="highest")
            return self._to_subcarriers(_side_by_side(scale(modes, weights).sum(-1)))

        return map_in_tiles(from_pilots, observed, observed.ndim - 3)

    @explains_memory
    def sample(self, key: Array, shape: int | tuple[int, ...] = (), slot: Any = None) -> Draw:
        """Draw independent estimates, each with its true channel.

        Args:
            key: a JAX random key.
            shape: the batch axes, or the number of draws.
            slot: if pilots do not come in every slot, the slot number that sets their ages. By
                default it is random.

        Returns:
            A `Draw` of shape `[*shape, M, K]`.
        """
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        for size in shape:
            check_count("shape", size, least=0)
        return self._sample(key, shape, slot)

    @functools.partial(jax.jit, static_argnums=2)
    def _sample(self, key: Array, shape: tuple[int, ...], slot: Any) -> Draw:
        power = self._arrays.power
        if slot is None and self._period > 1:
            slot = jax.random.randint(jax.random.fold_in(key, 1), shape, 0, self._period)
        age, phase = self._ages(slot), self._random_phase(jax.random.fold_in(key, 2), shape)
        users, modes = power.shape
        own = (2, users, 2 * modes)
        held = math.prod(shape) * users * (12 * modes + 12 * self.subcarriers)
        if not draws_in_tiles(key, held, power.dtype):
            return self._from_normals(normal_parts(key, shape + own, power.dtype), age, phase)
        return map_in_tiles(
            lambda one: self._from_normals(normal_run(key, one[0], own, power.dtype), *one[1:]),
            (run_numbers(shape), with_rank(age, len(shape) + 1), phase),
            len(shape),
        )

    def _from_normals(self, normals: Array, age: Array | None, phase: Array | None) -> Draw:
        """h = ĥ + ê (equation 10), from the `normals` `[..., 2, M, 2N]` of the modes of ĥ and ê."""
        power, error = aligned(self._arrays.power, _at_age(self._arrays.predictor.error, age))
        deviation = jnp.tile(jnp.sqrt(jnp.stack([jnp.maximum(power - error, 0), error], -3)), 2)
        parts = normals * with_rank(deviation, normals.ndim)
        h_hat, h_error = jnp.moveaxis(self._to_subcarriers(parts), -3, 0)
        h_hat = self._with_fixed(h_hat, phase)
        return self._draw(h_hat, h_hat + h_error, age)

    @jax.jit
    def init(self, key: Array) -> Any:
        """Start a channel that fades in time, with a full history of pilots.

        Args:
            key: a JAX random key.

        Returns:
            The state that `step` takes.
        """
        arrays = self._arrays
        _, period, modes, history = arrays.predictor.filter.shape
        fading = Fading.start(key, arrays.doppler, modes, arrays.slot, arrays.delay)
        empty = _State(
            fading,
            jnp.stack([0 * fading.now()] * history, -1),  # plain zeros would lack the key's mesh
            jnp.asarray(period - 1, jnp.int32),
            self._random_phase(jax.random.fold_in(key, 2**31 - 1), ()),
        )
        return repeat(
            lambda i, state: self._advance(jax.random.fold_in(key, i + 2), state),
            empty,
            history * period,
        )

    @jax.jit
    def step(self, key: Array, state: Any) -> tuple[Any, Draw]:
        """Advance by one slot, receive any pilot that is due, and predict the channel.

        Args:
            key: a JAX random key.
            state: from `init`, or from the last step.

        Returns:
            The next state, and this slot's `Draw` of shape `[M, K]`.
        """
        state = self._advance(key, state)
        age = self._ages(state.slot)
        estimate = scale(state.pilots, _at_age(self._arrays.predictor.filter, age)).sum(-1)
        truth = scale(state.fading.now(), jnp.sqrt(self._arrays.power))
        gains = self._to_subcarriers(_side_by_side(jnp.stack([estimate, truth])))
        h_hat, h = (self._with_fixed(x, state.fixed_phase) for x in gains)
        return state, self._draw(h_hat, h, age)

    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Do a `step`, but return an `Observation`, with the whole forecast and the newest pilot.

        The pilot has only that part of its noise which lies in the channel's eigenmodes.

        Args:
            key, state: as in `step`.
        """
        state, draw = self.step(key, state)
        arrays, age, phase = self._arrays, self._ages(state.slot), state.fixed_phase
        if phase is not None:
            symbols = arrays.delay + (0 if age is None else arrays.slot * age.astype(phase.dtype))
            phase -= _FIXED_DOPPLER * arrays.doppler * symbols
        pilot = self._with_fixed(self._to_subcarriers(_side_by_side(state.pilots[..., 0])), phase)
        error = _at_age(arrays.predictor.error, age)
        known = (draw.h_hat, jnp.asarray(arrays.basis), error, jnp.asarray(self.noise_power))
        last_pilot = squared(pilot) / self.noise_power
        return state, lazy_observation(Partial(_forecast, *known), draw, last_pilot)

    @explains_memory
    def sample_path(self, key: Array, slots: int) -> Draw:
        """Draw a channel that fades in time, with its prediction in each slot.

        Args:
            key: a JAX random key.
            slots: the length of the path.

        Returns:
            A `Draw` of shape `[slots, M, K]`.
        """
        check_count("slots", slots)
        return sample_path(self, key, slots)

    def _advance(self, key: Array, state: _State) -> _State:
        arrays = self._arrays
        fading, slot = state.fading.advance(), (state.slot + 1) % self._period
        pilots = self._with_due_pilots(key, fading, slot, state.pilots)
        phase = state.fixed_phase
        if phase is not None:
            phase = (phase + _FIXED_DOPPLER * arrays.doppler * arrays.slot) % (2 * np.pi)
        return _State(fading, pilots, slot, phase)

    def _with_due_pilots(self, key: Array, fading: Fading, slot: Array, pilots: Array) -> Array:
        """The users take turns in order, so those that are due lie in one short slice."""
        arrays, (users, modes, _) = self._arrays, pilots.shape
        count = -(-users // self._period)
        first = jnp.minimum(-(-slot * users // self._period), users - count)
        due = first + jnp.arange(count, dtype=jnp.int32)
        power, pilot_noise, older = (
            jax.lax.dynamic_slice_in_dim(x, first, count)
            for x in (arrays.power, arrays.pilot_noise, pilots)
        )
        normals = normal_rows(key, (2 * users, modes), jnp.append(due, due + users), power.dtype)
        noise = scale(jax.lax.complex(*jnp.split(normals, 2)), jnp.sqrt(pilot_noise)[:, None])
        pilot = scale(fading.at_pilot(first, count), jnp.sqrt(power)) + noise
        newer = jnp.concatenate([pilot[..., None], older[..., :-1]], -1)
        newer = jnp.where((due * self._period // users == slot)[:, None, None], newer, older)
        return jax.lax.dynamic_update_slice_in_dim(pilots, newer, first, 0)

    def _random_phase(self, key: Array, shape: tuple[int, ...]) -> Array | None:
        if self._arrays.fixed is None:
            return None
        return jax.random.uniform(key, (*shape, self.users), self._arrays.power.dtype, 0, 2 * np.pi)

    def _with_fixed(self, gains: Array, phase: Array | None) -> Array:
        """The predictor is taken to know the line of sight, of which only the phase changes."""
        if phase is None:
            return gains
        return gains + with_rank(self._arrays.fixed, gains.ndim) * phasor(phase)[..., None]

    def _to_subcarriers(self, parts: Array) -> Array:
        """Turn `_side_by_side` modes into gains by real products, which are faster on a CPU."""
        basis = jnp.asarray(self._arrays.basis).conj()
        rows = jnp.concatenate([_side_by_side(x) for x in (basis, 1j * basis)], 1)
        both = jnp.einsum("...mn,mkn->...mk", parts, rows, precision="highest")
        return jax.lax.complex(*jnp.split(both, 2, -1))

    def _draw(self, h_hat: Array, h: Array, age: Array | None) -> Draw:
        cnr, true_cnr = (squared(x) / with_rank(self.noise_power, x.ndim) for x in (h_hat, h))
        error = jnp.divide(*aligned(_at_age(self._arrays.error_variance, age), self.noise_power))
        return Draw(CSI(cnr, error), true_cnr, h_hat, h)

    def __repr__(self) -> str:
        return f"<Channel of {self.users} users on {self.subcarriers} subcarriers>"
