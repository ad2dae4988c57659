"""Find weights and a multiplier the way a market finds prices.

Every long-run goal has an optimum of the form (19) or (40) for some weights and one λ. A user
whose mean rate falls short of its demand has its weight raised, and λ rises while the mean power
is over budget. Only the demand differs between goals. Users with like channels make that process
stiff, so it takes damped Newton steps on a smoothed response, which is sharpened in stages.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

_TARGET = 5e-4  # the relative miss at which the search stops
_SMOOTHINGS = 0.1 / 3.0 ** np.arange(10)  # of the mean weighted rate of a subcarrier
_STEPS_PER_STAGE = 60
_FREE_POWER = 1e-4  # a budget worth less than this part of the rates need not be spent


class Demand(NamedTuple):
    """User m wants max(floor, scale·(preference/weight)^(1/α) times a level common to all)."""

    budget: float
    floor: np.ndarray
    scale: np.ndarray
    preference: np.ndarray
    rigidity: float  # α/(1 + α): 0 for a weighted sum, 1 for fixed ratios


class Market(NamedTuple):
    """Responses to prices `[M + 1]`, the weights and then λ; a supply is mean rates, then power."""

    supply: Callable[[np.ndarray], np.ndarray]
    # At a temperature: the supply, and its derivatives by the logarithms of the prices.
    smooth_supply: Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
    subcarriers: int


def _pressure(demand: Demand, prices: np.ndarray, supply: np.ndarray) -> np.ndarray:
    """How far each price is too low, as the logarithm of demand over supply."""
    weights, rate = prices[:-1], np.maximum(supply[:-1], 1e-9 * supply[:-1].max() + 1e-30)
    value = weights * rate
    with np.errstate(divide="ignore", invalid="ignore"):
        below_floor = np.log(demand.floor / rate)
        wish = (1 - demand.rigidity) * np.log(demand.preference / weights)
        wish += demand.rigidity * np.log(demand.scale / rate)
    wish = np.where(demand.preference * demand.scale > 0, wish, -np.inf)

    def excess(level: float) -> float:
        return value @ np.expm1(np.maximum(below_floor, wish + level))

    # The common level is the one at which demand is worth as much as supply.
    level = -200 if excess(-200) >= 0 else optimize.brentq(excess, -200, 200, xtol=1e-13)
    shortfall = np.maximum(below_floor, wish + level) - np.log1p(excess(level) / value.sum())
    overspent = max(
        supply[-1] / demand.budget, _FREE_POWER * value.sum() / (prices[-1] * demand.budget)
    )
    return np.append(shortfall, np.log(overspent))


def _move(prices: np.ndarray, step: np.ndarray) -> np.ndarray:
    moved = prices * np.exp(step)
    return moved / moved[:-1].max()


def _linearise(
    market: Market, demand: Demand, prices: np.ndarray, temperature: float
) -> tuple[np.ndarray, np.ndarray]:
    supply, slopes = market.smooth_supply(prices, temperature)
    elasticity = slopes / np.maximum(supply, 1e-30)[:, None]

    def model(step: np.ndarray) -> np.ndarray:
        return _pressure(demand, prices * np.exp(step), supply * np.exp(elasticity @ step))

    here = np.zeros(len(prices))
    return model(here), optimize.approx_fprime(here, model, 1e-8)


def _settle(
    market: Market, demand: Demand, prices: np.ndarray, temperature: float, tolerance: float
) -> np.ndarray:
    pressure, slopes = _linearise(market, demand, prices, temperature)
    damping = 0.1
    for _ in range(_STEPS_PER_STAGE):
        if np.abs(pressure).max() < tolerance:
            break
        step = np.linalg.lstsq(damping * np.eye(len(prices)) - slopes, pressure)[0]
        step /= max(1, np.abs(step).max())
        trial = _move(prices, step)
        new_pressure, new_slopes = _linearise(market, demand, trial, temperature)
        # On a plateau the miss does not fall, but the pressure still points the same way.
        if new_pressure @ new_pressure < pressure @ pressure or new_pressure @ step > 0:
            prices, pressure, slopes, damping = (
                trial,
                new_pressure,
                new_slopes,
                max(damping / 3, 1e-4),
            )
        else:
            damping = max(4 * damping, np.abs(pressure).max())
    return prices


def clear(market: Market, demand: Demand, multiplier: float) -> tuple[np.ndarray, float]:
    """The best prices found from a guess of λ, and their largest relative miss."""
    prices = np.append(np.maximum(demand.preference / demand.preference.max(), 1e-3), multiplier)
    while not (supply := market.supply(prices)).any() and prices[-1] > 1e-12 * multiplier:
        prices[-1] /= 10
    best, least = prices, np.inf
    for smoothing in _SMOOTHINGS:
        temperature = smoothing * (prices[:-1] @ supply[:-1]) / market.subcarriers
        prices = _settle(market, demand, prices, temperature, max(smoothing / 3, _TARGET / 3))
        supply = market.supply(prices)
        miss = np.abs(_pressure(demand, prices, supply)).max()
        if miss < least:
            best, least = prices, miss
        if least <= _TARGET:
            break
    return best, least
