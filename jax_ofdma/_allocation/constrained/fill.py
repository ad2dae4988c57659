"""Continuous rates on fixed owners: the water levels that meet every constraint exactly.

A user's water level is given as the headroom of its best subcarrier, as in `Pairs`. It is the
higher of the level that its needed rate takes, and the level that its weight earns. One *control*
for each budget moves them all: the factor t of the ratios, or else the best pair's earned headroom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.loops import repeat_while
from ..._xla.reductions import pick
from ..continuous.pairs import BITS_PER_NAT, Pairs
from ..problem import LEAST_GAIN, ownership, per_user
from .goal import Goal, least_quotient
from .offers import MOST_HEADROOM, MOST_POWER, ContinuousRates, Offers, water_levels
from .search import Dual

_LEAST = 1e-25
_MAX_STEPS = 40
_NEWTON_STEPS = 8  # after these, every other step halves the bracket


def _solve(
    function: Callable[[Array], tuple[Array, Array]], start: Array, most: Array, tolerance: float
) -> Array:
    """The x up to `most` at which each entry of a rising function is 1, or is nearest to that.

    `function` also returns its derivative by ln x. The steps are Newton's, on log-log axes.
    """

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, is_done, count = state
        value, slope = function(x)
        low, high = jnp.where(value < 1, x, low), jnp.where(value < 1, high, x)
        value = jnp.maximum(value, 1e-30)
        # Where a user's last subcarrier reaches its cap, the slope is infinite and x would stall.
        step = jnp.clip(-jnp.log(value) / jnp.clip(slope / value, 1e-9, 1e3), -30, 30)
        newton = jnp.clip(x * jnp.exp(step), _LEAST, most)
        is_done |= (jnp.abs(value - 1) <= tolerance) | (newton == x)
        is_slow = (count > _NEWTON_STEPS) & (count % 2 == 0) & (low > 0) & (high < jnp.inf)
        is_inside = (low < newton) & (newton < high) & ~is_slow
        following = jnp.where(is_inside, newton, jnp.sqrt(low) * jnp.sqrt(high))
        return jnp.where(is_done, x, following), low, high, is_done, count + 1

    start = jnp.minimum(jnp.maximum(start, _LEAST), most)
    count = jnp.zeros((), jnp.int32)
    first: tuple[Array, ...] = start, 0 * start, jnp.inf + start, most <= _LEAST, count
    return repeat_while(lambda state: ~state[3].all(), improve, first, _MAX_STEPS)[0][0]


class Filling(NamedTuple):
    """The solution on fixed owners."""

    headroom: Array  # [M]
    control: Array  # [M or 1]
    is_needed: Array  # [M] whether a user's needed rate sets its level
    is_binding: Array  # [M or 1] whether a budget sets its control


class Assignment(NamedTuple):
    """Fixed owners `[K]`, with their pairs."""

    user: Array
    rates: ContinuousRates  # [K]
    peak: Array  # [M] each user's best gain
    goal: Goal

    @classmethod
    def of(cls, rates: ContinuousRates, user: Array, goal: Goal) -> "Assignment":
        """A `user` of -1 leaves its subcarrier idle."""
        own, users = rates.assigned(jnp.maximum(user, 0)), len(goal.weights)
        own = own._replace(gain=jnp.where((user >= 0) & own.is_usable, own.gain, 0))
        is_held = ownership(user, users)
        peak = jnp.where(is_held, lax.stop_gradient(own.gain)[None], 0).max(1)
        return cls(jnp.maximum(user, 0), own, peak, goal)

    def offers(self, headroom: Array) -> Offers:
        """`[K]` at each user's `headroom` `[M]`."""
        peak, level = (pick(x[:, None], self.user) for x in (self._safe_peak, headroom))
        pairs = Pairs(self.rates.gain, self.rates.error_share, jnp.ones_like(peak), peak)
        return self.rates.at_headroom(jnp.where(level > 0, pairs.headroom(level), -1))

    @property
    def _safe_peak(self) -> Array:
        return jnp.maximum(self.peak, LEAST_GAIN)

    @property
    def _highest(self) -> Array:
        return jnp.minimum(self.peak * MOST_POWER, MOST_HEADROOM)

    def sums(self, headroom: Array) -> Offers:
        """`[M]` the sums of `offers` over each user's subcarriers."""
        return Offers(*(per_user(x, self.user, len(self.peak)) for x in self.offers(headroom)))

    @property
    def _weighted(self) -> Pairs:
        """Each user's best pair, against the best of all that share its budget."""
        strength = lax.stop_gradient(self.goal.weights) * self.peak
        top = strength if self.goal.is_uplink else strength.max(keepdims=True)
        return Pairs(self.peak, 0 * self.peak, self.goal.weights, jnp.maximum(top, LEAST_GAIN))

    def _earned(self, control: Array) -> Array:
        return jnp.clip(self._weighted.headroom(control), 0, self._highest)

    def _highest_control(self, most_factor: Any) -> Array:
        """`[M or 1]` where power is no longer worth its price, or a user's rate stops rising."""
        goal, top = self.goal, self._weighted.peak
        has_price = goal.price > 0
        worthwhile = BITS_PER_NAT * top / jnp.where(has_price, goal.price, 1) - 1
        worthwhile = jnp.where(has_price, jnp.clip(worthwhile, 0, MOST_HEADROOM), MOST_HEADROOM)
        ratios = jnp.where(self.peak > 0, goal.ratios, 0)
        factor = jnp.minimum(least_quotient(self.sums(self._highest).rate, ratios), most_factor)
        return jnp.where(goal.has_ratios, factor, worthwhile)

    def fill(self, dual: Dual, most_factor: Any) -> Filling:
        """Start from `dual`. If the minimum rates need more than a budget, it is exceeded."""
        goal = self.goal
        tolerance = 2e-6 if self.peak.dtype == jnp.float32 else 1e-12

        def needed(control: Array, start: Array) -> Array:
            if not goal.has_needs:
                return 0 * start
            needs = goal.needs(control) * (1 + tolerance)
            unit = jnp.where(needs > 0, needs, 1)

            def share_of_need(headroom: Array) -> tuple[Array, Array]:
                sums = self.sums(headroom)
                return sums.rate / unit, BITS_PER_NAT * sums.slope * headroom / (
                    1 + headroom
                ) / unit

            return _solve(share_of_need, start, jnp.where(needs > 0, self._highest, 0), tolerance)

        def spent(control: Array) -> tuple[Array, Array]:
            least, earned = needed(control, start), self._earned(control)
            sums = self.sums(jnp.maximum(least, earned))
            for_rate = (1 + least) / self._safe_peak * (control * goal.ratios) / BITS_PER_NAT
            for_rate = jnp.where(
                (control * goal.ratios >= goal.min_rates) & (self.peak > 0), for_rate, 0
            )
            for_weight = sums.slope * control * (goal.weights / self._weighted.peak)
            slope = jnp.where(earned > least, for_weight, for_rate)
            return goal.by_budget(sums.power) * (1 + 4 * tolerance), goal.by_budget(slope)

        most = self._highest_control(most_factor)
        earning = jnp.maximum(BITS_PER_NAT * self._weighted.peak / dual.prices - 1, 1e-3)
        control = jnp.where(goal.has_ratios, goal.best_factor(dual.weights), earning)
        control = jnp.minimum(control, most) if goal.budgets else most
        start = needed(control, jnp.maximum(water_levels(*dual) * self.peak - 1, 1e-3))
        if goal.budgets:
            control = _solve(spent, control, most, 4 * tolerance)
        # In the uplink each budget allows its own factor, and the least holds for all.
        common = jnp.where(goal.ratios * self.peak > 0, control, most.max()).min()
        control = jnp.where(goal.has_ratios, common, control)
        least, earned = needed(control, start), self._earned(control)
        return Filling(jnp.maximum(least, earned), control, least > earned, control < most)

    def near(self, filling: Filling) -> Offers:
        """The `offers` of a filling, with the derivatives that keep its constraints met."""
        goal, (headroom, control, is_needed, is_binding) = self.goal, filling
        sums, slopes = jax.jvp(self.sums, (headroom,), (jnp.ones_like(headroom),))
        rate_slope, power_slope = lax.stop_gradient(slopes[:2])

        def rise(control: Array) -> Array:
            lacking = (goal.needs(control) - sums.rate) / jnp.where(
                rate_slope > 0, rate_slope, jnp.inf
            )
            return _change(jnp.where(is_needed, lacking, self._earned(control)))

        def spent(control: Array) -> Array:
            return goal.by_budget(sums.power + power_slope * rise(control))

        used, slope = jax.jvp(spent, (control,), (jnp.ones_like(control),))
        slope = lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
        move = jnp.where(is_binding, -used / slope, self._highest_control(MOST_HEADROOM))
        return self.offers(headroom + rise(control + _change(move)))


def _change(values: Array) -> Array:
    """Zeros that have the derivatives of `values`."""
    return values - lax.stop_gradient(values)
