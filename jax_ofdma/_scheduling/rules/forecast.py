"""Our rule: decide from the forecast and its error, as ACKs have corrected them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._adaptation.choice import Adaptation, Choice, Terms
from ..._allocation.coded.refusals import without_refused
from ..._allocation.status import Status, first_fault
from ..._support.checks import check_option, check_setting
from ..._xla.reductions import count_true
from . import proposals
from .beam_proposal import on_beams
from .grouping import check_max_layers
from .interface import Decision, Feedback
from .view import SlotView, held_prbs

METHODS = {"full": proposals.searched, "quick": proposals.ranked}
_EFFICIENCY_STEP, _EFFICIENCY_STEP_IF_REFUSED = 0.1, 0.5
_EFFICIENCIES = 1e-9, 4.0


class _State(NamedTuple):
    adaptation: Adaptation
    # [M] the bits that a user's PRBs deliver, over those that won them. It tells the choice of
    # owners what only the choice of MCS sees: scatter, bursts and retransmissions.
    efficiency: Array


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["bler", "target", "max_layers"],
    meta_fields=["method"],
)
@dataclasses.dataclass(frozen=True)
class ForecastRule:
    """The default rule of a `CodedScheduler`; a pytree. It needs no tuning.

    It sends the blocks whose weighted bits are most likely to arrive, given the forecast and its
    error. From ACKs it learns how far off each user's forecast is, how widely the link scatters,
    and whether it has bursts of interference. With HARQ, it charges a block for the PRBs that its
    retransmissions are expected to take.

    Attributes:
        bler: a cap on the BLER of each first transmission, as one number or `[M]`.
        target: a limit on each user's mean BLER of first transmissions, as one number or `[M]`.
        method: "full" searches for owners as `allocate_coded` does, and finds BLERs from draws.
            "quick" gives each group to its best weighted rate, and finds BLERs from a formula.
            With incremental redundancy and no limit on the BLER, "full" chooses owners as "quick"
            does, which delivers more. Several antennas have only the method of `allocate_mimo`.
        max_layers: with several antennas, the most users on one PRB.
    """

    bler: Any = None
    target: Any = None
    method: str = "full"
    max_layers: Any = None

    def init(self, slot: SlotView) -> Any:
        """Return the first state, in which the forecast is trusted.

        Args:
            slot: the first slot.
        """
        check_option("method", self.method, tuple(METHODS))
        check_max_layers(self.max_layers)
        users, dtype = len(slot.weights), slot.weights.dtype
        for name in ("bler", "target"):
            if (value := getattr(self, name)) is not None:
                check_setting(name, value, users, least=1e-9, most=1)
        return _State(Adaptation.start(users, dtype), jnp.ones(users, dtype))

    @jax.jit
    def decide(self, state: Any, slot: SlotView) -> tuple[Any, Decision]:
        """Return the next state, and this slot's blocks.

        Args:
            state, slot: the state, and the coming slot.
        """
        terms, users = self._terms(slot), len(slot.weights)
        correction, propose = state.adaptation.correction(terms), self._proposer(slot)

        def attempt(takes_part: Array) -> tuple[tuple[Any, Decision], Array]:
            weights = jnp.where(takes_part, slot.weights, 0)
            offer = propose(slot, correction, weights, state.efficiency, terms.cap)
            prbs = count_true(held_prbs(offer.user, users))
            is_offered = (prbs > 0) & (weights > 0)
            size = jnp.where(is_offered[:, None], slot.block_sizes(offer.user), 0)
            adaptation, choice = state.adaptation.choose(
                terms, offer.margins, size, prbs, offer.later
            )
            efficiency = _updated(state.efficiency, is_offered, choice, offer)
            status, excess = offer.status, jnp.zeros_like(weights)
            if terms.cap is not None:
                is_bad = ~((terms.cap > 0) & (terms.cap <= 1))
                status = first_fault({Status.BAD_LIMIT: is_bad}, otherwise=status)
                is_refused = is_offered & (choice.mcs < 0)
                excess = jnp.where(is_refused, choice.least_bler / terms.cap, 0)
            decision = Decision(
                offer.user,
                choice.mcs,
                choice.bler,
                choice.goodput,
                choice.prediction,
                None,
                status,
                offer.precoder,
            )
            return (_State(adaptation, efficiency), decision), excess

        if terms.cap is None:
            return attempt(jnp.ones(users, bool))[0]
        return without_refused(attempt, users)

    def learn(self, state: Any, feedback: Feedback) -> Any:
        """Return the state after a slot's feedback.

        Args:
            state, feedback: the state, and what has been heard.
        """
        adaptation = state.adaptation.learn(feedback.ack, feedback.nack, feedback.notes)
        return state._replace(adaptation=adaptation)

    def _proposer(self, slot: SlotView) -> Callable[..., proposals.Proposal]:
        if slot.has_array:
            return functools.partial(on_beams, self.max_layers)
        # The search counts only first transmissions. Where their information is kept and may be
        # added to freely, a PRB is worth its mean rate.
        adds_up = slot.harq.transmissions > 1 and slot.harq.combining == "incremental"
        if self.method == "full" and adds_up and self.bler is None and self.target is None:
            return functools.partial(proposals.ranked, with_draws=True)
        return METHODS[self.method]

    def _terms(self, slot: SlotView) -> Terms:
        cap, target = (
            None if x is None else jnp.asarray(x, slot.weights.dtype) + jnp.zeros_like(slot.weights)
            for x in (self.bler, self.target)
        )
        harq = slot.harq
        return Terms(slot.ack_delay, harq.transmissions, harq.combining, slot.waiting, cap, target)


def _updated(
    efficiency: Array, is_offered: Array, choice: Choice, offer: proposals.Proposal
) -> Array:
    latest = jnp.minimum(choice.capacity / jnp.maximum(offer.expected, 1e-3), _EFFICIENCIES[1])
    step = jnp.where(choice.mcs < 0, _EFFICIENCY_STEP_IF_REFUSED, _EFFICIENCY_STEP)
    # A faint beam says little of its user. Less weight would make it yet fainter, without end.
    step = step.astype(latest.dtype) * offer.power_share
    efficiency += jnp.where(is_offered, step * (latest - efficiency), 0)
    return jnp.clip(efficiency, *_EFFICIENCIES)
