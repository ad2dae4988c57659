"""Give out groups of PRBs by a rough rate, with retransmissions first."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._allocation.coded.owners import best_owners
from ..._allocation.coded.resources import by_group, by_prb
from ..._allocation.problem import ownership
from ..._channel.csi import CSI, zero_where_masked
from ..._coding.link import CodedLink
from ..._xla.fusion import materialise
from ..._xla.loops import fold
from ..._xla.reductions import pick

GAP = 1.5  # the MCSs carry about log₂(1 + SNR/GAP) bits per symbol
# Users are ranked on the CNR γ̂ + _ERROR_WORTH·ρ. With 1, users with poor forecasts would win PRBs
# on which they need a low MCS. With 0, they would get too few.
_ERROR_WORTH = 0.4


def trusted_cnr(csi: CSI) -> Array:
    """The CNRs `[M, K]` to rank users on; 0 where a PRB may not be used."""
    return zero_where_masked(csi, csi.cnr + _ERROR_WORTH * csi.error)


def top_rate(link: CodedLink) -> float:
    """The bits per symbol of the highest MCS."""
    return float((link.bits_per_symbol * link.code_rate).max())


def rate(link: CodedLink, snr: Array) -> Array:
    """About the bits that a PRB carries at `snr`."""
    return jnp.minimum(jnp.log2(1 + snr / GAP), top_rate(link)) * link.elements_per_prb


def retransmission_owners(group_rate: Array, needed: Array) -> Array:
    """Let each user in turn take the `needed` `[M]` free groups of its best rate `[M, G]`.

    Returns:
        `[G]` the owners, or -1.
    """
    groups = group_rate.shape[1]
    is_earlier = np.tri(groups, k=-1, dtype=bool)

    def take(owner: Array, user: tuple[Array, Array, Array]) -> Array:
        index, rate, count = user
        rate = jnp.where(owner < 0, rate, 0)
        is_better = jnp.where(is_earlier, rate[None] >= rate[:, None], rate[None] > rate[:, None])
        return jnp.where((rate > 0) & (is_better.sum(1, dtype=count.dtype) < count), index, owner)

    users = (jnp.arange(len(needed), dtype=jnp.int32), group_rate, needed)
    return fold(take, jnp.full(groups, -1, jnp.int32), users)


def owners(
    link: CodedLink,
    rate: Array,
    weights: Array,
    wanted: Array | None,
    needed: Array | None,
    *,
    leaves_none_idle: bool = False,
) -> Array:
    """The owner `[K]` of each PRB, or -1, given the `rate` `[M, K]` of each.

    Retransmissions take the groups `needed` `[M]`. Then a user takes groups until their rate adds
    up to the bits `wanted` `[M]`. If it `leaves_none_idle`, those users also share what is left.
    """
    group_rate = by_group(rate, link.rbg_size)
    taken = None if needed is None else retransmission_owners(group_rate, needed)
    if taken is not None:
        group_rate = jnp.where(taken[None] < 0, group_rate, 0)
    owner = best_owners(weights[:, None] * group_rate, None if wanted is None else weights * wanted)
    if wanted is not None and leaves_none_idle:
        held = jnp.where(ownership(owner, len(rate)), group_rate, 0).sum(1, keepdims=True)
        fullness = jnp.where(held > 0, jnp.minimum(wanted[:, None] / held, 1), 0)
        owner = jnp.where(owner < 0, best_owners(fullness * group_rate, None), owner)
    return usable_prbs(link, rate, owner if taken is None else jnp.where(taken < 0, owner, taken))


def group_scores(link: CodedLink, scores: Array, usable: Array) -> tuple[Array, Array]:
    """The mean `[M, G]` of `scores` over each group's `usable` PRBs, and where it is above −∞."""
    count = by_group(usable.astype(scores.dtype), link.rbg_size)
    summed = by_group(jnp.where(usable, jnp.clip(scores, -1e30, 1e25), 0), link.rbg_size)
    return summed / jnp.maximum(count, 1), (count > 0) & (summed > -1e29)


def best_first(score: Array, allowed: Array) -> Array:
    """`[G]` the groups, from that with the highest `allowed` `score` `[M, G]` to the lowest."""
    return jnp.argsort(-jnp.where(allowed, lax.stop_gradient(score), -jnp.inf).max(0))


def owners_by_score(
    link: CodedLink,
    scores: Array,
    rate: Array,
    takes_part: Array,
    wanted: Array | None,
    needed: Array | None,
) -> Array:
    """`owners`, but each free group goes to the user with the highest of `scores` `[M, K]`.

    A user who has the bits `wanted` gets a further group only if all others have theirs too.
    """
    group_rate = by_group(rate, link.rbg_size)
    score, allowed = group_scores(link, lax.stop_gradient(scores), (rate > 0) & takes_part[:, None])
    taken = None if needed is None else retransmission_owners(group_rate, needed)
    if taken is not None:
        allowed &= taken[None] < 0

    def highest(score: Array, allowed: Array) -> Array:
        best = jnp.where(allowed, score, -jnp.inf).argmax(0).astype(jnp.int32)
        return jnp.where(allowed.any(0), best, -1)

    def give(left: Array, group: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        score, allowed, rate = group
        lacks = allowed & (left > 0)
        owner = highest(score, jnp.where(lacks.any(), lacks, allowed))
        return jnp.where(jnp.arange(len(left), dtype=jnp.int32) == owner, left - rate, left), owner

    if wanted is None:
        owner = highest(score, allowed)
    else:
        order = best_first(score, allowed)
        in_turn = lax.scan(give, wanted, (score.T[order], allowed.T[order], group_rate.T[order]))[1]
        owner = jnp.zeros_like(in_turn).at[order].set(in_turn, unique_indices=True)
    return usable_prbs(link, rate, owner if taken is None else jnp.where(taken < 0, owner, taken))


def usable_prbs(link: CodedLink, rate: Array, owner: Array) -> Array:
    """Give each group's `owner` `[G]` those of its PRBs `[K]` on which it has any `rate`."""
    user = by_prb(owner, link)
    return materialise(jnp.where(pick(rate, jnp.maximum(user, 0)) > 0, user, -1))


def later_share(rate: Array, user: Array) -> Array:
    """A user's mean rate on the whole band, over that on its own PRBs."""
    owned = ownership(user, len(rate))
    own = jnp.where(owned, rate, 0).sum(1) / jnp.maximum(owned.sum(1), 1).astype(rate.dtype)
    usual = rate.sum(1) / jnp.maximum((rate > 0).sum(1), 1).astype(rate.dtype)
    return jnp.minimum(usual / (own + 1e-6), 1)
