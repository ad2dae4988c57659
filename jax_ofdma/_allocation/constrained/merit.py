"""What a choice of options is worth, if its constraints may still be missed a little.

The Lagrangian charges a miss and rewards a surplus at the same multiplier. The real objective
rewards no surplus, and allows no miss. A `leniency` from 1 towards 0 leads from one to the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._xla.fusion import materialise
from ..._xla.reductions import total_of_rows
from ..continuous.pairs import BITS_PER_NAT
from .goal import Goal
from .offers import Offers, water_levels
from .rounding import RATE_TOLERANCE
from .search import Dual

_MARGIN = 1e-3  # on continuous rates, for the error of `Merit._refilled`
_SHARPEST = 60.0  # of the soft minimum over the users' ratios


class Merit(NamedTuple):
    """Its methods take the sums `[M, N]` over each user's options, for N choices."""

    goal: Goal
    dual: Dual
    temperature: Array  # of the search, which cannot price what is worth less than that
    is_continuous: bool
    most_rise: Array  # of ln(water level), that continuous rates may count on

    def _refilled(self, sums: Offers) -> tuple[Array, Array]:
        """About the rates and powers once each user's water level has moved to suit the goal."""
        if not self.is_continuous:
            return sums.rate, sums.power
        goal, slope = self.goal, jnp.maximum(sums.slope, 1e-3)
        level, rate = water_levels(*self.dual)[:, None], sums.rate / BITS_PER_NAT
        needs = goal.needs(goal.best_factor(self.dual.weights))[:, None] / BITS_PER_NAT
        if goal.is_uplink:
            rise = jnp.log1p(jnp.maximum((1 - sums.power) / (level * slope + 1e-30), -0.999999))
        else:
            free = jnp.log((goal.weights + 1e-30) / (self.dual.weights + 1e-30))[:, None]
            rise = jnp.maximum(free, ((1 + 2 * _MARGIN) * needs - rate) / slope)
        rise = jnp.where(sums.slope > 1e-3, jnp.minimum(rise, self.most_rise), 0)
        return BITS_PER_NAT * (rate + slope * rise), sums.power + level * slope * jnp.expm1(rise)

    def _slacks(self, rate: Array, power: Array) -> tuple[Array, Array]:
        goal, margin = self.goal, _MARGIN if self.is_continuous else -RATE_TOLERANCE / 2
        unspent = 1 + (1e-4 if self.is_continuous else 5e-7) - goal.by_budget(power)
        return rate - (1 + margin) * goal.min_rates[:, None], unspent

    @property
    def _budget_is_priced(self) -> bool:
        """Whether a common water level will meet the budget, or there is none."""
        return not self.goal.budgets or (self.is_continuous and not self.goal.is_uplink)

    def is_feasible(self, sums: Offers) -> Array:
        """Whether all of the choices meet the constraints."""
        spare, unspent = self._slacks(*self._refilled(sums))
        return (spare >= -1e-4 * self.is_continuous).all() & (
            self._budget_is_priced | (unspent >= 0).all()
        )

    def gains(self, sums: Offers, leniency: Array) -> Array:
        """`[N]` what each choice is worth beyond the first."""
        goal, (rate, power) = self.goal, self._refilled(sums)
        weights, prices = (x[:, None] for x in self.dual)
        own, (spare, unspent) = goal.weights[:, None], self._slacks(rate, power)
        multiplier = jnp.where(goal.has_ratios, 0, weights - own)
        by_user = own * rate
        if goal.has_needs:  # a missed rate costs far more than a budget, which any user can mend
            by_user += self._of_ratios(rate, leniency)
            least = weights / 10 + self.temperature / jnp.maximum(goal.min_rates[:, None], 1)
            by_user += _of_slack(spare, multiplier, least, leniency, leniency**2)
        if self._budget_is_priced:
            by_budget = -prices * goal.by_budget(power)
        else:
            least = goal.by_budget(weights * rate[:, :1]) / 50 + 1e-20
            by_budget = _of_slack(unspent, prices - goal.price, least, leniency, leniency)
            by_budget -= goal.price * goal.by_budget(power)
        gains = [total_of_rows(x - x[:, :1]) for x in materialise((by_user, by_budget))]
        return gains[0] + gains[1]

    def _of_ratios(self, rate: Array, leniency: Array) -> Array:
        """`[M, N]` terms whose sum is a soft minimum of rate/ratio, near the first choice."""
        goal, weights = self.goal, self.dual.weights
        wanted = (goal.best_factor(weights) * goal.ratios)[:, None]
        reached, share = rate / jnp.where(wanted > 0, wanted, 1), weights[:, None] * wanted
        sharpness = jnp.minimum(3 / leniency, _SHARPEST)
        lag = jnp.where(wanted > 0, -sharpness * reached, -jnp.inf)
        lag -= jax.nn.logsumexp(lag[:, 0] + jnp.log(share[:, 0] + 1e-30))
        loss = jnp.exp(jnp.minimum(lag, 8)) * (1 + jnp.maximum(lag - 8, 0))
        return jnp.where(wanted > 0, -share * loss / sharpness, 0)


def _of_slack(slack: Array, multiplier: Array, least: Array, reward: Array, charge: Array) -> Array:
    """A constraint's worth. The multiplier of one that was slack is 0, so a miss adds `least`."""
    return slack * jnp.where(slack >= 0, reward * multiplier, (multiplier + least) / charge)
