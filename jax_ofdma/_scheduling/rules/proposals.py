"""Our rule's two methods of choosing owners, and the margins of the blocks that they allow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._adaptation.belief import Correction
from ..._adaptation.margins import Margins
from ..._allocation.coded import blocks, estimate
from ..._allocation.coded.estimate import Moments
from ..._allocation.coded.owners import choose_owners
from ..._allocation.coded.problem import Inputs, Problem, normalise
from ..._allocation.coded.resources import by_group
from ..._allocation.problem import is_valid, ownership
from ..._allocation.status import Status, first_fault
from ..._channel.csi import zero_where_masked
from ..._channel.forecast import Compact
from ..._coding.link import tables_of
from ..._xla.fusion import materialise
from ..._xla.reductions import count_true, total
from . import ranking
from .view import SlotView, assign_groups


class Proposal(NamedTuple):
    """Owners, before any MCS is chosen."""

    user: Array  # [K]; with a precoder, [M, K] True where a user has a beam
    margins: Margins
    expected: Array  # [M] the bits that each user was expected to get when owners were chosen
    later: Array  # [M] the bits of a retransmission on as many PRBs, over the bits of these
    status: Array
    precoder: Array | None = None
    power_share: Array | float = 1.0  # [M] each user's mean share of its PRBs' power


def ranked(
    slot: SlotView,
    correction: Correction,
    weights: Array,
    efficiency: Array,
    cap: Array | None,
    with_draws: bool = False,
) -> Proposal:
    """Give each group to the best weighted rate, or score. A cap always brings draws."""
    rate = _rate(slot, correction)
    wanted = None if slot.waiting is None else slot.waiting / efficiency
    user = assign_groups(slot, rate, weights * efficiency, wanted, leaves_none_idle=True)
    owners = _owners_only(slot, correction, user, cap)
    margins = _margins(slot, owners, user, with_draws or cap is not None)
    cnr, error = (zero_where_masked(slot.csi, x) for x in (slot.csi.cnr, slot.csi.error))
    status = first_fault({Status.BAD_CNR: ~is_valid(cnr), Status.BAD_ERROR: ~is_valid(error)})
    expected = total(jnp.where(ownership(user, len(rate)), rate, 0))
    return Proposal(user, margins, expected, ranking.later_share(rate, user), status)


def _owners_only(slot: SlotView, correction: Correction, user: Array, cap: Array | None) -> Problem:
    """The problem `of_owners`, without touching the other users' large error factors."""
    known, owner, is_used = slot.forecast, jnp.maximum(user, 0), user[None] >= 0
    place = (owner[None], jnp.arange(len(user), dtype=jnp.int32)[None])
    gain = (10 ** (correction.offset_db / 10))[place[0]]
    rows = (known.h_hat[place], known.error_factor[place], known.noise_power[place] / gain)
    mean, factor = Compact(*rows, is_used).over_noise()
    snrs = (
        jnp.where(is_used, x[place] * gain * slot.power, 0) for x in (slot.csi.cnr, slot.csi.error)
    )
    snr, error = materialise(list(snrs))
    status = jnp.zeros((), jnp.int32)
    return Problem(mean, factor, slot.power, snr, error, is_used, slot.weights, cap, None, status)


def searched(
    slot: SlotView, correction: Correction, weights: Array, efficiency: Array, cap: Array | None
) -> Proposal:
    """Search for owners as `allocate_coded` does, among the groups that retransmissions leave."""
    known, link, rate = slot.forecast, slot.link, _rate(slot, correction)
    noise_power = known.noise_power * 10 ** (-correction.offset_db[:, None] / 10)
    corrected = known.h_hat, known.error_factor, noise_power, known.mask
    # The search knows nothing of bursts, so weights are scaled by rate with bursts/rate without.
    calm = _rate(slot, correction._replace(burst_chance=0 * correction.burst_chance))
    unharmed = (rate.sum(1) + 1e-6) / (calm.sum(1) + 1e-6)
    weights *= efficiency * unharmed
    problem = normalise(Inputs(*corrected, slot.budget, weights, cap, slot.waiting))
    taken = jnp.full(link.prbs, -1, jnp.int32)
    if (needed := slot.to_retransmit()) is not None:
        groups = ranking.retransmission_owners(by_group(rate, link.rbg_size), needed)
        taken = ranking.usable_prbs(link, rate, groups)
        is_free = jnp.repeat(groups < 0, link.rbg_size)[None, : link.prbs]
        problem = problem._replace(usable=problem.usable & is_free)
    user = jnp.maximum(choose_owners(problem, link)[0], taken)

    owners = problem.of_owners(user)._replace(usable=user[None] >= 0)
    margins = _margins(slot, owners, user, with_draws=True)
    bler = margins.bler()
    bler = bler if cap is None else jnp.where(bler <= cap[:, None], bler, 1)
    expected = unharmed * (slot.block_sizes(user) * (1 - bler)).max(1)
    return Proposal(user, margins, expected, ranking.later_share(rate, user), problem.status)


def _rate(slot: SlotView, correction: Correction) -> Array:
    """About the bits `[M, K]` that each PRB would carry."""
    cnr = ranking.trusted_cnr(slot.csi)
    return ranking.rate(slot.link, cnr * (slot.power * correction.mean_gain())[:, None])


def _margins(slot: SlotView, owners: Problem, user: Array, with_draws: bool) -> Margins:
    """The margins of every MCS, for a problem `of_owners`."""
    link, dtype = slot.link, slot.weights.dtype
    owned = ownership(user, len(slot.weights))
    share = (by_group(owned.astype(dtype), link.rbg_size) > 0).astype(dtype)
    moments = estimate.Groups.of(owners, link).together(share)[0]
    mean, variance = estimate.quality_moments(link, Moments(*(x[..., 0] for x in moments)))
    margins = Margins.of_quality(link, count_true(owned), mean, variance)
    if not with_draws:
        return margins
    lowest, tables = jnp.zeros(len(owned), jnp.int32), tables_of(link, dtype)
    bler = blocks.expected_blers(owners, link, tables, user, lowest, len(link.code_rate))
    return margins.matched_to(bler.T)
