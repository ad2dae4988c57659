"""A long-run goal: the rates it asks for at given weights, and how far a plan is from it."""

import math
from typing import NamedTuple

import numpy as np
import scipy

_UNSPENT_SCALE = 100  # unspent power counts as a miss of 1% where it is worth 1e-4 of the rates


class Goal(NamedTuple):
    """User m should get max(floor, scale·(preference/weight)^(1/α) times a common factor).

    `prices` are `[M + 1]`, the weights and then λ; a `usage` is the mean rates, then the power.
    """

    budget: float
    floor: np.ndarray
    scale: np.ndarray
    preference: np.ndarray
    alpha: float

    def among(self, users: np.ndarray) -> "Goal":
        """The goal of the users marked True."""
        floor, scale, preference = (x[users] for x in (self.floor, self.scale, self.preference))
        return self._replace(floor=floor, scale=scale, preference=preference)

    def log_rates(self, weights: np.ndarray, alpha: float) -> np.ndarray:
        """The logarithms of the rates asked for at `alpha` > 0, but for floors and the factor."""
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
