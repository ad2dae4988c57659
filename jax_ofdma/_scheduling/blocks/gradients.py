"""A smooth stand-in for the bits that a coded slot serves."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._adaptation.margins import Margins, of_mcs
from ..._allocation.coded.soft import soft_allocate_coded
from ..._channel.forecast import Forecast
from ..rules.interface import Decision, SlotView
from .grants import Sent


def smooth_bits(
    slot: SlotView, decision: Decision, sent: Sent, sinr: Array, temperature: Any
) -> Array:
    """`[M]` the soft allocator's goodput on the PRBs that retransmissions leave.

    If the rule's MCSs are real numbers, it also has the slope in each of them of the bits that
    arrive on the true `sinr`.
    """
    known, is_repeated = slot.forecast, sent.block.transmissions > 0
    is_free = ~(sent.used & is_repeated[:, None]).any(0, keepdims=True)
    mask = is_free if known.mask is None else is_free & known.mask
    weights = slot.weights if decision.weights is None else decision.weights
    bits = soft_allocate_coded(
        Forecast(known.h_hat, known.error_factor, known.noise_power, mask),
        slot.budget,
        jnp.where(slot.weights > 0, weights, 0),
        temperature=temperature,
        link=slot.link,
        max_bits=slot.waiting,
    ).goodput
    if not jnp.issubdtype(decision.mcs.dtype, jnp.floating):
        return bits

    size = slot.block_sizes(sent.grant.user)
    size = size if slot.waiting is None else jnp.minimum(size, slot.waiting[:, None])
    true_sinr = jnp.where(sent.used & (sinr >= 0), sinr, 0)
    arriving = size * (1 - Margins.of_snr(slot.link, true_sinr, sent.used).bler())
    slope = of_mcs(jnp.gradient(arriving, axis=1), jnp.where(is_repeated, -1, sent.grant.mcs))
    return bits + lax.stop_gradient(slope) * (decision.mcs - lax.stop_gradient(decision.mcs))
