"""Our rule: decide from the forecast and its error, as ACKs have corrected them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._adaptation.choice import Adaptation, Choice, Terms
from ..._adaptation.limits import lowest
from ..._allocation.coded.refusals import without_refused
from ..._allocation.status import Status, first_fault
from ..._support.checks import check_finite, check_option, check_setting, is_traced
from ..._xla.reductions import count_true
from ..ranges import BLER_LIMIT
from . import proposals
from .beam_proposal import on_beams
from .grouping import check_max_layers
from .interface import Decision, Feedback
from .view import SlotView, held_prbs

METHODS = {"full": proposals.searched, "quick": proposals.ranked}
# The step of the efficiency's running mean. A larger one follows a burst, but adds noise to the
# choice of owners. PRBs on which nothing can be sent are wholly wasted, so that step is larger.
_EFFICIENCY_STEP, _EFFICIENCY_STEP_IF_REFUSED = 0.1, 0.5
_EFFICIENCIES = 1e-9, 4.0  # the least and the most


class _State(NamedTuple):
    adaptation: Adaptation
    # [M] the running mean of Choice.capacity/Proposal.expected. Owners are chosen on a rough rate,
    # which knows nothing of scatter and retransmissions, and this factor corrects that rate.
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
        self._check_settings()
        users, dtype = len(slot.weights), slot.weights.dtype
        for name, value in self._limits().items():
            check_setting(name, value, users)
        return _State(Adaptation.start(users, dtype), jnp.ones(users, dtype))

    def _limits(self) -> dict[str, Any]:
        return {name: x for name in ("bler", "target") if (x := getattr(self, name)) is not None}

    def _check_settings(self) -> None:
        check_option("method", self.method, tuple(METHODS))
        check_max_layers(self.max_layers)
        for name, value in self._limits().items():
            if not is_traced(value):
                check_finite(name, value, least=BLER_LIMIT[0], most=BLER_LIMIT[1])

    @jax.jit
    def decide(self, state: Any, slot: SlotView) -> tuple[Any, Decision]:
        """Return the next state, and this slot's blocks.

        Args:
            state, slot: the state, and the coming slot.
        """
        terms, users = self._terms(slot), len(slot.weights)
        correction, propose = state.adaptation.correction(terms), self._proposer(slot)

        def attempt(takes_part: Array) -> tuple[tuple[Any, Decision], Array]:
            weights = jnp.where(takes_part & (state.adaptation.outage.pause == 0), slot.weights, 0)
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
                lax.stop_gradient(choice.prediction),
                None,
                status,
                offer.precoder,
                scores=slot.scores,
                # Under a cap, `attempt` runs in a loop that has no reverse mode.
                mcs_scores=choice.scores if terms.cap is None and not slot.has_array else None,
            )
            # ACKs have no gradient, so that of what is learned from them would be incomplete.
            return (lax.stop_gradient(_State(adaptation, efficiency)), decision), excess

        if terms.cap is None:
            return attempt(jnp.ones(users, bool))[0]
        state, decision = without_refused(lambda x: lax.stop_gradient(attempt(x)), users)
        return state, dataclasses.replace(decision, scores=slot.scores)

    def learn(self, state: Any, feedback: Feedback) -> Any:
        """Return the state after a slot's feedback.

        Args:
            state, feedback: the state, and what has been heard.
        """
        limit = lowest(*self._cap_and_target(state.efficiency))
        adaptation = state.adaptation.learn(limit, feedback.ack, feedback.nack, feedback.notes)
        is_decoded = feedback.ack | feedback.retransmission_ack
        outage = adaptation.outage.learn(is_decoded, feedback.mcs == 0)
        return state._replace(adaptation=adaptation._replace(outage=outage))

    def _proposer(self, slot: SlotView) -> Callable[..., proposals.Proposal]:
        if slot.has_array:
            return functools.partial(on_beams, self.max_layers)
        # The search values only first transmissions. With incremental redundancy and no limit on
        # the BLER, a lost block's information is kept, so the mean rate ranks the users better.
        adds_up = slot.harq.transmissions > 1 and slot.harq.combining == "incremental"
        is_ranked = slot.scores is not None or (adds_up and not self._limits())
        if self.method == "full" and is_ranked:
            return functools.partial(proposals.ranked, with_draws=True)
        return METHODS[self.method]

    def _cap_and_target(self, like: Array) -> list[Array | None]:
        return [
            None if x is None else jnp.asarray(x, like.dtype) + jnp.zeros_like(like)
            for x in (self.bler, self.target)
        ]

    def _terms(self, slot: SlotView) -> Terms:
        harq, limits = slot.harq, self._cap_and_target(slot.weights)
        bounds = lax.stop_gradient([slot.waiting, *limits])
        return Terms(slot.ack_delay, harq.transmissions, harq.combining, *bounds)


def _updated(
    efficiency: Array, is_offered: Array, choice: Choice, offer: proposals.Proposal
) -> Array:
    latest = jnp.minimum(choice.capacity / jnp.maximum(offer.expected, 1e-3), _EFFICIENCIES[1])
    step = jnp.where(choice.mcs < 0, _EFFICIENCY_STEP_IF_REFUSED, _EFFICIENCY_STEP)
    # The step is scaled by the beam's share of the power. Otherwise a weak beam would lower the
    # efficiency, which lowers the weight, which weakens the beam again.
    step = step.astype(latest.dtype) * offer.power_share
    efficiency += jnp.where(is_offered, step * (latest - efficiency), 0)
    return jnp.clip(efficiency, *_EFFICIENCIES)
