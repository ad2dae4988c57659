"""One coded slot of many cells: all send, their signals add up, and then all settle.

Queues, traffic and the policy treat the network's M users as one list. Only here are they sorted
into cells, each of which runs the `BlockTransport` of a single cell.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.status import Status, first_fault
from ..._channel.csi import CSI
from ..._channel.fading import Fading
from ..._channel.interference import Interference
from ..._channel.membership import Membership
from ..._channel.network import NetworkChannel
from ..._channel.observation import Observation, rescaled
from ..._channel.source import next_observation
from ..._reports.channel import ReportedChannel
from ..blocks import receiver
from ..blocks.receiver import Receiver, Reception
from ..blocks.transport import BlockTransport
from ..loop import Demand, Service
from ..measurements import BLOCK_COUNTS
from ..slots import SlotState
from .interface import NetworkPlan, NetworkRule, NetworkView
from .planning import Planning
from .sorting import cell_states, joined_service

# The step of the running mean of what cells send, from which their neighbours expect interference.
# A larger one follows bursts of load sooner, but is noisier. It was not tuned.
_ACTIVITY_STEP = 0.1


def network_of(channel: Any) -> NetworkChannel | None:
    """The network that a channel is, or reports on."""
    channel = channel.channel if isinstance(channel, ReportedChannel) else channel
    return channel if isinstance(channel, NetworkChannel) else None


class _State(NamedTuple):
    cells: Any  # [C] the state of each one's transport
    fading: Fading
    activity: Array  # [C, K] the running mean of the power sent, over the power planned
    planning: Planning | None
    neighbour_is_on: Array | None  # [M] of a `Receiver`'s bursts


@dataclasses.dataclass(frozen=True)
class NetworkTransport:
    """A `loop.Transport`. `of_cell` builds a cell's transport from its users' BLER targets."""

    of_cell: Callable[[Array | None], BlockTransport]
    bler_target: Array | None  # [M]
    membership: Membership
    interference: Interference
    rule: NetworkRule | None
    exchange_delay: int

    is_random = True
    counted = BLOCK_COUNTS

    @property
    def processes(self) -> int:
        """As in each cell."""
        return self.of_cell(None).processes

    def observe(self, key: Array, channel: Any, state: Any) -> tuple[Any, Any]:
        """Advance the users' own links."""
        return next_observation(channel, key, state)

    def init(self, key: Array, state: SlotState) -> _State:
        """Start every cell, the fading between them, and the plans."""
        cells_key, fading_key, receiver_key, plan_key = jax.random.split(key, 4)
        alone, (cells, _) = self.of_cell(None), self.membership.user.shape
        activity = jnp.ones((cells, state.csi.cnr.shape[1]), state.queue.dtype)
        seen = rescaled(state.hidden.observation, jnp.ones_like(state.csi.cnr))

        def start(cell: BlockTransport, key: Array, state: SlotState) -> Any:
            return dataclasses.replace(cell, receiver=Receiver()).init(key, state)

        keys = jax.random.split(cells_key, cells)
        own = self._in_each_cell(start, keys, cell_states(self.membership, state, seen, None))
        planning = None
        if self.rule is not None:
            queue = None if state.hidden.bursts is None else state.queue[:, None]
            view = self._view(plan_key, state, Demand(1 + 0 * state.queue, None, queue), own)
            planning = Planning.start(self.rule, view, self.exchange_delay)
        is_on = receiver.start(alone.receiver, receiver_key, alone.link, len(state.queue))
        return _State(own, self.interference.start(fading_key), activity, planning, is_on)

    def serve(self, key: Array, state: SlotState, demand: Demand) -> tuple[_State, Service]:
        """Send one slot's blocks in every cell, and find out what arrives."""
        before: _State = state.hidden.transport_state
        cells_key, receiver_key, plan_key = jax.random.split(key, 3)
        alone, who, seen = self.of_cell(None), self.membership, state.hidden.observation
        even = jnp.asarray(alone.budget, state.queue.dtype) / alone.link.prbs
        planning, plan, is_sound = self._plan(plan_key, state, demand, even)
        demand = demand if plan.scores is None else demand._replace(scores=plan.scores)

        known = self._as_planned(seen, plan, before.activity, even)
        cells, demands = cell_states(who, state, known, before.cells), who.by_cell_or_zero(demand)
        keys = jax.random.split(cells_key, len(plan.power))
        rule_states, sent = self._in_each_cell(BlockTransport.send, keys, cells, demands)
        if self.rule is not None and sent.decision.power is not None:
            raise ValueError("a network rule plans the powers, so its cells' rule must not set any")

        used = sent.grant.power / jnp.where(even > 0, even, 1)  # as a share of the planned power
        power, fading = used * plan.power, before.fading.advance()
        noise = (1 + self.interference.heard(fading, power)) / self._full_noise()
        sinr = power[who.cell] * seen.true_cnr / noise
        heard = receiver.hear(alone.receiver, receiver_key, before.neighbour_is_on, sinr, None)
        at_cells = who.by_cell(Reception(heard.sinr, heard.can_ack, None))
        own, service = self._in_each_cell(
            BlockTransport.settle, cells, rule_states, sent, at_cells, demands.queue
        )

        step = jnp.where(plan.power > 0, _ACTIVITY_STEP, 0)
        activity = before.activity + step * (used - before.activity)
        faults = {Status.BAD_CELL: ~who.is_complete, Status.BAD_DECISION: ~is_sound}
        status = service.allocation.status.max()
        status = jnp.where(status > 0, status, first_fault(faults))
        following = _State(own, fading, activity, planning, heard.neighbour_is_on)
        return following, joined_service(who, service, demand, power, status)

    def _plan(
        self, key: Array, state: SlotState, demand: Demand, even: Array
    ) -> tuple[Planning | None, NetworkPlan, Array]:
        """As `Planning.step`. Without a network rule, the plan is `even` power."""
        before: _State = state.hidden.transport_state
        if self.rule is None or before.planning is None:
            return None, NetworkPlan(jnp.full_like(before.activity, even)), jnp.array(True)
        return before.planning.step(self.rule, self._view(key, state, demand, before.cells))

    def _as_planned(
        self, seen: Observation, plan: NetworkPlan, activity: Array, even: Array
    ) -> Observation:
        """What a cell's rule is shown: CNRs that give the plan's expected SINRs at `even` power."""
        share = plan.power[self.membership.cell] / jnp.where(even > 0, even, 1)
        factor = share * self._full_noise() / (1 + self.interference.mean(plan.power * activity))
        return rescaled(seen, factor if plan.mask is None else jnp.where(plan.mask, factor, 0))

    def known_lost(self, transport_state: _State, held: Array) -> Array:
        """The bits `[M]` that wait for a retransmission."""
        held = self.membership.by_cell(held.swapaxes(0, 1)).swapaxes(1, 2)
        lost = self._in_each_cell(BlockTransport.known_lost, transport_state.cells, held)
        return self.membership.by_user(lost)

    def _in_each_cell(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call a `method` of each cell's transport, with its row of each argument."""
        targets = self.membership.by_cell(self.bler_target)
        return jax.vmap(lambda target, *own: method(self.of_cell(target), *own))(
            targets, *arguments
        )

    def _full_noise(self) -> Array:
        """`[M, 1]` the noise plus interference that an `Observation`'s CNRs are over."""
        return 1 + self.interference.mean_cnr.sum(0)[:, None]

    def _view(self, key: Array, state: SlotState, demand: Demand, cells: Any) -> NetworkView:
        alone, cell, mean = self.of_cell(None), self.membership.cell, self.interference.mean_cnr
        noise, csi = self._full_noise(), state.csi
        own = CSI(csi.cnr * noise, csi.error * noise, csi.mask)
        is_own = (jnp.arange(len(mean), dtype=jnp.int32)[:, None] == cell[None])[..., None]
        links = CSI(
            jnp.where(is_own, own.cnr[None], 0),
            jnp.where(is_own, own.error[None], mean[..., None]),
            None if own.mask is None else own.mask[None] | ~is_own,
        )
        waiting = None if demand.queue is None else demand.queue.sum(1)
        budget = jnp.asarray(alone.budget, state.queue.dtype)
        lost = self.membership.by_user(self._in_each_cell(BlockTransport.lost_groups, cells))
        users = cell, self.membership.user, demand.weights, waiting, lost
        return NetworkView(links, own, mean, *users, budget, alone.link, key, self.exchange_delay)
