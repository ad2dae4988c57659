"""Plan a slot by turns: owners for the powers, and then powers for the owners.

Powers are the same within a group of PRBs, and are shares `[C, G]` of each cell's budget.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._allocation.coded.resources import by_group, by_prb
from ..._allocation.network.links import Links
from ..._allocation.network.pricing import ranking_values
from ..._channel.csi import zero_where_masked
from ..._coding.link import CodedLink
from ..._xla.loops import repeat
from ..rules.ranking import retransmission_owners, top_rate
from .interface import NetworkPlan, NetworkView

# These were set on other drops of `experiments.network`, whose results change little with them.
# A user is kept off a group whose power is under the first part of even power, if its SINR is then
# under the second. Such a group would spoil its block, for which one MCS must do.
_FAINT_POWER, _FAINT_SINR = 0.7, 0.2
_ERROR_WORTH = 0.7  # a link counts as γ̂ + _ERROR_WORTH·ρ, since an MCS cannot follow the error


def _group_sizes(link: CodedLink, dtype: Any) -> Array:
    """`[1, G]` the PRBs of each group."""
    return jnp.asarray(np.bincount(np.arange(link.prbs) // link.rbg_size)[None], dtype)


def even_shares(network: NetworkView) -> Array:
    """`[C, G]` the same power on every PRB."""
    shares = _group_sizes(network.link, network.weights.dtype) / network.link.prbs
    return jnp.tile(shares, (len(network.mean_cnr), 1))


def _links(network: NetworkView, gap: Any) -> Links:
    """The links to all users on each group. Their own are divided by the code's `gap`."""
    link, csi, weights = network.link, network.own_csi, network.weights
    sizes = _group_sizes(link, weights.dtype)
    cnr, error = (by_group(zero_where_masked(csi, x), link.rbg_size) for x in (csi.cnr, csi.error))
    # A lost block needs power even if its user's queue is empty, and so its weight is 0.
    top = jnp.where(weights.max() > 0, weights.max(), 1)
    weights = jnp.where((weights == 0) & (network.retransmission_groups > 0), 1, weights / top)
    gain = network.mean_cnr[..., None] * (network.budget / sizes)[None]
    return Links(
        (cnr + _ERROR_WORTH * error) * network.budget / (jnp.asarray(gap, cnr.dtype) * sizes**2),
        error / jnp.where(cnr + error > 0, cnr + error, 1),
        weights[:, None] * sizes,
        gain,
        jnp.ones_like(gain),
        jnp.asarray(top_rate(link) * math.log(2), weights.dtype),
    )


def _owners(network: NetworkView, links: Links, shares: Array) -> Array:
    """`[C, G]` about what the cells will choose: retransmissions first, then the best rates."""
    is_taken, user = network.users >= 0, jnp.maximum(network.users, 0)
    values = jnp.where(is_taken[..., None], ranking_values(links, network.cell, shares)[user], 0)
    needed = network.retransmission_groups[user] * (0 if network.exchange_delay else 1)
    repeating = jax.vmap(retransmission_owners)(values, needed)
    values = jnp.where(needed[..., None] > 0, 0, values)
    place = jnp.where(repeating >= 0, repeating, values.argmax(1).astype(jnp.int32))
    has_owner = (repeating >= 0) | (values.max(1) > 0)
    return jnp.where(has_owner, jnp.take_along_axis(user, place, 1), -1)


def alternate(
    network: NetworkView,
    update: Callable[[Links, Array], Array],
    last: Array,
    steps: int,
    memory: Any,
    gap: Any,
) -> tuple[Array, NetworkPlan]:
    """Return the shares after `steps` turns of `update(owners, shares)`, and their plan.

    The turns start from even power, mixed with the part `memory` of the `last` slot's shares.
    """
    links, even, link = _links(network, gap), even_shares(network), network.link

    def turn(_: Array, shares: Array) -> Array:
        return update(links.to_owners(_owners(network, links, shares)), shares)

    shares = repeat(turn, even + jnp.asarray(memory, even.dtype) * (last - even), steps)
    planned = shares
    if network.exchange_delay:  # a cell that is idle now may have bits by then
        planned = jnp.where((_owners(network, links, even) < 0).all(1, keepdims=True), even, shares)
    sinr = links.own_gain * planned[network.cell] / links.noise(planned).mean
    is_allowed = (planned >= _FAINT_POWER * even)[network.cell] | (sinr >= _FAINT_SINR)
    power = planned * network.budget / _group_sizes(link, shares.dtype)
    return shares, NetworkPlan(by_prb(power, link), mask=by_prb(is_allowed, link))
