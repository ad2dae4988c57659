"""The public forecaster: a slot at a time, or a whole recording."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._channel.forecast import Forecast
from .._support.checks import (
    as_complex,
    as_mask,
    as_real,
    check_count,
    check_pair_axes,
    check_per_pair,
    check_positive,
)
from .._support.memory import explains_memory
from .._xla.loops import per_device
from .._xla.ranks import aligned, with_rank
from .._xla.tiling import map_in_tiles
from . import user
from .state import start


def _fill_masked_noise(noise: Array, mask: Any) -> Array:
    """Replace each impossible noise power on a masked tone by the largest valid one."""
    is_sound = (noise > 0) & (noise < jnp.inf)
    largest = jnp.where(is_sound, noise, 0).max()
    return jnp.where(jnp.logical_or(*aligned(mask, is_sound)), noise, largest)


def _checked(pilots: Any, noise_power: Any, pilot_noise: Any, mask: Any) -> tuple[Any, ...]:
    """Return the pilots, where they were seen, and the two noise powers, which may be None."""
    pilots = as_complex("pilots", pilots)
    check_pair_axes("pilots", pilots.shape)
    seen = jnp.isfinite(pilots)
    if mask is not None:
        mask = as_mask(mask, pilots.shape)
        seen &= with_rank(mask, seen.ndim)
    powers = []
    for name, value in (("noise_power", noise_power), ("pilot_noise", pilot_noise)):
        if value is not None:
            value = as_real(name, value, pilots.real.dtype)
            check_per_pair(name, value.shape, pilots.shape)
            if mask is not None and value.shape[-1:] == pilots.shape[-1:]:
                value = _fill_masked_noise(value, mask)
            check_positive(name, value, or_zero=name == "pilot_noise")
            value = with_rank(value, pilots.ndim)
        powers.append(value)
    return pilots, seen, *powers


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Forecaster:
    """Learns to forecast each user's channel, one slot at a time. `init` and `step` are pure.

    Attributes:
        horizon: the slots from the present one to the one that is forecast; 0 only removes noise.
        align: whether each pilot has a random phase and delay, as from a Wi-Fi card. They are
            removed, so only the magnitude of the forecast then has a meaning.
        modes: how many patterns of the channel over frequency to track. The rest of the channel is
            predicted tone by tone.
        history: the number of pilots from which a forecast is made.
    """

    horizon: int = 1
    align: bool = False
    modes: int = 12
    history: int = 16

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, least=0)
        check_count("modes", self.modes)
        check_count("history", self.history, least=2)
        if self.align not in (True, False):
            raise ValueError(f"align must be True or False, not {self.align!r}")

    def init(self, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Any:
        """Return the state before any pilot has come.

        Args:
            shape: `[..., M, K]`, the shape of one slot's pilots.
            dtype: a float or complex type, which sets the precision.
        """
        check_pair_axes("shape", tuple(shape))
        *users, subcarriers = shape
        one = start(
            subcarriers,
            min(self.modes, subcarriers),
            self.history,
            self.horizon,
            jnp.finfo(dtype).dtype,
        )
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*users, *leaf.shape)), one)

    @explains_memory
    def step(
        self,
        state: Any,
        pilots: Any,
        noise_power: Any,
        *,
        mask: Any = None,
        pilot_noise: Any = None,
    ) -> tuple[Any, Forecast]:
        """Learn from one slot's pilots, and forecast the slot that comes `horizon` later.

        Args:
            state: from `init`, or from the last step.
            pilots: `[..., M, K]` the complex gains as measured; NaN where there is no pilot.
            noise_power, mask, pilot_noise: as in `forecast_from_pilots`.

        Returns:
            The next state, and a `Forecast` of shape `[..., M, K]`.
        """
        pilots, *others = _checked(pilots, noise_power, pilot_noise, mask)
        if pilots.shape != state.unseen.shape:
            raise ValueError(
                f"pilots have shape {pilots.shape}, but the state is for {state.unseen.shape}"
            )
        return _step(self, state, pilots.astype(state.pilots.dtype), *others)


@functools.partial(jax.jit, static_argnums=0)
def _step(
    forecaster: Forecaster,
    state: Any,
    pilots: Array,
    seen: Array,
    noise_power: Any,
    pilot_noise: Any,
) -> tuple[Any, Forecast]:
    def advance(one: tuple[Any, ...]) -> tuple[Any, user.UserForecast]:
        state, pilot, seen, noise = one
        if noise is not None:
            noise = jnp.broadcast_to(noise, seen.shape)
            noise = jnp.where(seen.any(), noise.mean(where=seen), noise.mean())
            noise = noise.astype(pilot.real.dtype)
        return user.step(state, pilot, seen, noise, forecaster.horizon, forecaster.align)

    users = (state, pilots, seen, noise_power if pilot_noise is None else pilot_noise)
    with jax.default_matmul_precision("highest"):
        state, found = map_in_tiles(advance, users, pilots.ndim - 1)
    if noise_power is None:
        noise_power = jnp.where(found.known, found.pilot_noise[..., None], 1)
    return state, Forecast(found.h_hat, found.error_factor, noise_power, found.known)


@functools.partial(jax.jit, static_argnums=0)
def _scan(forecaster: Forecaster, *recordings: Any) -> Forecast:
    def follow(slots: tuple[Any, ...]) -> Forecast:
        slots = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, slots[0].shape), slots)
        start = per_device(forecaster.init(slots[0].shape[1:], slots[0].dtype))
        return lax.scan(lambda state, slot: _step(forecaster, state, *slot), start, slots)[1]

    return map_in_tiles(follow, recordings, recordings[0].ndim - 3)


@explains_memory
def forecast_from_pilots(
    pilots: Any,
    noise_power: Any,
    horizon: int = 1,
    align: bool = False,
    *,
    mask: Any = None,
    pilot_noise: Any = None,
    modes: int = Forecaster.modes,
    history: int = Forecaster.history,
) -> Forecast:
    """Forecast a channel from its noisy pilots alone.

    Args:
        pilots: `[..., T, M, K]` complex gains as measured in T slots: received over sent pilot.
            NaN marks a slot or a tone without a pilot.
        noise_power: per subcarrier, broadcast to `pilots`. None estimates each user's.
        horizon, align, modes, history: as in `Forecaster`.
        mask: broadcast to `pilots`; False also marks what has no pilot.
        pilot_noise: the variance of the pilots' noise, if they are not sent at unit power and
            it therefore differs from `noise_power`. 0 forecasts the later pilot with its noise.

    Returns:
        A forecast `[..., T, M, K]`. Entry t is for slot t + `horizon`, and uses pilots up to t.
        It masks the tones that were in none of a user's last `history` pilots.
    """
    forecaster = Forecaster(horizon, align, modes, history)
    pilots, *others = _checked(pilots, noise_power, pilot_noise, mask)
    if pilots.ndim < 3:
        raise ValueError(
            f"pilots must have shape [..., slots, users, subcarriers], not {pilots.shape}"
        )
    return _scan(forecaster, pilots, *others)
