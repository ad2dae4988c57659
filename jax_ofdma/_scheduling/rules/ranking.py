"""Give out groups of PRBs by a rough rate, with retransmissions first."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._allocation.coded.owners import best_owners
from ..._allocation.coded.resources import by_group, by_prb, ownership
from ..._coding.link import CodedLink
from ..._xla.fusion import stored
from ..._xla.loops import fold
from ..._xla.reductions import pick

_GAP = 1.5  # roughly the factor of SNR by which the MCSs fall short of Shannon's rate


def rate(link: CodedLink, snr: Array) -> Array:
    """About the bits that a PRB carries at `snr`."""
    top = float((link.bits_per_symbol * link.code_rate).max())
    return jnp.minimum(jnp.log2(1 + snr / _GAP), top) * link.elements_per_prb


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


def usable_prbs(link: CodedLink, rate: Array, owner: Array) -> Array:
    """Spread the groups' `owner` `[G]` over those PRBs `[K]` on which it has any `rate`."""
    user = by_prb(owner, link)
    return stored(jnp.where(pick(rate, jnp.maximum(user, 0)) > 0, user, -1))
