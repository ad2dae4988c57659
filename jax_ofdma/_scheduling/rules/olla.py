"""Outer-loop link adaptation (OLLA), the usual way to cope with stale channel knowledge."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._support.checks import check_number, is_traced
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
        target: the BLER of first transmissions to aim at.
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
        offsets.check_settings(self, slot)
        if not is_traced(self.step_db):
            check_number("OLLA's step_db", self.step_db, least=0, most=20)
        return jnp.zeros_like(slot.weights)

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
        target, step = (jnp.asarray(x, offset_db.dtype) for x in (self.target, self.step_db))
        rise, fall = jnp.where(feedback.nack, step, 0), jnp.where(feedback.ack, step, 0)
        return offsets.moved(offset_db, rise - fall * target / (1 - target), feedback.notes)
