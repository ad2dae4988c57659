"""What a rule is, what it decides, and what it hears afterwards."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .view import SlotView

POWER_ROUNDING = 1.001  # a power may exceed its limit by this factor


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
        retransmission_credit: `[M]` the bits that count towards `SlotState.average_rate` where a
            lost block is sent again; by default none.
        scores: `[M, K]` those that `SlotView.owners` was given. They get gradients, as if each
            group were shared by the softmax of its scores over the cell's `temperature`.
        mcs_scores: `[M, MCS]` those that `mcs` is the highest of. They get gradients, as if the MCS
            were drawn by their softmax. A real `mcs` gets gradients without them.
        power: with one antenna, `[K]` the power of each PRB, in place of `SlotView.power`. Its sum
            over the PRBs that have an owner must keep to the budget.
    """

    user: Any
    mcs: Array
    bler: Array | None = None
    goodput: Array | None = None
    notes: Any = None
    weights: Array | None = None
    status: Any = 0
    precoder: Any = None
    retransmission_credit: Array | None = None
    scores: Array | None = None
    mcs_scores: Array | None = None
    power: Array | None = None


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


def check_shape(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Raise unless a `Decision`'s field of that `name` is an array of this `shape`."""
    if (found := getattr(value, "shape", value)) is value or found != shape:
        raise ValueError(f"a Decision's {name} must be an array of shape {shape}, not {found}")


def check_state(method: str, state: Any, first: Any) -> None:
    """Raise unless the `state` that a rule's `method` returned is like its `first`."""
    found, wanted = (jax.tree.map(jnp.shape, x) for x in (state, first))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise ValueError(
            f"a rule's {method} must return a state with the shapes {wanted} that init gave it, "
            f"not {found}"
        )


def is_network_rule(rule: Any) -> bool:
    """Whether `rule` is meant to plan for all cells, and not to decide for one."""
    return hasattr(rule, "plan") and not hasattr(rule, "decide")


def check_rule(rule: Any) -> None:
    """Raise unless `rule` is a `Rule` or a `NetworkRule`."""
    if isinstance(rule, type):
        raise ValueError(f"a rule must be an instance: write {rule.__name__}()")
    name = type(rule).__name__
    for method in ("init", "plan") if is_network_rule(rule) else ("init", "decide", "learn"):
        if not callable(getattr(rule, method, None)):
            raise ValueError(
                "a rule needs `init`, `decide` and `learn`, or for a network `init` and `plan`: "
                f"{name} has no `{method}`"
            )
    if jax.tree_util.all_leaves([rule]):
        raise ValueError(
            f"a rule must be a pytree: make {name} a NamedTuple, or register it with "
            "jax.tree_util.register_dataclass"
        )
