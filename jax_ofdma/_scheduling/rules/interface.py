"""What a rule is, what it decides, and what it hears afterwards."""

import dataclasses
from typing import Any, Protocol

import jax
from jax import Array

from .view import SlotView


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decision:
    """What a rule sends in one slot; a pytree.

    Attributes:
        user: `[K]` the owner of each PRB, or -1. A group has at most one owner.
        mcs: `[M]` the MCS of each new block, or -1 for none. A real number is rounded.
        bler: `[M]` the chance of a loss that the rule expects, which reports then show.
        goodput: `[M]` the bits that it expects to arrive in the end, which count towards
            `SlotState.average_rate`. By default they follow from `bler`, or are all that it sends.
        notes: any pytree of arrays, which comes back in the blocks' `Feedback`.
        weights: `[M]` those that the rule used, if not the policy's. They get gradients.
        status: a `Status` code. With any but 0, nothing is sent and the rule's state is kept.
        precoder: with several antennas, `[M, K, A]` as in `ArrayGrant`, for at most A users on a
            PRB. `user` is then not read, and may be None.
    """

    user: Any
    mcs: Array
    bler: Array | None = None
    goodput: Array | None = None
    notes: Any = None
    weights: Array | None = None
    status: Any = 0
    precoder: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feedback:
    """The fate of the blocks of one slot, `ack_delay` slots before the next decision; a pytree.

    Attributes:
        ack, nack: `[M]` True where a new block was decoded, and where it was lost.
        retransmission_ack, retransmission_nack: `[M]` the same for a block that was sent again.
        mcs: `[M]` the blocks' MCSs, or -1.
        notes: those of the `Decision`. They are zeros until the first feedback has come.
    """

    ack: Array
    nack: Array
    retransmission_ack: Array
    retransmission_nack: Array
    mcs: Array
    notes: Any


class Rule(Protocol):
    """A pytree, such as a NamedTuple of parameters, with these three pure methods.

    A rule need not inherit from this class.
    """

    def init(self, slot: SlotView) -> Any:
        """Return the first state, which is any pytree of arrays.

        Args:
            slot: the first slot.
        """

    def decide(self, state: Any, slot: SlotView) -> tuple[Any, Decision]:
        """Return the next state, and what is sent in this slot.

        Args:
            state, slot: the state, and the coming slot.
        """

    def learn(self, state: Any, feedback: Feedback) -> Any:
        """Return the next state. It is called once a slot, after `decide`.

        Args:
            state, feedback: the state, and what has been heard.
        """


def check_rule(rule: Any) -> None:
    """Raise unless `rule` is a `Rule`."""
    if isinstance(rule, type):
        raise ValueError(f"a rule must be an instance: write {rule.__name__}()")
    name = type(rule).__name__
    for method in ("init", "decide", "learn"):
        if not callable(getattr(rule, method, None)):
            raise ValueError(f"a rule needs `init`, `decide` and `learn`: {name} has no `{method}`")
    if jax.tree_util.all_leaves([rule]):
        raise ValueError(
            f"a rule must be a pytree: make {name} a NamedTuple, or register it with "
            "jax.tree_util.register_dataclass"
        )
