"""What each user could do with each subcarrier, as a function of the water level."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.reductions import ratio
from ..continuous.guess import first_water_level
from ..continuous.pairs import BITS_PER_NAT, Pairs
from ..discrete.goodput.options import Options
from ..discrete.objective import Levels
from ..discrete.table import RateTable, snr_and_rate
from ..problem import Problem

_MOST_POWER = 1e12  # in budgets; an option that needs more has no share at any price searched
# The discrete search spans this ratio of prices, as the only usable users may have tiny weights.
_PRICE_RANGE = 1e15


class PricedOptions(NamedTuple):
    """The options `[L, M, K]` at one price. Continuous rates have L = 1. Power is in budgets."""

    price: Array
    surplus: Array
    rate: Array
    power: Array
    allowed: Array
    # `[M, K]` each pair's basic option, which has a rate at any price. For discrete rates it is
    # the first level, and for continuous rates it has an SNR of 1.
    basic_rate: Array
    basic_power: Array


class OptionCurve(NamedTuple):
    """The options as a function of the water level, and the range in which to search for that.

    The power rises with the water level, whose scale is free. Continuous rates use the scale of the
    ordinary allocator, and discrete rates use 1/λ.
    """

    at: Callable[[Array], PricedOptions]
    lowest: Array
    guess: Array
    highest: Array


def continuous_options(problem: Problem, usable: Array) -> OptionCurve:
    """Give each `usable` pair `[M, K]` one option, which is to send at its optimal power."""
    pairs = Pairs.of(problem)
    # This is E ln(1 + X) to second order in the variance of X, which errs on the low side.
    basic_rate = (math.log(2) - pairs.error_share * (2 - pairs.error_share) / 8) * BITS_PER_NAT
    basic_power = ratio(jnp.ones_like(pairs.gain), jnp.maximum(pairs.gain, 1 / _MOST_POWER))

    def at(water_level: Array) -> PricedOptions:
        surplus, rate, power = (x[None] for x in pairs.offer(water_level))
        price, surplus, rate = (x * BITS_PER_NAT for x in (pairs.price(water_level), surplus, rate))
        return PricedOptions(price, surplus, rate, power, usable[None], basic_rate, basic_power)

    lowest, highest = pairs.water_level_range()
    return OptionCurve(at, lowest / 2, first_water_level(pairs), highest * len(problem.weights))


def _fixed_power_options(
    problem: Problem, usable: Array, table: RateTable, objective: str
) -> Callable[[Array], PricedOptions]:
    index = jnp.arange(len(table.bits), dtype=jnp.int32)[:, None, None]
    snr, rate = snr_and_rate(table, index, problem.error_share[None], objective)
    allowed = usable[None] & (snr < _MOST_POWER * problem.gain[None])
    power = jnp.where(allowed, ratio(snr, jnp.where(allowed, problem.gain, 1)), 0)
    value = problem.weights[None, :, None] * rate

    def at(inverse_price: Array) -> PricedOptions:
        price = ratio(jnp.ones_like(inverse_price), inverse_price)
        return PricedOptions(price, value - price * power, rate, power, allowed, rate[0], power[0])

    return at


def _goodput_options(
    problem: Problem, usable: Array, levels: Levels
) -> Callable[[Array], PricedOptions]:
    options = Options.of(problem, levels)
    allowed = usable[None] & (options.top_value > 0)
    weights = jnp.where(problem.weights > 0, problem.weights, 1)[None, :, None]

    def at(inverse_price: Array) -> PricedOptions:
        surplus, value, power = options.at_best_power(-jnp.log(inverse_price))
        price, rate = ratio(jnp.ones_like(inverse_price), inverse_price), ratio(value, weights)
        return PricedOptions(price, surplus, rate, power, allowed, rate[0], power[0])

    return at


def discrete_options(
    problem: Problem, usable: Array, levels: Levels, objective: str
) -> OptionCurve:
    """Give each `usable` pair `[M, K]` one option for each level, as a function of 1/λ."""
    if objective == "goodput":
        at = _goodput_options(problem, usable, levels)
    else:
        at = _fixed_power_options(problem, usable, levels.table, objective)
    # λ times the power spent is at most the weighted rate.
    lowest = 0.5 / (problem.gain.shape[1] * levels.table.bits[-1])
    return OptionCurve(at, lowest, 8 * lowest, _PRICE_RANGE * lowest)
