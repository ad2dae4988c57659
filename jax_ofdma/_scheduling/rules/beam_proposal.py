"""Our rule's proposal in a cell with several antennas."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._adaptation.belief import Correction
from ..._adaptation.margins import Margins
from ..._allocation.mimo import blocks
from . import ranking
from .grouping import typical
from .proposals import Proposal
from .view import SlotView, aware_beams

# `Proposal.later` for beams. It is low because a retransmission has less weight, and cannot wait
# for a group that suits it. A higher value raises the first MCS, and costs more retransmissions.
_LATER = 0.3
# A user's weight is multiplied by min(efficiency/_HOPELESS, 1). Applying every efficiency would
# feed back: a lower weight gives the beam less power, which lowers the efficiency again.
_HOPELESS = 0.1


def on_beams(
    max_layers: Any,
    slot: SlotView,
    correction: Correction,
    weights: Array,
    efficiency: Array,
    cap: Array | None,
) -> Proposal:
    """Choose groups and beams as `allocate_mimo` does."""
    link, gain = slot.link, 10 ** (correction.offset_db / 10)
    weights *= jnp.minimum(efficiency / _HOPELESS, 1)
    found = aware_beams(slot, weights, correction.mean_gain(), max_layers)
    sinr, served = gain[None, :, None] * found.sinr_draws(), found.served
    quality = blocks.qualities(link, sinr, served)
    prbs = served.sum(1, dtype=jnp.int32)
    margins = Margins.of_quality(link, prbs, quality.mean(-1).T, quality.var(-1, ddof=1).T)
    if cap is not None:
        summed = found.problem.summed._replace(cap=cap)
        bler = blocks.expected_blers(
            found.problem._replace(summed=summed), link, found.layers, gain
        )
        margins = margins.matched_to(bler)
    expected = ranking.rate(link, typical(sinr) * (correction.mean_gain() / gain)[:, None]).sum(1)
    later = jnp.full_like(gain, _LATER)
    power = jnp.where(found.layers.is_own, found.layers.beams.squared().sum(1)[:, None], 0)
    share = power.sum((0, 2)) / jnp.maximum(prbs, 1).astype(power.dtype)
    status = found.problem.summed.status
    return Proposal(served, margins, expected, later, status, found.precoder, share)
