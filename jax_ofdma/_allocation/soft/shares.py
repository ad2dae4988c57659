"""Soft shares at a water level, and the search for the water level that spends the budget.

Users 60 dB apart need weights up to 60 dB apart, so no one scale of surplus suits them all. The
odds of an option therefore rise with its surplus both in absolute and in relative terms. A small
reserve of time gives every user a rate, and a gradient, however far it is from winning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import ratio, total
from .options import OptionCurve, PricedOptions

_MAX_STEPS = 80
_MOST_RESERVE = 0.003  # a fraction of the time that is small enough to keep the bound τK ln N
_LEAST_SURPLUS = 1e-25  # under it, derivatives of the odds would overflow float32


class Smoothing(NamedTuple):
    """How soft the choices of one problem are."""

    temperature: Array  # bit/s/Hz
    mean_weight: Array  # τ over the temperature
    weights: Array  # [M, 1]
    reserve: Array  # the fraction of time that is shared out whatever the surplus

    @classmethod
    def of(cls, temperature: Array, weights: Array, usable: Array) -> "Smoothing":
        """Set the smoothing for weights `[M]`. Users need a `usable` pair `[M, K]` to count."""
        present = usable.any(1)
        weights = jnp.where(present, weights, 0)
        top = lax.stop_gradient(jnp.where(present.any(), weights.max(), 1))
        relative = jnp.where(present.any(), weights / top, 1)
        # At a lower temperature, the rounding error of a surplus would overflow its exponential.
        temperature = jnp.maximum(temperature, 8 * jnp.finfo(weights.dtype).eps)
        reserve = jnp.where(present.sum() > 1, _MOST_RESERVE * temperature / (1 + temperature), 0)
        mean_weight = top * ratio(total(relative**2), total(relative))
        return cls(temperature, mean_weight, jnp.where(present, weights, 1)[:, None], reserve)


class Shares(NamedTuple):
    """Each option's share `[L, M, K]` of the time, and its rate and power times that share."""

    share: Array
    rate: Array
    power: Array
    price: Array
    dual: Array  # the dual bound at that price


def _softmax_shares(options: PricedOptions, smoothing: Smoothing, fixed_cost: bool) -> Array:
    """Share time among the options of surplus s > 0, by the odds s^(1 + 1/temperature)·exp(s/τ)."""
    temperature, mean_weight, weights, _ = smoothing
    # Were it computed twice, a surplus near 0 could round differently and overflow the odds.
    surplus = materialise(options.surplus)
    has_surplus = options.allowed & (surplus > _LEAST_SURPLUS)
    best = jnp.where(has_surplus, surplus, _LEAST_SURPLUS).max((0, 1), keepdims=True)
    best = lax.stop_gradient(best)
    surplus = jnp.where(has_surplus, surplus, best)
    log_relative = jnp.log(ratio(surplus, best))
    exponent = log_relative + ratio(ratio(surplus - best, mean_weight) + log_relative, temperature)
    odds = jnp.where(has_surplus, jnp.exp(jnp.minimum(exponent, 30)), 0)
    all_odds = odds.sum((0, 1), keepdims=True)
    share = odds / jnp.where(all_odds > 0, all_odds, 1)
    if fixed_cost:  # power does not fall to 0 with the surplus, so the share must
        unweighted = ratio(surplus, weights[None]) + ratio(surplus, mean_weight)
        share *= jnp.tanh(ratio(unweighted, temperature))
    return share


def _reserved_shares(options: PricedOptions, weights: Array) -> Array:
    """Share the reserve among the basic options `[M, K]`. Weak users lose only by a power law."""
    affordable = ratio(jnp.ones_like(weights), 1 + options.power.shape[-1] * options.basic_power)
    odds = jnp.where(options.allowed[0], jnp.sqrt(weights) * jnp.sqrt(affordable), 0)
    all_odds = odds.sum(0, keepdims=True)
    return affordable * ratio(odds, jnp.where(all_odds > 0, all_odds, 1))


def share_out(options: PricedOptions, smoothing: Smoothing, fixed_cost: bool) -> Shares:
    """Share each subcarrier among its options. `fixed_cost` is True for discrete rates."""
    by_surplus = (1 - smoothing.reserve) * _softmax_shares(options, smoothing, fixed_cost)
    reserved = smoothing.reserve * _reserved_shares(options, smoothing.weights)
    upper_levels = ((0, len(by_surplus) - 1), (0, 0), (0, 0))
    share, rate, power = (
        by_surplus * own + jnp.pad((reserved * basic)[None], upper_levels)
        for own, basic in (
            (1, 1),
            (options.rate, options.basic_rate),
            (options.power, options.basic_power),
        )
    )
    best = jnp.maximum(jnp.where(options.allowed, options.surplus, 0).max((0, 1)), 0)
    return Shares(share, rate, power, options.price, options.price + total(best))


def power_spent(shares: Shares) -> Array:
    """Return the fraction of the budget that the shares spend."""
    return total(total(shares.power.sum(-3)))


class Bracket(NamedTuple):
    """Water levels that spend less and more than the budget, and the one to try next."""

    low: Array
    high: Array
    water_level: Array
    last_move: Array


def find_water_level(
    shares_at: Callable[[Array], Shares], curve: OptionCurve
) -> tuple[Bracket, Array]:
    """Bracket the water level by Newton's method in logarithms, and count the steps."""
    precision = 16 * jnp.finfo(curve.guess.dtype).eps

    def step(bracket: Bracket) -> Bracket:
        low, high, water_level, last_move = bracket
        spent, slope = jax.jvp(lambda x: power_spent(shares_at(x)), (water_level,), (water_level,))
        low, high = choose(spent > 1, (low, water_level), (water_level, high))
        move = -jnp.log(spent) * spent / slope
        newton = water_level * jnp.exp(move)
        trusted = (newton > low) & (newton < high) & (jnp.abs(move) < 0.7 * last_move)
        following = jnp.where(trusted, newton, jnp.sqrt(low) * jnp.sqrt(high))
        balanced = jnp.abs(spent - 1) <= precision
        low, high, following = choose(balanced, (water_level,) * 3, (low, high, following))
        return Bracket(low, high, following, jnp.abs(jnp.log(following / water_level)))

    guess = jnp.clip(curve.guess, curve.lowest, curve.highest)
    start = Bracket(curve.lowest, curve.highest, guess, jnp.full_like(guess, jnp.inf))
    found, steps = repeat_while(lambda x: x.high > x.low * (1 + precision), step, start, _MAX_STEPS)
    # The ends must lie on either side of the budget however they are rounded next time.
    margin = 2 * precision
    return found._replace(low=found.low * (1 - margin), high=found.high * (1 + margin)), steps
