"""The methods that the uncoded and the coded scheduler share."""

import abc
from typing import Any

from jax import Array

from .loop import Loop
from .measurements import Measurements
from .runs import follow_policy
from .slots import Policy, SlotInfo, SlotState


class BaseScheduler(abc.ABC):
    """A scheduler is its settings, and the `Loop` that it builds from them."""

    @abc.abstractmethod
    def _loop(self) -> Loop: ...

    def init(self, key: Array) -> SlotState:
        """Return the first `SlotState`, with empty queues and the first slot's channel.

        Args:
            key: a JAX random key.
        """
        return self._loop().init(key)

    def step(self, key: Array, state: SlotState, weights: Any) -> tuple[SlotState, SlotInfo]:
        """Serve one slot.

        Args:
            key: a JAX random key.
            state: the present `SlotState`.
            weights: `[M]` the users' weights in this slot. Users with empty queues get nothing.
                A coded cell also takes scores `[M, K]`.

        Returns:
            The next `SlotState`, and a `SlotInfo`.
        """
        return self._loop().step(key, state, weights)[:2]

    def measure(
        self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0, delay_slots: int = 256
    ) -> Measurements:
        """Do the same as `run`, and also measure drops, retransmissions and the tail of the delay.

        Args:
            key, policy, slots: as in `run`.
            warm_up: the number of slots before those, which are not counted.
            delay_slots: for traffic without a deadline, delays are told apart up to this length.

        Returns:
            `Measurements`.
        """
        return follow_policy(self, key, policy, slots, warm_up, delay_slots)
