"""Minimise the dual bound (18) where Newton's method alone does not.

Total power is nearly linear in the water level, except that it jumps up where a subcarrier changes
owner. So Newton's step is right unless such a jump lies in its way. The dual values at the two
ends of the bracket then say where the jump is, and the search lands on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import running_total, total
from .cells import Cells, Response

_TOLERANCE = 2e-7  # of the dual value; float32 can tell no more
_MAX_STEPS = 40
_NARROW = 0.05  # the relative width of a bracket over which power is taken as linear


class _Probe(NamedTuple):
    level: Array
    user: Array
    sums: Response

    def spent_at(self, level: Array) -> Array:
        """The power that this assignment would take at another water level."""
        return self.sums.power + self.sums.slope * (level - self.level)

    def target(self) -> Array:
        """The water level at which this assignment would take the budget."""
        return self.level + (1 - self.sums.power) / jnp.maximum(self.sums.slope, 1e-30)


class _Search(NamedTuple):
    under: _Probe
    over: _Probe  # at an infinite water level until one is found
    last_was_over: Array
    level: Array  # where to look next
    bound: Array
    at_jump: Array
    done: Array


def _jump_level(cells: Cells, under: _Probe, over: _Probe) -> Array:
    """Where a single jump in power would explain the rise in surplus, ∫ power dλ."""
    width = over.level - under.level
    fall = cells.price(under.level) * width / (1 + over.level)  # in λ
    stretch = width / (1 + under.level)
    # Averages are over λ, which weights the lower water levels more.
    middle = jnp.where(
        stretch < 0.01,
        0.5 - stretch / 6,
        ((1 + stretch) * jnp.log1p(stretch) / stretch - 1) / stretch,
    )
    level = under.level + middle * width
    low, high = under.spent_at(level), over.spent_at(level)
    mean_power = (over.sums.surplus - under.sums.surplus) / fall
    above = jnp.clip((mean_power - low) / (high - low), 0, 1)
    above = jnp.where((high > low) & (above >= 0), above, 0.5)
    return under.level + width * (1 - above) / (1 + above * stretch)


def _step(cells: Cells, search: _Search) -> _Search:
    level = search.level
    user, winners = cells.auction(level)
    probe = _Probe(level, user, Response(*map(total, winners)))
    is_over = probe.sums.power > 1
    under, over = choose(is_over, (search.under, probe), (probe, search.over))
    dual = cells.price(level) + probe.sums.surplus

    newton = probe.target()
    width = over.level - under.level
    bracketed = (under.level > 0) & (over.level < jnp.inf)
    narrow = width < _NARROW * over.level
    margin = jnp.where(narrow, 0, 0.02 * width)  # a wide bracket must shrink
    jump = jnp.clip(_jump_level(cells, under, over), under.level + margin, over.level - margin)
    # A jump matters only if neither side could meet the budget without crossing it.
    jump = jnp.maximum(jump, over.target())
    jump = jnp.minimum(jump, under.target())
    blocked = bracketed & (over.target() < under.target()) & (jump != newton)
    following = jnp.where(blocked, jump, newton)
    inside = (following >= under.level) & (following <= over.level) & (following > 0)
    following = jnp.where(inside, following, under.level + width / 2)

    def negligible(move: Array) -> Array:
        """Whether a move of the water level changes the dual and the power too little to see."""
        drop = jnp.abs((1 - probe.sums.power) * move) * cells.price(level) / (1 + level)
        return (drop <= _TOLERANCE * dual) & (jnp.abs(move) <= _NARROW * level)

    balanced = negligible((newton - level) / 2) | (probe.sums.slope == 0)
    at_jump = ~balanced & blocked & narrow & negligible(following - level)
    bound = jnp.minimum(search.bound, dual)
    return _Search(under, over, is_over, following, bound, at_jump, balanced | at_jump)


def minimise_dual(cells: Cells, level: Array) -> tuple[Array, Array, Array, Array]:
    """The users `[K]`, their rough water level, the least dual value seen, and the steps spent."""
    zero, no = jnp.zeros_like(cells.peak), jnp.zeros((), bool)
    idle = _Probe(zero, jnp.zeros(cells.gain.shape[1], jnp.int32), Response(zero, zero, zero))
    start = _Search(idle, idle._replace(level=zero + jnp.inf), no, level, zero + jnp.inf, no, no)
    search, steps = repeat_while(lambda s: ~s.done, lambda s: _step(cells, s), start, _MAX_STEPS)

    # At a jump the subcarriers that differ are tied. On a flat channel that is all of them,
    # so reassign as many as bring the power nearest to the budget.
    under, over = search.under, search.over
    low, high = under.spent_at(search.level), over.spent_at(search.level)
    wanted = jnp.where(
        search.at_jump, (1 - low) / (high - low), search.last_was_over.astype(low.dtype)
    )
    rank = running_total((under.user != over.user).astype(low.dtype))
    reassigned = jnp.round(jnp.clip(wanted, 0, 1) * rank[-1])
    share = reassigned / jnp.maximum(rank[-1], 1)
    slope = under.sums.slope + share * (over.sums.slope - under.sums.slope)
    shift = (1 - low - share * (high - low)) / slope
    level = search.level + jnp.where(search.at_jump, jnp.maximum(shift, -search.level / 2), 0)
    last = choose(search.last_was_over, over, under)
    user = jnp.where(
        search.at_jump, jnp.where(rank <= reassigned, over.user, under.user), last.user
    )
    return user, level, search.bound, steps
