"""A smooth stand-in for the bits that a coded slot serves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._adaptation.margins import Margins, of_mcs
from ..._adaptation.retransmissions import later_blers
from ..._allocation.coded.soft import soft_allocate_coded
from ..._allocation.result import SoftGrant
from ..._channel.forecast import Forecast
from ..loop import Service
from ..rules.interface import Decision
from ..rules.view import SlotView
from .grants import Sent


def with_smooth_gradients(
    service: Service,
    queue: Array | None,
    slot: SlotView,
    decision: Decision,
    sent: Sent,
    sinr: Array,
    temperature: Any,
) -> Service:
    """The values of `service`, with the derivatives of a soft slot that serves the same `queue`."""

    # No value depends on the soft slot, so this runs it once, on the way back, and stores nothing.
    @jax.checkpoint
    def smooth() -> tuple[Array, Array | None, Array]:
        soft = _soft_grant(slot, decision, sent, temperature)
        bits, risk = soft.goodput, None
        if queue is not None and queue.shape[1] > 1:
            risk = lax.stop_gradient(_risk(slot, sent, soft.bler, queue.shape[1]))
        if jnp.issubdtype(decision.mcs.dtype, jnp.floating):
            slope = lax.stop_gradient(_slope_in_mcs(slot, sent, sinr))
            bits += slope * (decision.mcs - lax.stop_gradient(decision.mcs)).astype(bits.dtype)
        found = service.with_gradient_of(bits, queue, risk)
        return found.served, found.queue, found.credited

    served, left, credited = smooth()
    return lax.stop_gradient(service)._replace(served=served, queue=left, credited=credited)


def _soft_grant(slot: SlotView, decision: Decision, sent: Sent, temperature: Any) -> SoftGrant:
    """The soft allocator's grant on the PRBs that retransmissions leave."""
    known, is_repeated = slot.forecast, sent.block.transmissions > 0
    is_free = ~(sent.used & is_repeated[:, None]).any(0, keepdims=True)
    mask = is_free if known.mask is None else is_free & known.mask
    weights = slot.weights if decision.weights is None else decision.weights
    return soft_allocate_coded(
        Forecast(known.h_hat, known.error_factor, known.noise_power, mask),
        slot.budget,
        jnp.where(slot.weights > 0, weights, 0),
        temperature=temperature,
        link=slot.link,
        max_bits=slot.waiting,
    )


def _risk(slot: SlotView, sent: Sent, soft_bler: Array, ages: int) -> Array:
    """`[M, A]` about the chance that a bit is lost in every try that its deadline leaves."""
    is_known = (sent.grant.mcs >= 0) & (sent.block.transmissions == 0) & (sent.grant.bler >= 0)
    bler = jnp.where(is_known, sent.grant.bler, soft_bler)
    tries = 1 + np.arange(ages)[::-1] // slot.ack_delay
    return bler[:, None] ** tries[None].astype(bler.dtype)


def _slope_in_mcs(slot: SlotView, sent: Sent, sinr: Array) -> Array:
    """`[M]` what one more MCS would add to a new block's bits per transmission, on the `sinr`."""
    size, harq = slot.block_sizes(sent.grant.user), slot.harq
    margins = Margins.of_snr(slot.link, jnp.where(sent.used & (sinr >= 0), sinr, 0), sent.used)
    bler, alike = margins.bler(), jnp.ones_like(slot.weights)
    later = later_blers(harq.combining, harq.transmissions, margins, bler, size, alike)
    *repeated, given_up = (bler, *later)
    carried = size if slot.waiting is None else jnp.minimum(size, slot.waiting[:, None])
    arriving = carried * (1 - given_up) / (1 + sum(repeated))
    mcs = jnp.where(sent.block.transmissions > 0, -1, sent.grant.mcs)
    return of_mcs(jnp.asarray(jnp.gradient(arriving, axis=1)), mcs)
