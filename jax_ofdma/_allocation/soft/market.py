"""Soft shares at a price, and the price at which they spend the budget."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.loops import choose, repeat_while
from ..._numerics.reductions import ratio, total
from ..continuous.cells import BITS_PER_NAT, Cells
from ..continuous.fast import first_level
from ..discrete.goodput.options import Options
from ..discrete.objective import Levels
from ..discrete.table import RateTable, snr_and_rate
from ..problem import Problem

_MAX_STEPS = 80
_DEAREST = 1e12  # budgets; a dearer option has no share at any price that is searched


class Menu(NamedTuple):
    """The options `[L, M, K]` at one price; continuous rates have L = 1."""

    price: Array
    surplus: Array
    rate: Array
    power: Array
    offered: Array
    may_idle: bool


class Mix(NamedTuple):
    """Shares of the options, summed over levels: `[M, K]`, but for the scalars."""

    share: Array
    rate: Array
    power: Array
    price: Array
    dual: Array


class Market(NamedTuple):
    """The menu as a function of a level, with which the power rises."""

    menu: Callable[[Array], Menu]
    lowest: Array
    guess: Array
    highest: Array


def continuous_market(problem: Problem, usable: Array) -> Market:
    """One option per cell that is `usable` `[M, K]`: its power (17)."""
    cells = Cells.of(problem)

    def menu(level: Array) -> Menu:
        surplus, rate, power = (x[None] for x in cells.offer(level))
        price = cells.price(level) * BITS_PER_NAT
        return Menu(price, surplus * BITS_PER_NAT, rate * BITS_PER_NAT, power, usable, False)

    lowest, highest = cells.level_range()
    return Market(menu, lowest / 2, first_level(cells), highest * len(problem.weights))


def _fixed_power_menu(
    problem: Problem, usable: Array, table: RateTable, objective: str
) -> Callable[[Array], Menu]:
    index = jnp.arange(len(table.bits), dtype=jnp.int32)[:, None, None]
    snr, rate = snr_and_rate(table, index, problem.spread, objective)
    offered = usable & (snr < _DEAREST * problem.gain)
    power = jnp.where(offered, ratio(snr, jnp.where(offered, problem.gain, 1)), 0)
    value = problem.weights[:, None] * rate

    def menu(level: Array) -> Menu:
        price = ratio(jnp.ones_like(level), level)
        return Menu(price, value - price * power, rate, power, offered, True)

    return menu


def _goodput_menu(problem: Problem, usable: Array, levels: Levels) -> Callable[[Array], Menu]:
    options = Options.of(problem, levels)
    offered = usable & (options.top_value > 0)
    weights = jnp.where(problem.weights > 0, problem.weights, 1)[:, None]

    def menu(level: Array) -> Menu:
        surplus, value, power = options.offer(-jnp.log(level))
        price = ratio(jnp.ones_like(level), level)
        return Menu(price, surplus, ratio(value, weights), power, offered, True)

    return menu


def discrete_market(
    problem: Problem, usable: Array, levels: Levels, objective: str, tau: Array
) -> Market:
    """One option per level of each `usable` cell, and idleness."""
    if objective == "goodput":
        menu = _goodput_menu(problem, usable, levels)
    else:
        menu = _fixed_power_menu(problem, usable, levels.table, objective)
    # λ times the power spent is at most the soft dual at λ = 0.
    bits, (users, subcarriers) = levels.table.bits, problem.gain.shape
    lowest = 0.5 / (subcarriers * (bits[-1] + tau * math.log1p(len(bits) * users)))
    return Market(menu, lowest, 8 * lowest, 1e9 * lowest)


def share_out(menu: Menu, tau: Array) -> Mix:
    """Share each subcarrier among its options by a softmax of surplus/τ."""
    surplus = jnp.where(menu.offered, menu.surplus, 0)
    best = jnp.maximum(surplus.max((0, 1)), 0)
    shift = lax.stop_gradient(best)
    odds = jnp.where(menu.offered, jnp.exp(ratio(surplus - shift, tau)), 0)
    everyone = odds.sum((0, 1)) + (jnp.exp(ratio(-shift, tau)) if menu.may_idle else 0)
    share = odds / jnp.where(everyone > 0, everyone, 1)
    held, rate, power = ((share * x).sum(0) for x in (1, menu.rate, menu.power))
    return Mix(held, rate, power, menu.price, menu.price + total(best))


def power_spent(mix: Mix) -> Array:
    """The fraction of the budget."""
    return total(total(mix.power))


def clear(market: Market, tau: Array) -> tuple[Array, Array, Array, Array]:
    """Newton's method in logarithms, kept in a bracket; gives the level, its ends and the steps."""
    precision = 16 * jnp.finfo(tau.dtype).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, level, last_move, _ = state
        spent, slope = jax.jvp(
            lambda x: power_spent(share_out(market.menu(x), tau)), (level,), (level,)
        )
        low, high = choose(spent > 1, (low, level), (level, high))
        move = -jnp.log(spent) * spent / slope
        newton = level * jnp.exp(move)
        trusted = (newton > low) & (newton < high) & (jnp.abs(move) < 0.7 * last_move)
        following = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        balanced = jnp.abs(spent - 1) <= precision
        low, high, following = choose(balanced, (level,) * 3, (low, high, following))
        return (
            low,
            high,
            following,
            jnp.abs(jnp.log(following / level)),
            high > low * (1 + precision),
        )

    guess = jnp.clip(market.guess, market.lowest, market.highest)
    start: tuple[Array, ...] = (
        market.lowest,
        market.highest,
        guess,
        jnp.full_like(guess, jnp.inf),
        jnp.ones((), bool),
    )
    (low, high, level, _, _), steps = repeat_while(lambda state: state[4], step, start, _MAX_STEPS)
    # The ends must lie on either side of the budget however they are rounded next time.
    return level, low * (1 - 2 * precision), high * (1 + 2 * precision), steps
