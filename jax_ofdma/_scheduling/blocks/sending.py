"""The first half of a coded slot: join a rule's decision with the retransmissions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._allocation.coded.resources import by_group
from ..._allocation.problem import is_valid
from ..._allocation.status import Status, first_fault
from ..._coding.link import tables_of
from ..._xla.reductions import count_true
from ..radios import Radio
from ..rules.interface import Decision, check_shape
from ..rules.view import SlotView
from .harq import Block


class Sent(NamedTuple):
    """What is sent in a slot, and what it was decided from."""

    slot: SlotView
    decision: Decision
    grant: Any  # the radio's
    used: Array  # [M, K]
    block: Block  # [M] before this transmission
    credited: Array  # [M] the bits that count towards the average rate


def check_decision(radio: Radio, decision: Decision, slot: SlotView) -> None:
    """Raise unless a rule returned a `Decision` for this cell."""
    if not isinstance(decision, Decision):
        found = type(decision).__name__
        raise ValueError(f"a rule's decide must return its state and a Decision, not a {found}")
    radio.check(decision, slot)
    for name in ("mcs", "bler", "goodput", "weights", "retransmission_credit"):
        if (value := getattr(decision, name)) is not None or name == "mcs":
            check_shape(name, value, slot.weights.shape)
    for name, columns in (("scores", slot.link.prbs), ("mcs_scores", len(slot.link.code_rate))):
        if (value := getattr(decision, name)) is not None:
            check_shape(name, value, (len(slot.weights), columns))


def send(
    radio: Radio,
    decision: Decision,
    slot: SlotView,
    waiting: Block,
    repeat_bler: Array,
    chance: Array,
) -> Sent:
    """Carry out a decision. `waiting` is each user's lost block, if it has one.

    `repeat_bler` `[M]` is reported for retransmissions. `chance` `[M]` is as in `Block`.
    """
    link, dtype = slot.link, slot.weights.dtype
    used, is_placed = radio.place(decision, slot)
    has_group = by_group(used.astype(dtype), link.rbg_size) > 0
    mcs = jnp.round(decision.mcs.astype(dtype))
    status = _status(decision, slot, is_placed & ((mcs >= -1) & (mcs < len(link.code_rate))).all())

    has_prbs = has_group.any(1) & (status == 0)
    is_repeated = has_prbs & (waiting.transmissions > 0)
    is_new = has_prbs & (slot.weights > 0) & (mcs >= 0)
    used &= (is_new | is_repeated)[:, None]
    block = waiting._replace(
        mcs=jnp.where(is_repeated, waiting.mcs, jnp.where(is_new, mcs, -1).astype(jnp.int32)),
        prbs=jnp.where(is_repeated, waiting.prbs, count_true(used)),
        groups=jnp.where(is_repeated, waiting.groups, has_group.sum(1, dtype=jnp.int32)),
        chance=jnp.where(is_repeated, waiting.chance, chance),
    )

    size = tables_of(link, dtype).block_size[block.prbs, block.mcs]
    bler = jnp.full_like(size, jnp.nan) if decision.bler is None else decision.bler.astype(dtype)
    goodput = decision.goodput
    if goodput is None:
        goodput = size if slot.waiting is None else jnp.minimum(size, slot.waiting)
        if decision.bler is not None and slot.harq.transmissions == 1:
            goodput *= 1 - bler
    goodput = jnp.where(is_new, goodput.astype(dtype), 0)
    grant = radio.grant(
        decision,
        slot,
        used,
        mcs=block.mcs,
        block_size=size.astype(jnp.int32),
        bler=jnp.where(is_new, bler, jnp.where(is_repeated, repeat_bler, 0)),
        goodput=goodput,
        objective=jnp.where(status == 0, (slot.weights * goodput).sum(), jnp.nan),
        status=status,
    )
    credit = decision.retransmission_credit
    credited = goodput if credit is None else jnp.where(is_repeated, credit.astype(dtype), goodput)
    return Sent(slot, decision, grant, used, block, credited)


def _status(decision: Decision, slot: SlotView, is_sound: Array) -> Array:
    own = jnp.asarray(decision.status, jnp.int32)
    is_bad = ~is_valid(slot.weights).all()
    if slot.scores is not None:
        is_bad |= jnp.isnan(slot.scores).any()
    return first_fault(
        {Status.BAD_BUDGET: ~is_valid(slot.budget), Status.BAD_WEIGHTS: is_bad},
        otherwise=jnp.where(own != 0, own, first_fault({Status.BAD_DECISION: ~is_sound})),
    )
