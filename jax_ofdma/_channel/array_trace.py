"""The channel of an array over time, beside what was known of it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .array_forecast import ArrayForecast, as_array_gains
from .observation import Observation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArrayTrace:
    """A `Trace` of several antennas; a pytree. A scheduler replays it, and at its end starts over.

    Attributes:
        forecast: `[slots, M, K, A]` what the base station knew, as an `ArrayForecast`.
        h: `[slots, M, K, A]` the true complex gains.
        last_pilot: `[slots, M, K, A]` the newest raw pilot, or None. Baselines that have no
            forecast use it.
    """

    forecast: ArrayForecast
    h: Any
    last_pilot: Any = None

    def init(self, key: Array) -> Array:
        """Return the first slot's index, which is the state that `step` takes.

        Args:
            key: not used; it is taken so that a trace can stand in for an `ArrayChannel`.
        """
        if not isinstance(self.forecast, ArrayForecast):
            raise ValueError(
                f"forecast must be an ArrayForecast, not {type(self.forecast).__name__}"
            )
        given = (self.forecast.h_hat, self.h, self.last_pilot)
        shapes = [jnp.shape(x) for x in given if x is not None]
        if len(set(shapes)) > 1 or len(shapes[0]) != 4 or not shapes[0][0]:
            raise ValueError(f"a trace's arrays must all be [slots, M, K, A], not {shapes}")
        return jnp.zeros((), jnp.int32)

    def step(self, key: Array, state: Array) -> tuple[Array, "ArrayTrace"]:
        """Replay one slot.

        Args:
            key: not used.
            state: the slot's index.

        Returns:
            The next slot's index, and this slot as an `ArrayTrace` of shape `[M, K, A]`.
        """
        dtype = self.forecast.noise_power.dtype
        h, pilot = (
            None if x is None else as_array_gains(name, x, dtype)[state]
            for name, x in (("h", self.h), ("last_pilot", self.last_pilot))
        )
        return (state + 1) % len(self.h), ArrayTrace(self.forecast[state], h, pilot)

    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Do a `step`, but return an `Observation`.

        Args:
            key, state: as in `step`.
        """
        state, slot = self.step(key, state)
        return state, Observation(slot.forecast, slot.h, slot.last_pilot)
