"""A baseline after SALAD (Wiesmayr et al., arXiv 2510.05784), which learns from ACKs alone."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._adaptation.margins import gaussian_tail
from . import offsets
from .grouping import Grouping
from .interface import Decision, Feedback
from .view import SlotView

# These follow the idea of the publication. Studies tune only `target` and `step_db`.
_WINDOW = 15  # the blocks over which losses are compared with those expected
# A probe is sent with this chance and BLER, while the surplus exceeds this many deviations.
_PROBING_SCORE, _PROBING_CHANCE, _PROBING_BLER = 1.0, 0.15, 0.99
_TARGET_STEP = 0.01  # the present target moves by this times (target − lost) after each block
_TARGETS = 1e-3, 0.97  # the least and the most


class _State(NamedTuple):
    """`[M]` each."""

    offset_db: Array
    target: Array
    surplus: Array  # Σ (expected BLER − lost) over the window
    variance: Array  # of the surplus


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["target", "step_db", "grouping"],
    meta_fields=["knows"],
)
@dataclasses.dataclass(frozen=True)
class SALAD:
    """A baseline like `OLLA` that learns faster, written from the idea of SALAD; a pytree.

    A block moves the offset by how much its fate differs from the BLER that was expected, over the
    width of the BLER's curve. When the last 15 blocks or so went too well, it now and then sends
    one that should fail. Its target of the moment is steered so that the mean BLER meets `target`.

    Attributes:
        target, knows, grouping: as in `OLLA`.
        step_db: what a wholly unexpected loss adds to the offset, on a curve 0.25 dB wide.
    """

    target: Any = 0.1
    step_db: Any = 0.5
    knows: str = "pilot"
    grouping: Grouping | None = None

    def init(self, slot: SlotView) -> Any:
        """Return the first state.

        Args:
            slot: the first slot.
        """
        zeros = offsets.first_offsets(self, slot)
        return _State(zeros, zeros + jnp.asarray(self.target, zeros.dtype), zeros, zeros)

    def _check_settings(self) -> None:
        offsets.check_settings(self)

    def decide(self, state: Any, slot: SlotView) -> tuple[Any, Decision]:
        """Return the state as it is, and this slot's blocks.

        Args:
            state, slot: the state, and the coming slot.
        """
        went_too_well = state.surplus > _PROBING_SCORE * jnp.sqrt(state.variance + 1e-6)
        probes = went_too_well & jax.random.bernoulli(slot.key, _PROBING_CHANCE, state.target.shape)
        target = jnp.where(probes, _PROBING_BLER, state.target)
        return state, offsets.decide(slot, self.knows, state.offset_db, target, self.grouping)

    def learn(self, state: Any, feedback: Feedback) -> Any:
        """Return the state after a slot's feedback.

        Args:
            state, feedback: the state, and what has been heard.
        """
        notes, dtype = feedback.notes, state.target.dtype
        target, step = (jnp.asarray(x, dtype) for x in (self.target, self.step_db))
        is_heard, lost = feedback.ack | feedback.nack, feedback.nack.astype(dtype)
        width_db = jnp.where(is_heard, notes.deviation_db, 1)
        expected = gaussian_tail((notes.margin_db - state.offset_db) / width_db)
        heard = _State(
            offsets.moved(state.offset_db, step * (lost - expected) * 0.25 / width_db, notes),
            jnp.clip(state.target + _TARGET_STEP * (target - lost), *_TARGETS),
            (1 - 1 / _WINDOW) * state.surplus + expected - lost,
            (1 - 1 / _WINDOW) ** 2 * state.variance + expected * (1 - expected),
        )
        return jax.tree.map(lambda new, old: jnp.where(is_heard, new, old), heard, state)
