"""Give the bits of a coded slot the gradients of what the true channel delivers.

A rule makes two hard choices, and each gets a smooth stand-in:

    bits = Σ over groups of share(scores)·worth + Σ over MCSs of chance(MCS scores)·arriving

The shares and the chances follow what the rule knows. What a group is worth to a user, and the bits
that arrive with each MCS, follow the true SINR. So a forecast that claims more gains nothing by it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._adaptation.margins import Margins
from ..._adaptation.mcs import expected_bits, of_mcs
from ..._adaptation.retransmissions import later_blers
from ..._allocation.coded.resources import by_group
from ..._allocation.problem import as_temperature
from ..._xla.loops import per_device
from ..._xla.reductions import total
from ..loop import Service
from ..rules import ranking
from ..rules.view import SlotView
from .sending import Sent

_AVERAGED_BLOCKS = 30  # more give steadier gradients, but need a longer run to settle


class Record(NamedTuple):
    """Running means `[M]` over each user's new blocks, on the true channel."""

    efficiency: Array  # the bits that arrive per transmission, over `ranking.rate` of their PRBs
    bler: Array

    @classmethod
    def start(cls, like: Array) -> "Record":
        """Typical values."""
        return cls(jnp.full_like(like, 0.7), jnp.full_like(like, 0.1))


def with_smooth_gradients(
    service: Service, queue: Array | None, sent: Sent, sinr: Array, temperature: Any, record: Record
) -> tuple[Service, Record]:
    """The values of `service`, with the derivatives of a soft slot that serves the same `queue`."""
    slot, decision = sent.slot, sent.decision
    temperature = jnp.maximum(as_temperature(temperature, sinr.dtype), 1e-4)
    rate = ranking.rate(slot.link, jnp.where(sinr >= 0, sinr, 0))  # NaN is a gap in a recording
    mcs = jnp.where(sent.block.transmissions > 0, -1, sent.grant.mcs)
    arriving, bler = lax.stop_gradient(_outcomes(sent, sinr, rate))

    # No value depends on the soft slot, so this runs it once, on the way back, and stores nothing.
    @jax.checkpoint
    def smooth() -> tuple[Array, Array | None, Array]:
        bits = _shared_bits(sent, record.efficiency, rate, temperature)
        if decision.mcs_scores is not None:
            by_mcs = total(jax.nn.softmax(decision.mcs_scores.astype(bits.dtype)) * arriving)
        else:
            slope = of_mcs(jnp.asarray(jnp.gradient(arriving, axis=1)), mcs)
            by_mcs = slope * decision.mcs.astype(bits.dtype)
        bits += jnp.where(mcs >= 0, by_mcs - lax.stop_gradient(by_mcs), 0)
        found = service.with_gradient_of(bits, queue, _risk(slot, record.bler, queue))
        return found.served, found.queue, found.credited

    served, left, credited = smooth()
    service = lax.stop_gradient(service)._replace(served=served, queue=left, credited=credited)
    return service, lax.stop_gradient(_updated(record, sent, mcs, rate, arriving, bler))


def _outcomes(sent: Sent, sinr: Array, rate: Array) -> tuple[Array, Array]:
    """The bits that arrive per transmission, and the first BLER, `[M, MCS]` on the true `sinr`."""
    slot, user = sent.slot, sent.grant.user
    own = jnp.where(sent.used & (sinr >= 0), sinr, 0).sum(0, keepdims=True)
    margins, size = Margins.of_snr(slot.link, own, sent.used), slot.block_sizes(user)
    bler, harq, later = margins.bler(), slot.harq, ranking.later_share(rate, user)
    *repeated, given_up = (
        bler,
        *later_blers(harq.combining, harq.transmissions, margins, bler, size, later),
    )
    return expected_bits(size, given_up, slot.waiting) / (1 + sum(repeated)), bler


def _updated(
    record: Record, sent: Sent, mcs: Array, rate: Array, arriving: Array, bler: Array
) -> Record:
    rough = total(jnp.where(sent.used, rate, 0))
    is_new = (mcs >= 0) & (rough > 0)
    is_full = is_new  # a block with padding says nothing of what its PRBs could carry
    if sent.slot.waiting is not None:
        is_full &= sent.grant.block_size.astype(rough.dtype) < sent.slot.waiting
    latest = of_mcs(arriving, mcs) / jnp.maximum(rough, 1), of_mcs(bler, mcs)
    return Record(
        *(
            jnp.where(counts, old + (new - old) / _AVERAGED_BLOCKS, old)
            for counts, old, new in zip((is_full, is_new), record, latest, strict=True)
        )
    )


def _shared_bits(sent: Sent, efficiency: Array, rate: Array, temperature: Array) -> Array:
    """`[M]` the bits that soft shares of the free groups deliver, at the true `rate` `[M, K]`."""
    slot, size = sent.slot, sent.slot.link.rbg_size
    is_repeated = (sent.used & (sent.block.transmissions > 0)[:, None]).any(0, keepdims=True)
    known_rate = ranking.rate(slot.link, slot.power * ranking.trusted_cnr(slot.csi))
    usable = (known_rate > 0) & (slot.weights > 0)[:, None] & ~is_repeated
    worth, expected = (
        by_group(jnp.where(usable, x * efficiency[:, None], 0), size) for x in (rate, known_rate)
    )
    score, allowed = _scores(sent, usable, expected)

    def divide(score: Array, allowed: Array) -> Array:
        shares = jax.nn.softmax(jnp.where(allowed, score / temperature, -1e30), axis=0)
        return jnp.where(allowed, shares, 0)

    if (waiting := slot.waiting) is None:
        return total(divide(score, allowed) * worth)

    def give(left: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
        score, allowed, worth, expected = group
        # A user's score falls by the logarithm of the part of the group that it can no longer use.
        now, at_first = (jnp.minimum(expected, x) + 1e-3 for x in (left, waiting))
        taken = divide(score + jnp.log(now / at_first), allowed) * jnp.minimum(worth, left)
        return left - taken, taken

    order = ranking.best_first(score, allowed)
    groups = tuple(x.T[order] for x in (score, allowed, worth, expected))
    return lax.scan(give, per_device(waiting), groups)[1].sum(0)


def _scores(sent: Sent, usable: Array, expected: Array) -> tuple[Array, Array]:
    """The scores `[M, G]` by which the rule gave out groups, and where a user could get one.

    A rule without scores is taken to rank users on ln(weight × the bits `expected` of a group).
    """
    slot, decision = sent.slot, sent.decision
    if (scores := slot.scores if decision.scores is None else decision.scores) is not None:
        return ranking.group_scores(slot.link, scores.astype(expected.dtype), usable)
    weights = slot.weights if decision.weights is None else decision.weights.astype(expected.dtype)
    useful = expected if slot.waiting is None else jnp.minimum(expected, slot.waiting[:, None])
    log_weights = jnp.log(jnp.where(weights > 0, weights, 1))
    return log_weights[:, None] + jnp.log(useful + 1e-3), (expected > 0) & (weights > 0)[:, None]


def _risk(slot: SlotView, bler: Array, queue: Array | None) -> Array | None:
    """`[M, ages]` about the chance that a bit is lost in every try that its deadline leaves."""
    if queue is None or slot.deadline_slots is None:
        return None
    ages = np.arange(queue.shape[1], dtype=bler.dtype)[None]
    slots_left = jnp.clip(slot.deadline_slots[:, None] - 1 - ages, 0, 1e4)
    return jnp.minimum(bler, 0.99)[:, None] ** (1 + slots_left // slot.ack_delay)
