"""Bursty arrivals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import check_finite, check_per_user, is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traffic:
    """Bursty arrivals of bits; a pytree.

    Each user's source is on or off, for geometrically distributed lengths of time. Each attribute
    is one number, or `[M]`.

    Attributes:
        mean_rate: the bits per slot, averaged over the time on and off.
        activity: the fraction of the time that a source is on; 1 gives steady arrivals.
        burst_slots: the mean length of a burst, at least 1.
    """

    mean_rate: Any
    activity: Any = 0.25
    burst_slots: Any = 5.0

    def init(self, key: Array, users: int) -> Array:
        """Draw `[M]` whether each source is on, from the steady state.

        Args:
            key: a JAX random key.
            users: M, the number of sources.
        """
        for name, least, most in (
            ("mean_rate", 0, np.inf),
            ("activity", 1e-9, 1),
            ("burst_slots", 1, np.inf),
        ):
            value = getattr(self, name)
            if not is_traced(value):
                check_finite(name, value, least=least, most=most)
            check_per_user(name, jnp.asarray(value).shape, users)
        return jax.random.uniform(key, (users,), jnp.float32) < jnp.asarray(
            self.activity, jnp.float32
        )

    def step(self, key: Array, is_on: Array) -> tuple[Array, Array]:
        """Advance the sources by one slot.

        Args:
            key: a JAX random key.
            is_on: `[M]` whether each source was on in the last slot.

        Returns:
            `[M]` whether each is on now, and `[M]` the bits that arrive.
        """
        rate, activity, length = (
            jnp.asarray(x, float) for x in (self.mean_rate, self.activity, self.burst_slots)
        )
        # A pause lasts at least a slot, so at high activity the bursts get longer instead.
        stop = jnp.minimum(1 / length, (1 - activity) / activity)
        chance = jax.random.uniform(key, is_on.shape, rate.dtype)
        is_on = jnp.where(is_on, chance >= stop, chance * (1 - activity) <= stop * activity)
        return is_on, jnp.where(is_on, rate / activity, 0)
