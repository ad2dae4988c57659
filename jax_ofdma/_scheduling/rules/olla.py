"""Outer-loop link adaptation (OLLA), the usual way to cope with stale channel knowledge."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from . import offsets
from .grouping import Grouping
from .interface import Decision, Feedback
from .view import SlotView


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["target", "step_db", "grouping"],
    meta_fields=["knows"],
)
@dataclasses.dataclass(frozen=True)
class OLLA:
    """Outer-loop link adaptation, the usual rule and our baseline; a pytree.

    It trusts an SNR less an offset for each user. Each group goes to the user with the best
    weighted rate on it, and each user gets the largest block whose BLER would be at most `target`.
    Lost blocks raise the offset and decoded ones lower it, until the real BLER meets the target.
    The offset rests while it cannot change the MCS.

    Attributes:
        target: the BLER of first transmissions to aim at, as one number or `[M]`.
        step_db: what a lost block adds to the offset. A decoded one takes off target/(1 − target)
            times as much.
        knows: the power gain that it trusts. "pilot" is that of the last pilot, "estimate" is the
            forecast's |ĥ|², and "mean" is that plus the error variance.
        grouping: with several antennas, how users share a PRB; by default `Grouping()`.
    """

    target: Any = 0.1
    step_db: Any = 1.0
    knows: str = "pilot"
    grouping: Grouping | None = None

    def init(self, slot: SlotView) -> Array:
        """Return the offsets `[M]`, in dB.

        Args:
            slot: the first slot.
        """
        return offsets.first_offsets(self, slot)

    def _check_settings(self) -> None:
        offsets.check_settings(self)

    def decide(self, offset_db: Array, slot: SlotView) -> tuple[Array, Decision]:
        """Return the offsets as they are, and this slot's blocks.

        Args:
            offset_db, slot: the state, and the coming slot.
        """
        return offset_db, offsets.decide(slot, self.knows, offset_db, self.target, self.grouping)

    def learn(self, offset_db: Array, feedback: Feedback) -> Array:
        """Return the offsets after a slot's feedback.

        Args:
            offset_db, feedback: the state, and what has been heard.
        """
        return offsets.stepped(self, offset_db, feedback)
