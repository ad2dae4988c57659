"""One coded slot: a rule decides, a receiver hears, HARQ decodes, and feedback returns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.status import Status, first_fault
from ..._coding.link import CodedLink, check_link
from ..._xla.loops import choose
from ..._xla.reductions import count_true
from ..loop import Service
from ..measurements import BLOCK_COUNTS
from ..queues import oldest_bits
from ..rules.interface import Feedback, Rule
from ..rules.view import SlotView
from ..slots import SlotState
from . import delay, grants, layers, receiver
from .gradients import with_smooth_gradients
from .harq import HARQ, Block, Processes, transmit
from .receiver import Receiver


class _State(NamedTuple):
    rule: Any
    processes: Processes
    feedback: Feedback  # [ack_delay - 1, M] on its way, oldest first
    interference: Array | None


class BlockTransport(NamedTuple):
    """A `loop.Transport` that sends one transport block per user and slot."""

    link: CodedLink
    budget: Any
    rule: Rule
    receiver: Receiver
    harq: HARQ
    ack_delay: int
    temperature: Any

    @property
    def is_random(self) -> bool:
        """Blocks are decoded by chance."""
        return True

    @property
    def processes(self) -> int:
        """Retransmissions go first, so no user needs more processes than the ACK takes slots."""
        return min(self.harq.processes, self.ack_delay)

    @property
    def counted(self) -> tuple[str, ...]:
        """The names in `Service.counts`."""
        return BLOCK_COUNTS

    def observe(self, key: Array, channel: Any, state: Any) -> tuple[Any, Any]:
        """Advance the channel, and return its state and an `Observation`."""
        return channel._observe_slot(key, state)

    def init(self, key: Array, state: SlotState) -> _State:
        """Start the rule and the receiver, with all processes free."""
        (users, prbs), dtype = state.csi.cnr.shape, state.queue.dtype
        check_link(self.link, prbs)
        processes = Processes.start(self.harq, self.processes, users, prbs, dtype)
        none = jnp.zeros(users, jnp.int32)
        has_traffic = state.hidden.bursts is not None
        slot = self._view(key, state, 1 + 0 * state.queue, has_traffic, none)
        if slot.has_array and self.temperature is not None:
            raise ValueError("a cell with several antennas has no gradients: leave out temperature")
        rule_state = self.rule.init(slot)
        decided = jax.eval_shape(lambda: self.rule.decide(rule_state, slot))
        if type(decided) is not tuple or len(decided) != 2:
            raise ValueError("a rule's decide must return two values: its state and a Decision")
        grants.check_shapes(decided[1], slot)
        _check_state("decide", decided[0], rule_state)
        never = none > 0
        silence = Feedback(never, never, never, never, none, decided[1].notes)
        line = delay.empty_line(silence, self.ack_delay - 1)
        interference = receiver.start(self.receiver, key, self.link, users)
        return _State(
            rule_state, processes, dataclasses.replace(line, mcs=line.mcs - 1), interference
        )

    def serve(
        self, key: Array, state: SlotState, weights: Array, queue: Array | None
    ) -> tuple[_State, Service]:
        """Send one slot's blocks from `queue` `[M, A]`, which is None for full buffers."""
        before: _State = state.hidden.transport_state
        turn = before.processes.turn()
        waiting = before.processes.block(turn)
        is_lost = waiting.transmissions > 0
        weights = jnp.where(turn.any(0), weights, 0)
        groups = jnp.where(is_lost, waiting.groups, 0)
        slot = self._view(jax.random.fold_in(key, 1), state, weights, queue is not None, groups)

        rule_state, decision = self.rule.decide(before.rule, slot)
        chance = jax.random.uniform(key, weights.shape, weights.dtype)
        sent = grants.send(decision, slot, waiting, before.processes.failure_share, chance)
        snr, leak = slot.power * state.hidden.observation.true_cnr, None
        if slot.has_array:
            snr, leak = layers.received(state.hidden.observation, sent.grant.precoder, slot)
        interference, sinr = receiver.step(
            self.receiver, jax.random.fold_in(key, 2), before.interference, snr, leak
        )
        own = jnp.where(sent.used, sinr, 0)
        if not slot.has_array:  # a PRB has one owner, so one row serves all users
            own = own.sum(0, keepdims=True)
        block = transmit(self.harq, self.receiver.link or self.link, sent.block, own, sent.used)

        # Where a recording has no true channel, a block is as if it had not been sent.
        status = first_fault({Status.BAD_CNR: own < 0}, sent.grant.status)
        is_unscored = count_true(sent.used & jnp.isnan(own)) > 0
        is_sent = (block.mcs >= 0) & ~is_unscored & (status == 0)
        turn &= is_sent[None]
        block = block._replace(wait=jnp.full_like(block.wait, self.ack_delay))
        processes, is_given_up = before.processes.with_block(turn, block).one_slot_later(self.harq)

        fate = _feedback(block, is_sent, decision.notes)
        line, heard = delay.push(before.feedback, fate)
        rule_state = self.rule.learn(choose(status == 0, rule_state, before.rule), heard)
        _check_state("learn", rule_state, before.rule)

        grant = dataclasses.replace(sent.grant, status=status)
        service = Service(
            grant,
            *_move_bits(queue, state.hidden.held, grant.block_size, turn, fate, is_given_up),
            credited=grant.goodput,
            counts=_counts(self.harq, block, fate, grant.bler, is_unscored)
            | {"prb_share": sent.used.mean(1, dtype=weights.dtype)}
            | {"postponed": is_lost & (block.mcs < 0)},
        )
        if self.temperature is not None:
            service = with_smooth_gradients(
                service, queue, slot, decision, sent, sinr, self.temperature
            )
        logged = functools.partial(_logged, block, is_sent, grant.block_size, sent.used, own)
        return _State(rule_state, processes, line, interference), service._replace(blocks=logged)

    def known_lost(self, transport_state: _State, held: Array) -> Array:
        """The bits `[M]` that wait for a retransmission."""
        return jnp.where(transport_state.processes.known_lost(), held.sum(-1), 0).sum(0)

    def _view(
        self, key: Array, state: SlotState, weights: Array, has_traffic: bool, groups: Array
    ) -> SlotView:
        seen = state.hidden.observation
        return SlotView(
            forecast=seen.forecast,
            csi=seen.csi,
            last_pilot=seen.last_pilot,
            budget=jnp.asarray(self.budget, weights.dtype),
            link=self.link,
            weights=jnp.where(groups > 0, 0, weights),
            waiting=state.queue if has_traffic else None,
            retransmission_groups=groups,
            retransmission_weights=jnp.where(groups > 0, weights, 0),
            harq=self.harq,
            key=key,
            ack_delay=self.ack_delay,
        )


def _check_state(method: str, state: Any, first: Any) -> None:
    found, wanted = (jax.tree.map(jnp.shape, x) for x in (state, first))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise ValueError(
            f"a rule's {method} must return a state with the shapes {wanted} that init gave it, "
            f"not {found}"
        )


def _feedback(block: Block, is_sent: Array, notes: Any) -> Feedback:
    is_new, is_repeated = is_sent & (block.transmissions == 1), is_sent & (block.transmissions > 1)
    fates = (
        sent & x for sent in (is_new, is_repeated) for x in (block.is_decoded, ~block.is_decoded)
    )
    ack, nack, retransmission_ack, retransmission_nack = fates
    mcs = jnp.where(is_sent, block.mcs, -1)
    return Feedback(ack, nack, retransmission_ack, retransmission_nack, mcs, notes)


def _move_bits(
    queue: Array | None, held: Array, size: Array, turn: Array, fate: Feedback, is_given_up: Array
) -> tuple[Array, Array | None, Array]:
    """Return the bits that are served, those in the queue, and those that processes hold."""
    size = jnp.where(fate.ack | fate.nack, size, 0).astype(held.dtype)
    taken = size[:, None] if queue is None else oldest_bits(queue, size)
    held += jnp.where(turn[..., None], taken[None], 0)
    is_served = turn & (fate.ack | fate.retransmission_ack)[None]
    served, returned = (jnp.where(x[..., None], held, 0).sum(0) for x in (is_served, is_given_up))
    held = jnp.where((is_served | is_given_up)[..., None], 0, held)
    return served, None if queue is None else queue - taken + returned, held


def _logged(
    block: Block, is_sent: Array, size: Array, used: Array, sinr: Array
) -> dict[str, Array]:
    """The fields `[M]` of a `SlotLog` that describe the blocks, sent at `sinr` `[M or 1, K]`."""
    prbs = jnp.where(is_sent, count_true(used), 0)
    nats = jnp.where(used, jnp.log1p(sinr), 0).sum(1) / jnp.maximum(prbs, 1).astype(sinr.dtype)
    return {
        "mcs": jnp.where(is_sent, block.mcs, -1),
        "prbs": prbs,
        "block_size": jnp.where(is_sent, size, 0),
        "transmission": jnp.where(is_sent, block.transmissions, 0),
        "decoded": is_sent & block.is_decoded,
        "sinr_db": jnp.where(is_sent, 10 * jnp.log10(jnp.expm1(nats)), jnp.nan),
    }


def _counts(
    harq: HARQ, block: Block, fate: Feedback, bler: Array, is_unscored: Array
) -> dict[str, Array]:
    is_new = fate.ack | fate.nack
    is_last = block.transmissions == harq.transmissions
    return {
        "blocks": is_new,
        "lost": fate.nack,
        "expected_lost": jnp.where(is_new, bler, 0),
        "retransmissions": fate.retransmission_ack | fate.retransmission_nack,
        "given_up": is_last & (fate.nack | fate.retransmission_nack),
        "unscored": is_unscored,
    }
