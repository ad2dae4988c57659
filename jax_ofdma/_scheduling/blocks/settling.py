"""The second half of a coded slot: decode the blocks, and move the bits that they carried."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._allocation.status import Status, first_fault
from ..._coding.link import CodedLink
from ..._xla.reductions import count_true
from ..loop import Service
from ..queues import oldest_bits
from ..rules.interface import Feedback
from .harq import HARQ, Block, Processes, transmit
from .receiver import Reception
from .sending import Sent


class Settled(NamedTuple):
    """The outcome of a slot."""

    processes: Processes
    fate: Feedback  # which the rule hears `ack_delay` slots later
    service: Service


def settle(
    decoder: CodedLink,
    sent: Sent,
    heard: Reception,
    processes: Processes,
    queue: Array | None,
    held: Array,
    shares_prbs: bool,
) -> Settled:
    """Decode what was `sent` at the SINRs `heard`. `queue` and `held` are as in `Service`."""
    slot, harq = sent.slot, sent.slot.harq
    sinr = jnp.where(sent.used, heard.sinr, 0)
    if not shares_prbs:  # one row then holds every user's SINRs, which is M times less work
        sinr = sinr.sum(0, keepdims=True)
    block = transmit(harq, decoder, sent.block, sinr, sent.used)
    block = block._replace(
        is_decoded=block.is_decoded & heard.can_ack, wait=jnp.full_like(block.wait, slot.ack_delay)
    )

    # Where a recording has no true channel, a block is as if it had not been sent.
    status = first_fault({Status.BAD_CNR: sinr < 0}, sent.grant.status)
    is_unscored = count_true(sent.used & jnp.isnan(sinr)) > 0
    is_sent = (block.mcs >= 0) & ~is_unscored & (status == 0)
    turn = processes.turn() & is_sent[None]
    processes, is_given_up = processes.with_block(turn, block).one_slot_later(harq)

    grant = dataclasses.replace(sent.grant, status=status)
    fate = _feedback(block, is_sent, sent.decision.notes)
    service = Service(
        grant,
        *_move_bits(queue, held, grant.block_size, turn, fate, is_given_up),
        credited=sent.credited,
        counts=_counts(harq, block, fate, grant.bler, is_unscored)
        | {"prb_share": sent.used.mean(1, dtype=sinr.dtype)}
        | {"postponed": (slot.retransmission_groups > 0) & (block.mcs < 0)},
        logged=_logged(block, is_sent, grant.block_size, sent.used, sinr),
    )
    return Settled(processes, fate, service)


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
