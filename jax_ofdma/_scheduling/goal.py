"""The rates that a long-run goal asks for at given weights, and how far a plan is from them."""

import math
from typing import NamedTuple

import numpy as np
import scipy

_UNSPENT_SCALE = 100  # unspent power counts as a miss of 1% where it is worth 1e-4 of the rates


class Goal(NamedTuple):
    """A budget, and the mean rates that are optimal for given weights.

    With c for a factor that all users share, a user's optimal rate is::

        max(floor, c · scale · (preference/weight)^(1/α))

    The methods take `prices` `[M + 1]`, which are the weights and then λ, and a `usage` `[M + 1]`,
    which is the mean rates and then the mean power.
    """

    budget: float
    floor: np.ndarray  # [M] the minimum rates
    scale: np.ndarray  # [M] the ratios of the rates, or all 1
    preference: np.ndarray  # [M] the weights of the users' utilities
    alpha: float

    def among(self, users: np.ndarray) -> "Goal":
        """The goal of the users marked True."""
        floor, scale, preference = (x[users] for x in (self.floor, self.scale, self.preference))
        return self._replace(floor=floor, scale=scale, preference=preference)

    def log_rates(self, weights: np.ndarray, alpha: float) -> np.ndarray:
        """Return the logarithms of the optimal rates for `alpha` > 0, with no floors and c = 1."""
        counts = self.preference * self.scale > 0
        scale, preference = (np.where(counts, x, 1) for x in (self.scale, self.preference))
        return np.where(counts, np.log(scale) + np.log(preference / weights) / alpha, -np.inf)

    def miss(self, prices: np.ndarray, usage: np.ndarray) -> float:
        """The largest relative distance from the budget, a floor or an optimality condition."""
        weights, rate = prices[:-1], np.maximum(usage[:-1], 1e-9 * usage[:-1].max() + 1e-30)
        value = weights * rate
        # At α = 0 the conditions fix the weights, and at α = ∞ the rates.
        on_rates = 1 - 1 / (1 + self.alpha)
        with np.errstate(divide="ignore", invalid="ignore"):
            below_floor = np.log(self.floor / rate)
            too_low = (1 - on_rates) * np.log(self.preference / weights)
            too_low += on_rates * np.log(self.scale / rate)
        too_low = np.where(self.preference * self.scale > 0, too_low, -np.inf)
        factor = log_factor(value, below_floor, too_low, value.sum())
        shortfall = np.maximum(below_floor, too_low + factor)

        unspent = self.budget - usage[-1]
        power_miss = abs(unspent) / self.budget
        if unspent > 0:
            power_miss = min(power_miss, _UNSPENT_SCALE * prices[-1] * unspent / value.sum())
        return max(np.abs(shortfall).max(), power_miss)


def log_factor(weights: np.ndarray, log_floor: np.ndarray, logs: np.ndarray, value: float) -> float:
    """The t at which Σ weights·exp(max(`log_floor`, `logs` + t)) is `value`, or nearest to it."""

    def excess(t: float) -> float:
        return weights @ np.exp(np.maximum(log_floor, logs + t)) - value

    highest = math.log(2 * value) - (np.log(weights) + logs).max()
    lowest = highest - 60
    return (
        lowest
        if excess(lowest) >= 0
        else scipy.optimize.brentq(excess, lowest, highest, xtol=1e-13)
    )
