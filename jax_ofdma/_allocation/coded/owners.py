"""Choose the groups' owners. Each group starts with its best user, and local search follows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._coding.link import CodedLink
from ..._xla.loops import repeat
from ..._xla.reductions import best_row, largest, largest_along_last, pick, total
from ..problem import ownership
from . import estimate
from .estimate import Groups, Moments
from .problem import Problem
from .resources import by_prb

_ROUNDS = 4


def best_owners(worth: Array, wanted: Array | None) -> Array:
    """Return the user to whom each group is worth most, or -1 if its `worth` `[M, G]` is all 0.

    With `wanted` `[M]`, groups are given out in turn, and a user stops once it has that much.
    """
    if wanted is None:
        return jnp.where(largest(worth) > 0, best_row(worth), -1)

    def give(left: Array, worth: Array) -> tuple[Array, Array]:
        owner = best_owners(jnp.minimum(worth, left), None)
        is_owner = jnp.arange(len(left), dtype=jnp.int32) == owner
        return jnp.where(is_owner, left - worth, left), owner

    return lax.scan(give, wanted, worth.T)[1]


class _Valuation(NamedTuple):
    """What is needed to value any set of groups."""

    problem: Problem
    link: CodedLink
    groups: Groups
    thresholds: estimate.Thresholds

    def goodput(self, moments: Moments) -> Array:
        """Estimate the goodput `[M, sets, MCS]`, which is 0 where the BLER cap is not met."""
        problem, row = self.problem, moments.prbs.astype(jnp.int32)
        threshold, code_variance, size = [
            x.at[row].get(mode="promise_in_bounds") for x in self.thresholds
        ]
        margin = estimate.margin(self.link, moments, threshold, code_variance)
        if problem.max_bits is not None:
            size = jnp.minimum(size, problem.max_bits[:, None, None])
        if problem.cap is not None:
            # The test is hopeful, since a block that it lets pass is checked again with draws.
            needed = -ndtri(problem.cap)[:, None, None]
            bound = estimate.chebyshev_bound(self.link, moments, threshold)
            may_pass = (margin >= 0.85 * needed) | (bound <= 4 * problem.cap[:, None, None])
            size = jnp.where(may_pass, size, 0)
        return size * (0.5 + 0.5 * lax.erf(margin * 0.5**0.5))

    def worth(self, each: Moments, last: Moments) -> Array:
        """Return the best MCS's weighted goodput `[M, G + 1]` on the sets `each`, then `last`."""
        both = Moments(*(jnp.concatenate(parts, -1) for parts in zip(each, last, strict=True)))
        return self.problem.weights[:, None] * largest_along_last(self.goodput(both))

    def toggled(self, owned: Array) -> Array:
        """The `worth` of `owned` `[M, G]` with each group added or taken away, then as it is."""
        share, alone = owned.astype(self.groups.prbs.dtype), self.groups.each()
        now, cross = self.groups.together(share)
        sign = 1 - 2 * share
        changes = (
            sign * alone.prbs,
            sign[None] * alone.mean,
            2 * sign[None] * cross + alone.variance,
        )
        return self.worth(Moments(*map(jnp.add, now, changes)), now)

    def first_owners(self) -> Array:
        """A group is worth what it carries alone, or its part of the whole band if that is more."""
        groups = self.groups
        values = self.worth(groups.each(), groups.together(jnp.ones_like(groups.prbs))[0])
        carried = jnp.maximum(groups.prbs - groups.mean[-1], 0)
        part = values[:, -1:] * carried / (total(carried)[:, None] + 1e-20)
        worth = jnp.where(groups.prbs > 0, jnp.maximum(values[:, :-1], part), 0)
        weights, max_bits = self.problem.weights, self.problem.max_bits
        return best_owners(
            worth, None if max_bits is None else weights * jnp.where(weights > 0, max_bits, 0)
        )


def _move(values: Array, owner: Array) -> Array:
    """Move each group whose move is the best for both its users. `values` is from `toggled`."""
    users, groups = (
        np.arange(len(values), dtype=np.int32)[:, None],
        np.arange(len(owner), dtype=np.int32),
    )
    change, is_owner = values[:, :-1] - values[:, -1:], users == owner[None]
    # The owner's own row stands for leaving the group idle.
    released = jnp.where(is_owner, change, 0).sum(0)
    gain = released[None] + jnp.where(is_owner | (change <= 0), 0, change)
    best, receiver = largest(gain), best_row(gain)
    is_idle = pick(is_owner | (change <= 0), receiver)
    involved = is_owner | ((users == receiver[None]) & ~is_idle[None])
    best_move = best_row(jnp.where(involved, best[None], 0).T)
    made = (best > 1e-5 * values[:, -1].sum()) & (
        ~involved | (best_move[:, None] == groups[None])
    ).all(0)
    return jnp.where(made, jnp.where(is_idle, -1, receiver), owner)


def choose_owners(problem: Problem, link: CodedLink) -> tuple[Array, Array]:
    """The owners `[K]` of the PRBs, -1 where idle, and a guess `[M]` of each user's MCS."""
    dtype, groups = problem.known.dtype, Groups.of(problem, link)
    valuation = _Valuation(problem, link, groups, estimate.thresholds(link, dtype))
    users = len(problem.weights)
    owner = repeat(
        lambda _, owner: _move(valuation.toggled(ownership(owner, users)), owner),
        valuation.first_owners(),
        _ROUNDS,
    )
    chosen = groups.together(ownership(owner, users).astype(dtype))[0]
    user = by_prb(owner, link)
    user = jnp.where(problem.usable[user, jnp.arange(link.prbs, dtype=jnp.int32)], user, -1)
    return user, best_row(valuation.goodput(chosen)[:, 0].T)
