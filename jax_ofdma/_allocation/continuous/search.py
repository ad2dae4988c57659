"""Minimise the dual bound (equation 18) where Newton's method alone does not.

Total power is nearly linear in the water level, except that it jumps up where a subcarrier changes
owner. So Newton's step is right unless such a jump lies in its way. The dual values at the two
ends of the bracket then say where the jump is, and the search lands on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import running_total, total
from .pairs import Pairs, Response

_TOLERANCE = 2e-7  # of the dual value; float32 can tell no more
_MAX_STEPS = 40
_NARROW = 0.05  # the relative width of a bracket over which power is taken as linear


class _Probe(NamedTuple):
    water_level: Array
    user: Array
    sums: Response

    def spent_at(self, water_level: Array) -> Array:
        """The power that this assignment would take at another water level."""
        return self.sums.power + self.sums.slope * (water_level - self.water_level)

    def target(self) -> Array:
        """The water level at which this assignment would take the budget."""
        return self.water_level + (1 - self.sums.power) / jnp.maximum(self.sums.slope, 1e-30)


class _Search(NamedTuple):
    under: _Probe
    over: _Probe  # at an infinite water level until one is found
    last_was_over: Array
    water_level: Array  # where to look next
    bound: Array
    at_jump: Array
    done: Array


def _jump_water_level(pairs: Pairs, under: _Probe, over: _Probe) -> Array:
    """Where a single jump in power would explain the rise in surplus, ∫ power dλ."""
    width = over.water_level - under.water_level
    fall = pairs.price(under.water_level) * width / (1 + over.water_level)  # in λ
    stretch = width / (1 + under.water_level)
    # Averages are over λ, which weights the lower water levels more.
    middle = jnp.where(
        stretch < 0.01,
        0.5 - stretch / 6,
        ((1 + stretch) * jnp.log1p(stretch) / stretch - 1) / stretch,
    )
    water_level = under.water_level + middle * width
    low, high = under.spent_at(water_level), over.spent_at(water_level)
    mean_power = (over.sums.surplus - under.sums.surplus) / fall
    above = jnp.clip((mean_power - low) / (high - low), 0, 1)
    above = jnp.where((high > low) & (above >= 0), above, 0.5)
    return under.water_level + width * (1 - above) / (1 + above * stretch)


def _step(pairs: Pairs, search: _Search) -> _Search:
    water_level = search.water_level
    user, winners = pairs.best_users(water_level)
    probe = _Probe(water_level, user, Response(*map(total, winners)))
    is_over = probe.sums.power > 1
    under, over = choose(is_over, (search.under, probe), (probe, search.over))
    dual = pairs.price(water_level) + probe.sums.surplus

    newton = probe.target()
    width = over.water_level - under.water_level
    bracketed = (under.water_level > 0) & (over.water_level < jnp.inf)
    narrow = width < _NARROW * over.water_level
    margin = jnp.where(narrow, 0, 0.02 * width)  # a wide bracket must shrink
    jump = jnp.clip(
        _jump_water_level(pairs, under, over), under.water_level + margin, over.water_level - margin
    )
    # A jump matters only if neither side could meet the budget without crossing it.
    jump = jnp.maximum(jump, over.target())
    jump = jnp.minimum(jump, under.target())
    blocked = bracketed & (over.target() < under.target()) & (jump != newton)
    following = jnp.where(blocked, jump, newton)
    inside = (following >= under.water_level) & (following <= over.water_level) & (following > 0)
    following = jnp.where(inside, following, under.water_level + width / 2)

    def negligible(move: Array) -> Array:
        """Whether a move of the water level changes the dual and the power too little to see."""
        drop = jnp.abs((1 - probe.sums.power) * move) * pairs.price(water_level) / (1 + water_level)
        return (drop <= _TOLERANCE * dual) & (jnp.abs(move) <= _NARROW * water_level)

    balanced = negligible((newton - water_level) / 2) | (probe.sums.slope == 0)
    at_jump = ~balanced & blocked & narrow & negligible(following - water_level)
    bound = jnp.minimum(search.bound, dual)
    return _Search(under, over, is_over, following, bound, at_jump, balanced | at_jump)


def minimise_dual(pairs: Pairs, water_level: Array) -> tuple[Array, Array, Array, Array]:
    """The users `[K]`, their rough water level, the least dual value seen, and the steps spent."""
    zero, no = jnp.zeros_like(pairs.peak), jnp.zeros((), bool)
    idle = _Probe(zero, jnp.zeros(pairs.gain.shape[1], jnp.int32), Response(zero, zero, zero))
    start = _Search(
        idle, idle._replace(water_level=zero + jnp.inf), no, water_level, zero + jnp.inf, no, no
    )
    search, steps = repeat_while(lambda s: ~s.done, lambda s: _step(pairs, s), start, _MAX_STEPS)

    # At a jump the subcarriers that differ are tied. On a flat channel that is all of them,
    # so reassign as many as bring the power nearest to the budget.
    under, over = search.under, search.over
    low, high = under.spent_at(search.water_level), over.spent_at(search.water_level)
    wanted = jnp.where(
        search.at_jump, (1 - low) / (high - low), search.last_was_over.astype(low.dtype)
    )
    rank = running_total((under.user != over.user).astype(low.dtype))
    reassigned = jnp.round(jnp.clip(wanted, 0, 1) * rank[-1])
    share = reassigned / jnp.maximum(rank[-1], 1)
    slope = under.sums.slope + share * (over.sums.slope - under.sums.slope)
    shift = (1 - low - share * (high - low)) / slope
    water_level = search.water_level + jnp.where(
        search.at_jump, jnp.maximum(shift, -search.water_level / 2), 0
    )
    last = choose(search.last_was_over, over, under)
    user = jnp.where(
        search.at_jump, jnp.where(rank <= reassigned, over.user, under.user), last.user
    )
    return user, water_level, search.bound, steps
