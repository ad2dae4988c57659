"""One coded slot: a rule decides, a radio sends, HARQ decodes, and feedback returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._channel.source import next_observation
from ..._coding.link import CodedLink, check_link
from ..._numerics import delay_line
from ..._xla.loops import choose
from ..loop import Demand, Service
from ..measurements import BLOCK_COUNTS
from ..radios import radio_for
from ..rules.interface import Feedback, Rule, check_state
from ..rules.view import SlotView, as_scores
from ..slots import SlotState
from . import receiver, sending, settling
from .gradients import Record, with_smooth_gradients
from .harq import HARQ, Processes
from .receiver import Receiver, Reception
from .sending import Sent


class _State(NamedTuple):
    rule: Any
    processes: Processes
    feedback: Feedback  # [ack_delay - 1, M] on its way, oldest first
    neighbour_is_on: Array | None
    record: Record | None  # for gradients


@dataclasses.dataclass(frozen=True)
class BlockTransport:
    """A `loop.Transport` that sends one transport block per user and slot."""

    link: CodedLink
    budget: Any
    rule: Rule
    receiver: Receiver
    harq: HARQ
    ack_delay: int
    temperature: Any
    bler_target: Array | None  # [M] of the users' classes

    is_random = True
    counted = BLOCK_COUNTS

    @property
    def processes(self) -> int:
        """Retransmissions go first, so no user needs more processes than the ACK takes slots."""
        return min(self.harq.processes, self.ack_delay)

    def observe(self, key: Array, channel: Any, state: Any) -> tuple[Any, Any]:
        """Advance the channel, and return its state and an `Observation`."""
        return next_observation(channel, key, state)

    def init(self, key: Array, state: SlotState) -> _State:
        """Start the rule and the receiver, with all processes free."""
        (users, prbs), dtype = state.csi.cnr.shape, state.queue.dtype
        check_link(self.link, prbs)
        processes = Processes.start(self.harq, self.processes, users, prbs, dtype)
        none, queue = jnp.zeros(users, jnp.int32), state.queue[:, None]
        demand = Demand(1 + 0 * state.queue, None, None if state.hidden.bursts is None else queue)
        slot = self._view(key, state, demand, processes)
        radio = radio_for(state.hidden.observation)
        if radio.shares_prbs and self.temperature is not None:
            raise ValueError("a cell with several antennas has no gradients: leave out temperature")
        rule_state = self.rule.init(slot)
        decided = jax.eval_shape(lambda: self.rule.decide(rule_state, slot))
        if type(decided) is not tuple or len(decided) != 2:
            raise ValueError("a rule's decide must return two values: its state and a Decision")
        sending.check_decision(radio, decided[1], slot)
        check_state("decide", decided[0], rule_state)
        never, notes = none > 0, jax.tree.map(jnp.zeros_like, decided[1].notes)
        silence = Feedback(never, never, never, never, none - 1, notes)
        line = delay_line.filled(silence, self.ack_delay - 1)
        is_on = receiver.start(self.receiver, key, self.link, users)
        record = None if self.temperature is None else Record.start(state.queue)
        return _State(rule_state, processes, line, is_on, record)

    def serve(self, key: Array, state: SlotState, demand: Demand) -> tuple[_State, Service]:
        """Send one slot's blocks, and find out what arrives."""
        seen, is_on = state.hidden.observation, state.hidden.transport_state.neighbour_is_on
        rule_state, sent = self.send(key, state, demand)
        signal, interference = radio_for(seen).receive(seen, sent.slot, sent.grant)
        heard = receiver.hear(self.receiver, key, is_on, signal, interference)
        return self.settle(state, rule_state, sent, heard, demand.queue)

    def send(self, key: Array, state: SlotState, demand: Demand) -> tuple[Any, Sent]:
        """Return the rule's next state and what it sends. The true channel is not read."""
        before: _State = state.hidden.transport_state
        slot = self._view(jax.random.fold_in(key, 1), state, demand, before.processes)
        rule_state, decision = self.rule.decide(before.rule, slot)
        waiting = before.processes.block(before.processes.turn())
        chance = jax.random.uniform(key, slot.weights.shape, slot.weights.dtype)
        radio, repeat_bler = radio_for(state.hidden.observation), before.processes.failure_share
        return rule_state, sending.send(radio, decision, slot, waiting, repeat_bler, chance)

    def settle(
        self, state: SlotState, rule_state: Any, sent: Sent, heard: Reception, queue: Array | None
    ) -> tuple[_State, Service]:
        """Decode what was `sent` at the SINRs `heard`, and pass on the feedback that is due."""
        before: _State = state.hidden.transport_state
        decoder, radio = self.receiver.link or self.link, radio_for(state.hidden.observation)
        processes, fate, service = settling.settle(
            decoder, sent, heard, before.processes, queue, state.hidden.held, radio.shares_prbs
        )
        line, feedback = delay_line.push(before.feedback, fate)
        rule_state = choose(service.allocation.status == 0, rule_state, before.rule)
        rule_state = self.rule.learn(rule_state, feedback)
        check_state("learn", rule_state, before.rule)
        record = before.record
        if self.temperature is not None:
            service, latest = with_smooth_gradients(
                service,
                queue,
                sent,
                heard.sinr,
                self.temperature,
                record or Record.start(state.queue),
            )
            record = record and latest  # the state may come from a cell without a temperature
        return _State(rule_state, processes, line, heard.neighbour_is_on, record), service

    def known_lost(self, transport_state: _State, held: Array) -> Array:
        """The bits `[M]` that wait for a retransmission."""
        return jnp.where(transport_state.processes.known_lost(), held.sum(-1), 0).sum(0)

    def lost_groups(self, transport_state: _State) -> Array:
        """`[M]` the groups of each user's block that is due to be sent again, or 0."""
        processes = transport_state.processes
        return processes.block(processes.turn()).groups_to_repeat()

    def _view(self, key: Array, state: SlotState, demand: Demand, processes: Processes) -> SlotView:
        seen, deadlines = state.hidden.observation, state.hidden.deadline_slots
        turn = processes.turn()
        lost, weights = processes.block(turn), jnp.where(turn.any(0), demand.weights, 0)
        groups = lost.groups_to_repeat()
        waiting = None if demand.queue is None else state.queue
        if demand.queue is not None and state.hidden.is_full is not None:
            waiting = demand.queue.sum(-1)
        slot = SlotView(
            forecast=seen.forecast,
            csi=seen.csi,
            last_pilot=seen.last_pilot,
            budget=jnp.asarray(self.budget, weights.dtype),
            link=self.link,
            weights=jnp.where(groups > 0, 0, weights),
            waiting=waiting,
            retransmission_groups=groups,
            retransmission_weights=jnp.where(groups > 0, weights, 0),
            harq=self.harq,
            key=key,
            ack_delay=self.ack_delay,
            average_rate=jax.lax.stop_gradient(state.average_rate),
            oldest_age=None if deadlines is None else state.oldest_age,
            deadline_slots=deadlines,
            transmissions=lost.transmissions,
            unacknowledged=(processes.blocks.wait > 0).sum(0, dtype=jnp.int32),
            bler_target=None
            if self.bler_target is None
            else self.bler_target.astype(weights.dtype),
        )
        if demand.scores is None:
            return slot
        return dataclasses.replace(slot, scores=as_scores(demand.scores, slot))
