"""Rayleigh channels of M users, predicted from pilots, and the two ways to sample them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.complexes import normal_parts, scale
from .._numerics.loops import repeat
from .._support.checks import as_complex, as_numbers, check_count, check_finite
from .csi import CSI
from .fading import Fading
from .forecast import Forecast
from .ofdm import Numerology, Pilots, Profile, resolve_profile
from .predictor import Modes, design_predictor


class Draw(NamedTuple):
    """What the base station knows, beside the truth.

    Attributes:
        csi: `[..., M, K]` the estimate.
        true_cnr: `[..., M, K]` |h|²/σ_w².
        h_hat, h: `[..., M, K]` complex gains, estimated and true, where they are known.
    """

    csi: CSI
    true_cnr: Array
    h_hat: Array | None = None
    h: Array | None = None


class _State(NamedTuple):
    fading: Fading
    pilots: Array  # [M, N, P] noisy modes, newest first


class _Arrays(NamedTuple):
    modes: Modes
    noise_power: Any  # [M]
    pilot_error: Any  # [M] σ_e²
    error_variance: Any  # [M, K]
    doppler: Any  # [M] radians per symbol
    slot: Any  # symbols
    delay: Any  # symbols


def _side_by_side(values: Array) -> Array:
    """Real parts, then imaginary parts, along the last axis."""
    return jnp.concatenate([values.real, values.imag], -1)


def _per_user(name: str, values: Any, users: int) -> list[Any]:
    if not isinstance(values, list):
        return [values] * users
    if len(values) != users or any(isinstance(entry, list) for entry in values):
        raise ValueError(
            f"{name} has {np.size(values)} entries for {users} users: give one, or one each"
        )
    return values


@jax.tree_util.register_pytree_node_class
class Channel:
    """M users' fading and its MMSE prediction, (2)-(10); a pytree. Build it outside `jit`.

    Gains have unit mean power and the noise power is 1/SNR, so a budget of K (`budget`) gives
    each user the stated SNR. The defaults are the paper's Table II.

    Args:
        users: M; by default the length of the per-user arguments, or else 2.
        snr_db, speed_kmh, profile: one value, or one per user. A profile is a `Profile` or a
            key of `PROFILES`.

    >>> draw = Channel(snr_db=[5, 10, 15]).sample(jax.random.key(0), 100)
    >>> draw.csi.cnr.shape
    (100, 3, 33)
    """

    _arrays: _Arrays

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
        given: dict[str, Any] = {
            "snr_db": check_finite("snr_db", snr_db, least=-200, most=200).tolist(),
            "speed_kmh": check_finite("speed_kmh", speed_kmh, least=0, most=1e9).tolist(),
            "profile": list(profile) if isinstance(profile, list | tuple) else profile,
        }
        if users is None:
            users = max((len(x) for x in given.values() if isinstance(x, list) and x), default=2)
        check_count("users", users)
        snr, speed, profiles = (_per_user(name, values, users) for name, values in given.items())
        profiles = [resolve_profile(entry) for entry in profiles]

        noise_power = 10 ** (-np.array(snr) / 10)
        pilot_error = noise_power * 10 ** (-pilots.boost_db / 10)
        doppler = 2 * np.pi * np.asarray(numerology.doppler_hz(np.array(speed)))
        doppler *= numerology.symbol_duration_s
        size = min(numerology.subcarriers, max(len(entry.delays_ns) for entry in profiles))
        each = [
            design_predictor(numerology, entry, pilots.ages, shift, error, size)
            for entry, shift, error in zip(profiles, doppler, pilot_error, strict=True)
        ]
        modes = Modes(*map(np.stack, zip(*each, strict=True)))
        error_variance = np.einsum("mkn,mn->mk", np.abs(modes.basis) ** 2, modes.error)
        timing = np.array(pilots.spacing, float), np.array(pilots.ages[0])
        arrays = _Arrays(modes, noise_power, pilot_error, error_variance, doppler, *timing)
        self._arrays = jax.tree.map(
            lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), arrays
        )

    @property
    def users(self) -> int:
        """M."""
        return self.error_variance.shape[-2]

    @property
    def subcarriers(self) -> int:
        """K."""
        return self.error_variance.shape[-1]

    @property
    def budget(self) -> float:
        """The total power at which the users have their stated SNR."""
        return float(self.subcarriers)

    @property
    def noise_power(self) -> Any:
        """`[M, 1]` σ_w²."""
        return self._arrays.noise_power[..., None]

    @property
    def pilot_noise(self) -> Any:
        """`[M, 1]` σ_e², the variance of a pilot's noise."""
        return self._arrays.pilot_error[..., None]

    @property
    def error_variance(self) -> Any:
        """`[M, K]` prediction error variance, the diagonal of (8)."""
        return self._arrays.error_variance

    def error_covariance(self) -> Array:
        """`[M, K, K]` covariance of the prediction error, (8)."""
        basis, _, _, error = map(jnp.asarray, self._arrays.modes)
        return jnp.einsum(
            "mkn,mjn->mkj", scale(basis, error[:, None]), basis.conj(), precision="highest"
        )

    def forecast(self, h_hat: Any) -> Forecast:
        """A draw's `h_hat` `[..., M, K]`, with the covariance of its error."""
        basis, _, _, error = map(jnp.asarray, self._arrays.modes)
        return Forecast(
            self._gains("h_hat", h_hat), scale(basis, jnp.sqrt(error)[:, None]), self.noise_power
        )

    def observe(self, key: Array, h: Any) -> Array:
        """Raw pilots `[..., M, K]` of the true gains `h`: each has this channel's pilot noise."""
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
        """(7): the conditional mean `[..., M, K]`, from pilots `[..., P, M, K]`, newest first."""
        basis, _, weights, _ = map(jnp.asarray, self._arrays.modes)
        observed = jnp.asarray(as_numbers("observed", observed), basis.dtype)
        expected = (weights.shape[-1], self.users, self.subcarriers)
        if observed.shape[-3:] != expected:
            raise ValueError(
                f"pilots must end in shape (P, M, K) = {expected}, not {observed.shape}"
            )
        modes = jnp.einsum("...pmk,mkn->...mnp", observed, basis.conj(), precision="highest")
        return self._to_subcarriers(_side_by_side(scale(modes, weights).sum(-1)))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Draw:
        """Independent draws `[*shape, M, K]` of an estimate and its true channel, by (10)."""
        shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        for size in shape:
            check_count("shape", size, least=0)
        return self._sample(key, shape)

    @functools.partial(jax.jit, static_argnums=2)
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Draw:
        _, power, _, error = self._arrays.modes
        spread = jnp.tile(jnp.sqrt(jnp.stack([jnp.maximum(power - error, 0), error])), 2)
        parts = normal_parts(key, (*shape, *spread.shape), power.dtype) * spread
        h_hat, h_error = jnp.moveaxis(self._to_subcarriers(parts), -3, 0)
        return self._draw(h_hat, h_hat + h_error)

    @jax.jit
    def init(self, key: Array) -> Any:
        """The state of a time-correlated run, with a full history of pilots."""
        arrays = self._arrays
        users, modes, history = arrays.modes.filter.shape
        fading = Fading.start(key, arrays.doppler, modes, arrays.slot, arrays.delay)
        empty = _State(fading, jnp.zeros((users, modes, history), arrays.modes.basis.dtype))
        return repeat(
            lambda i, state: self._advance(jax.random.fold_in(key, i + 2), state), empty, history
        )

    @jax.jit
    def step(self, key: Array, state: Any) -> tuple[Any, Draw]:
        """One slot later: receive a noisy, delayed pilot, and predict the channel from it."""
        state = self._advance(key, state)
        _, power, weights, _ = self._arrays.modes
        estimate = scale(state.pilots, weights).sum(-1)
        truth = scale(state.fading.now(), jnp.sqrt(power))
        return state, self._draw(
            *(self._to_subcarriers(_side_by_side(x)) for x in (estimate, truth))
        )

    def sample_path(self, key: Array, slots: int) -> Draw:
        """Time-correlated draws `[slots, M, K]`, one per pilot spacing."""
        check_count("slots", slots)
        return self._sample_path(key, slots)

    @functools.partial(jax.jit, static_argnums=2)
    def _sample_path(self, key: Array, slots: int) -> Draw:
        keys = jax.random.split(key, slots + 1)
        return jax.lax.scan(lambda state, key: self.step(key, state), self.init(keys[0]), keys[1:])[
            1
        ]

    def _advance(self, key: Array, state: _State) -> _State:
        power, pilot_error = self._arrays.modes.power, self._arrays.pilot_error
        fading = state.fading.advance()
        noise = scale(
            jax.lax.complex(*normal_parts(key, (2, *power.shape), power.dtype)),
            jnp.sqrt(pilot_error)[:, None],
        )
        pilot = scale(fading.at_pilot(), jnp.sqrt(power)) + noise
        return _State(fading, jnp.concatenate([pilot[..., None], state.pilots[..., :-1]], -1))

    def _to_subcarriers(self, parts: Array) -> Array:
        """Gains from `_side_by_side` modes: real products are several times faster on a CPU."""
        basis = jnp.asarray(self._arrays.modes.basis).conj()
        real, imaginary = (
            jnp.einsum("...mn,mkn->...mk", parts, _side_by_side(rows), precision="highest")
            for rows in (basis, 1j * basis)
        )
        return jax.lax.complex(real, imaginary)

    def _draw(self, h_hat: Array, h: Array) -> Draw:
        cnr, true_cnr = ((x.real**2 + x.imag**2) / self.noise_power for x in (h_hat, h))
        return Draw(CSI(cnr, self.error_variance / self.noise_power), true_cnr, h_hat, h)

    def __repr__(self) -> str:
        return f"<Channel of {self.users} users on {self.subcarriers} subcarriers>"

    def tree_flatten(self) -> tuple[tuple[_Arrays], None]:
        """Pytree protocol."""
        return (self._arrays,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Channel":
        """Pytree protocol."""
        channel = object.__new__(cls)
        (channel._arrays,) = leaves
        return channel
