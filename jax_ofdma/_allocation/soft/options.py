"""What each user could do with each subcarrier, as a function of the water level."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.reductions import ratio
from ..continuous.cells import BITS_PER_NAT, Cells
from ..continuous.guess import first_level
from ..discrete.goodput.options import Options
from ..discrete.objective import Levels
from ..discrete.table import RateTable, snr_and_rate
from ..problem import Problem

_DEAREST = 1e12  # budgets; a dearer option has no share at any price that is searched
_PRICE_RANGE = 1e15  # of the discrete search; the users who can be served may have tiny weights


class PricedOptions(NamedTuple):
    """The options `[L, M, K]` at one λ; continuous rates have L = 1. Power is in budgets."""

    price: Array
    surplus: Array
    rate: Array
    power: Array
    allowed: Array
    # `[M, K]` a use of each cell that has a rate at any λ: the first level, or an SNR of 1.
    basic_rate: Array
    basic_power: Array


class OptionCurve(NamedTuple):
    """The options as a function of a water level, with which the power rises."""

    at: Callable[[Array], PricedOptions]
    lowest: Array
    guess: Array
    highest: Array


def continuous_options(problem: Problem, usable: Array) -> OptionCurve:
    """One option per cell that is `usable` `[M, K]`: its power (17)."""
    cells = Cells.of(problem)
    # E ln(1 + X) to second order in the variance of X, which errs on the low side.
    basic_rate = (math.log(2) - cells.spread * (2 - cells.spread) / 8) * BITS_PER_NAT
    basic_power = ratio(jnp.ones_like(cells.gain), jnp.maximum(cells.gain, 1 / _DEAREST))

    def at(level: Array) -> PricedOptions:
        surplus, rate, power = (x[None] for x in cells.offer(level))
        price, surplus, rate = (x * BITS_PER_NAT for x in (cells.price(level), surplus, rate))
        return PricedOptions(price, surplus, rate, power, usable[None], basic_rate, basic_power)

    lowest, highest = cells.level_range()
    return OptionCurve(at, lowest / 2, first_level(cells), highest * len(problem.weights))


def _fixed_power_options(
    problem: Problem, usable: Array, table: RateTable, objective: str
) -> Callable[[Array], PricedOptions]:
    index = jnp.arange(len(table.bits), dtype=jnp.int32)[:, None, None]
    snr, rate = snr_and_rate(table, index, problem.spread, objective)
    allowed = usable & (snr < _DEAREST * problem.gain)
    power = jnp.where(allowed, ratio(snr, jnp.where(allowed, problem.gain, 1)), 0)
    value = problem.weights[:, None] * rate

    def at(level: Array) -> PricedOptions:
        price = ratio(jnp.ones_like(level), level)
        return PricedOptions(price, value - price * power, rate, power, allowed, rate[0], power[0])

    return at


def _goodput_options(
    problem: Problem, usable: Array, levels: Levels
) -> Callable[[Array], PricedOptions]:
    options = Options.of(problem, levels)
    allowed = usable & (options.top_value > 0)
    weights = jnp.where(problem.weights > 0, problem.weights, 1)[:, None]

    def at(level: Array) -> PricedOptions:
        surplus, value, power = options.offer(-jnp.log(level))
        price, rate = ratio(jnp.ones_like(level), level), ratio(value, weights)
        return PricedOptions(price, surplus, rate, power, allowed, rate[0], power[0])

    return at


def discrete_options(
    problem: Problem, usable: Array, levels: Levels, objective: str
) -> OptionCurve:
    """One option per level of each `usable` cell. The water level is 1/λ."""
    if objective == "goodput":
        at = _goodput_options(problem, usable, levels)
    else:
        at = _fixed_power_options(problem, usable, levels.table, objective)
    # λ times the power spent is at most the weighted rate.
    lowest = 0.5 / (problem.gain.shape[1] * levels.table.bits[-1])
    return OptionCurve(at, lowest, 8 * lowest, _PRICE_RANGE * lowest)
