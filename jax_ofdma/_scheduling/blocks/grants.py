"""Check a rule's decision, and join it with the retransmissions into the slot's grant."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._allocation.coded.resources import by_group, ownership
from ..._allocation.mimo.allocate import ArrayGrant
from ..._allocation.mimo.reception import served
from ..._allocation.problem import is_valid
from ..._allocation.result import Grant
from ..._allocation.status import Status, first_fault
from ..._coding.link import tables_of
from ..._xla.reductions import count_true
from ..rules.interface import Decision
from ..rules.view import SlotView
from . import layers
from .harq import Block


class Sent(NamedTuple):
    """What is sent in a slot."""

    grant: Any  # a Grant, or an ArrayGrant
    used: Array  # [M, K]
    block: Block  # [M] before this transmission


def check_shapes(decision: Decision, slot: SlotView) -> None:
    """Raise unless a rule returned a `Decision` for this cell."""
    if not isinstance(decision, Decision):
        found = type(decision).__name__
        raise ValueError(f"a rule's decide must return its state and a Decision, not a {found}")
    layers.check_precoder(decision.precoder, slot)
    for name in ("user", "mcs", "bler", "goodput", "weights")[slot.has_array :]:
        value, shape = getattr(decision, name), slot.weights.shape
        shape = (slot.link.prbs,) if name == "user" else shape
        if (value is not None or name in ("user", "mcs")) and getattr(value, "shape", 0) != shape:
            found = getattr(value, "shape", value)
            raise ValueError(f"a Decision's {name} must be an array of shape {shape}, not {found}")
    if not slot.has_array and not jnp.issubdtype(decision.user.dtype, jnp.integer):
        raise ValueError(f"a Decision's user must hold integers, not {decision.user.dtype}")


def send(
    decision: Decision, slot: SlotView, waiting: Block, repeat_bler: Array, chance: Array
) -> Sent:
    """Carry out a decision. `waiting` is each user's lost block, if it has one.

    `repeat_bler` `[M]` is reported for retransmissions, and `chance` `[M]` decides new blocks.
    """
    link, dtype, precoder = slot.link, slot.weights.dtype, decision.precoder
    used = (
        ownership(decision.user.astype(jnp.int32), len(slot.weights))
        if precoder is None
        else served(precoder)
    )
    has_group = by_group(used.astype(dtype), link.rbg_size) > 0
    mcs = jnp.round(decision.mcs.astype(dtype))
    status = _status(decision, slot, mcs, has_group)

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
    if precoder is None:
        kind, places = Grant, jnp.where(used.any(0), decision.user.astype(jnp.int32), -1)
    else:
        kind, places = ArrayGrant, layers.sent_precoder(precoder, used, slot)  # type: ignore[assignment]
    grant = kind(
        places,
        mcs=block.mcs,
        block_size=size.astype(jnp.int32),
        bler=jnp.where(is_new, bler, jnp.where(is_repeated, repeat_bler, 0)),
        goodput=goodput,
        objective=jnp.where(status == 0, (slot.weights * goodput).sum(), jnp.nan),
        status=status,
    )
    return Sent(grant, used, block)


def _status(decision: Decision, slot: SlotView, mcs: Array, has_group: Array) -> Array:
    if decision.precoder is None:
        is_known_user = (decision.user >= -1) & (decision.user < len(mcs))
        is_placed = is_known_user.all() & (has_group.sum(0) <= 1).all()
    else:
        is_placed = layers.is_sound(decision.precoder, slot)
    is_known_mcs = (mcs >= -1) & (mcs < len(slot.link.code_rate))
    is_sound = is_placed & is_known_mcs.all()
    own = jnp.asarray(decision.status, jnp.int32)
    return first_fault(
        {Status.BAD_BUDGET: ~is_valid(slot.budget), Status.BAD_WEIGHTS: ~is_valid(slot.weights)},
        otherwise=jnp.where(own != 0, own, first_fault({Status.BAD_DECISION: ~is_sound})),
    )
