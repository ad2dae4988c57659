"""The traffic of a whole cell, whose classes may differ in it or have full buffers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .classes import UserClass
from .queues import admitted_bits


class Sources(NamedTuple):
    """At least one of the `classes` has traffic. Arrays are `[M]`."""

    classes: tuple[UserClass, ...]

    def _keys(self, key: Array) -> list[Array]:
        """One for each class. A cell without classes draws from `key` itself."""
        count = len(self.classes)
        return [key] if count == 1 else [jax.random.fold_in(key, i) for i in range(count)]

    @property
    def is_full(self) -> np.ndarray:
        """Whose buffer is always full."""
        return np.concatenate([np.full(x.users, x.traffic is None) for x in self.classes])

    @property
    def deadlines(self) -> np.ndarray:
        """In slots, and infinite for none."""
        each = [(x.traffic and x.traffic.deadline_slots) or np.inf for x in self.classes]
        return np.repeat(np.array(each, float), [x.users for x in self.classes])

    @property
    def all_have_deadlines(self) -> bool:
        """Whether every user with traffic has one."""
        return bool((np.isfinite(self.deadlines) | self.is_full).all())

    def ages(self, without_deadline: int) -> int:
        """The ages that a queue tells apart."""
        longest = int(np.max(self.deadlines, where=np.isfinite(self.deadlines), initial=0))
        return longest if self.all_have_deadlines else max(longest + 1, without_deadline)

    def init(self, key: Array) -> Array:
        """Whether each source is on."""
        return jnp.concatenate(
            [
                jnp.zeros(x.users, bool) if x.traffic is None else x.traffic.init(own, x.users)
                for x, own in zip(self.classes, self._keys(key), strict=True)
            ]
        )

    def step(self, key: Array, is_on: Array, undelivered: Array) -> tuple[Array, Array, Array]:
        """Whether each source is on now, the bits that arrive, and those that find room."""
        found, first = [], 0
        for each, own in zip(self.classes, self._keys(key), strict=True):
            on, waiting = (x[first : first + each.users] for x in (is_on, undelivered))
            arrived = admitted = jnp.zeros_like(waiting)
            if each.traffic is not None:
                on, arrived = each.traffic.step(own, on)
                arrived = arrived.astype(waiting.dtype)
                admitted = admitted_bits(arrived, waiting, each.traffic)
            found.append((on, arrived, admitted))
            first += each.users
        is_on, arrived, admitted = map(jnp.concatenate, zip(*found, strict=True))
        return is_on, arrived, admitted
