"""Minimise the dual bound over all weights a and prices b, by Newton's method.

With w and b₀ for the goal's own weights and price, any a ≥ w and b ≥ b₀ give the bound::

    Σₖ max over options of (a·rate − b·power) + Σ (b − b₀) − Σ (a − w)·needs

With ratios it also has the term ln t, and bounds that. The maximum has kinks, so the search takes
a log-sum-exp in its place, and lowers the temperature in stages. Its steps are in ln a and ln b,
since users who are 60 dB apart need weights or prices as far apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import choose, repeat_while
from ..._xla.matrices import solve_positive
from ..._xla.reductions import largest, total, total_of_rows
from ..continuous.pairs import BITS_PER_NAT
from .goal import Goal
from .offers import Offers, Rates, surplus_of

# Temperatures are shares of a subcarrier's mean surplus. The bound is too high by under the last.
_FIRST_SOFTNESS, _LAST_SOFTNESS, _COOLING = 0.1, 0.002, 4
_SETTLED = 0.003  # a stage ends once a step would gain under this share of its temperatures' sum
_MOST_MISS = 0.1  # and no constraint is missed by more than this share
_LONGEST_STEP = 4.0
_MAX_STEPS = 80
_RANGE = (1e-30, 1e18)  # of the weights and prices


class Dual(NamedTuple):
    """Weights `[M]` and prices `[M or 1]`."""

    weights: Array
    prices: Array


class _Evaluation(NamedTuple):
    """The smooth bound at a point, with its derivatives by relative changes of the `_unknowns`."""

    point: Array  # the weights, then the prices
    smooth: Array
    gradient: Array
    hessian: Array
    limits: Array  # a·need and b·budget, with which the gradient is compared
    bound: Array
    size: Array  # of the bound's terms


def shares_of(offers: Offers, dual: Dual, temperature: Array) -> tuple[Array, Array, Array]:
    """Each option's soft share `[L, M, K]`, and each subcarrier's best and smooth surplus `[K]`."""

    def odds_of(loss: Array) -> Array:
        return jnp.exp(jnp.maximum(-loss / temperature, -40))

    surplus = materialise(surplus_of(offers, *dual))
    best = materialise(largest(surplus.reshape(-1, surplus.shape[-1])))
    odds = materialise(odds_of(best[None, None] - surplus))
    summed = materialise(total_of_rows(total_of_rows(odds)) + odds_of(best))
    return odds * (1 / summed)[None, None], best, best + temperature * jnp.log(summed)


def _unknowns(goal: Goal) -> slice:
    """The entries of a point that the search may move."""
    users = len(goal.weights)
    return slice(0 if goal.has_needs else users, None if goal.budgets else users)


def _slopes(
    goal: Goal, offers: Offers, dual: Dual, share: Array, temperature: Array
) -> tuple[Array, Array]:
    """The gradient and Hessian of the summed smooth surplus, by relative changes of the unknowns.

    They are the mean of (a·rate, −b·power) over each subcarrier's shares, and its covariance over
    the temperature. Continuous rates add a bend of their own.
    """
    a, b = (x[None, :, None] for x in dual)
    worth, cost, bend = a * offers.rate, b * offers.power, BITS_PER_NAT * a * offers.slope
    own, mixed, spent = (
        total(total_of_rows(share * (x * (y / temperature) + bend)))
        for x, y in ((worth, worth), (worth, cost), (cost, cost))
    )
    cross, moved = goal.by_budget(jnp.diag(-mixed)), _unknowns(goal)
    squares = jnp.block([[jnp.diag(own), cross.T], [cross, jnp.diag(goal.by_budget(spent))]])
    squares += jnp.diag(2e-6 * jnp.diag(squares))  # rounding must not make it indefinite
    means = total_of_rows(share * worth), -goal.by_budget(total_of_rows(share * cost))
    scaled = materialise(jnp.vstack(means)[moved] * lax.rsqrt(temperature))
    products = materialise(jnp.matmul(scaled, scaled.T, precision="highest"))
    return total(scaled) * jnp.sqrt(temperature), squares[moved, moved] - products


def _evaluate(rates: Rates, goal: Goal, point: Array, temperature: Array) -> _Evaluation:
    dual = Dual(*jnp.split(point, [len(goal.weights)]))
    offers = rates.offers(*dual)
    share, best, smooth = shares_of(offers, dual, temperature)
    gradient, hessian = _slopes(goal, offers, dual, share, temperature)

    factor = goal.best_factor(dual.weights)
    needs, budgets = goal.needs(factor), float(goal.budgets > 0)
    limits = jnp.append(dual.weights * needs, -budgets * dual.prices)[_unknowns(goal)]
    rising = jnp.where(needs > goal.min_rates, dual.weights * needs, 0)
    rising = jnp.pad(rising, (0, len(dual.prices)))[_unknowns(goal)]
    rest = budgets * total(dual.prices - goal.price) - total((dual.weights - goal.weights) * needs)
    rest += jnp.log(jnp.where(goal.has_ratios, factor, 1))
    size = jnp.maximum(total(best), total(jnp.abs(limits)))
    return _Evaluation(
        point,
        total(smooth) + rest,
        gradient - limits,
        hessian + jnp.outer(rising, rising),
        jnp.abs(limits),
        total(best) + rest + 5e-6 * size,  # the fitted rates may be too low by that
        size,
    )


def _lowest(goal: Goal) -> Array:
    """The point at which all multipliers are 0."""
    price = jnp.maximum(goal.price, _RANGE[0])
    return jnp.append(goal.weights, jnp.full(max(goal.budgets, 1), price))


def _newton(goal: Goal, at: _Evaluation, reach: Array) -> tuple[Array, Array]:
    """A step in ln(unknowns) of at most about `reach`, and whether some constraint is far off."""
    can_move = jnp.append(goal.is_needy, jnp.ones(max(goal.budgets, 1), bool))[_unknowns(goal)]
    is_free = can_move & ((at.point > _lowest(goal))[_unknowns(goal)] | (at.gradient < 0))
    gradient = jnp.where(is_free, at.gradient, 0)
    # Where the bound is flat, this damping makes the step `reach` long.
    damping = jnp.where(is_free, jnp.abs(gradient) / reach + 1e-6 * at.limits + 1e-36, 1)
    matrix = jnp.where(is_free[:, None] & is_free[None], at.hessian, 0) + jnp.diag(damping)
    step = jnp.nan_to_num(solve_positive(matrix[..., None], -gradient[:, None, None])[:, 0, 0])
    step *= jnp.minimum(2 * reach / jnp.abs(step).max(), 1)
    return step, (gradient < -_MOST_MISS * at.limits).any()


def _first_guess(goal: Goal, gain: Array) -> tuple[Array, Array]:
    """A point and its size, if every user had an equal part of the band at its usual good gain."""
    users, subcarriers = gain.shape
    usual = jnp.maximum(jnp.sqrt(gain.mean(1)) * jnp.sqrt(gain.max(1)), 1e-18)
    count, power = max(subcarriers / users, 1), (users if goal.is_uplink else 1) / subcarriers
    level, rate = power + 1 / usual, count * BITS_PER_NAT * jnp.log1p(power * usual)
    fair = jnp.where(goal.ratios > 0, 1 / (users * jnp.maximum(rate, 1e-9)), 0)
    weights = goal.weights + fair + jnp.where(goal.is_needy & (goal.budgets > 0), 1e-6, 0)
    prices = BITS_PER_NAT * weights / level
    prices = prices if goal.is_uplink else prices.max(keepdims=True)
    prices = jnp.clip(jnp.maximum(prices * float(goal.budgets > 0), goal.price), *_RANGE)
    needed = jnp.where(goal.min_rates > 0, 2 ** jnp.minimum(goal.min_rates / count, 20) / usual, 0)
    if goal.budgets:
        needed = jnp.minimum(needed, users * level)
    weights = jnp.minimum(jnp.maximum(weights, prices * needed / BITS_PER_NAT), _RANGE[1])
    size = total(weights * jnp.maximum(rate * float(goal.budgets > 0), goal.min_rates))
    return jnp.append(weights, prices), size


class _Search(NamedTuple):
    at: _Evaluation
    step: Array
    reach: Array
    softness: Array
    temperature: Array
    is_new_stage: Array  # then values cannot be compared with the last, and any step is taken
    bound: Array
    bound_point: Array
    is_done: Array


class Searched(NamedTuple):
    """Where the search ended, and the least bound that it saw."""

    dual: Dual
    temperature: Array
    bound: Array
    bound_dual: Dual
    steps: Array


def minimise_dual(rates: Rates, goal: Goal, gain: Array) -> Searched:
    """Search from a guess that the pairs' mean SNRs `gain` `[M, K]` give."""
    users, subcarriers = gain.shape

    def temperature_at(softness: Array, size: Array) -> Array:
        return jnp.maximum(softness * size / subcarriers, 1e-30)

    def advance(last: _Search) -> _Search:
        point = last.at.point.at[_unknowns(goal)].multiply(jnp.exp(last.step))
        found = _evaluate(rates, goal, jnp.clip(point, _lowest(goal), _RANGE[1]), last.temperature)
        is_better = last.is_new_stage | (found.smooth <= last.at.smooth + 5e-7 * last.at.size)
        at = choose(is_better, found, last.at)
        shorter = jnp.minimum(last.reach, jnp.abs(last.step).max()) / 4
        reach = jnp.where(is_better, jnp.minimum(2 * last.reach, _LONGEST_STEP), shorter)
        step, is_far = _newton(goal, at, reach)

        gain = -total(at.gradient * step) / (last.temperature * subcarriers)
        is_settled = ((gain < _SETTLED) & is_better & ~is_far) | (reach < 1e-6)
        softness = jnp.where(is_settled, last.softness / _COOLING, last.softness)
        drift = temperature_at(last.softness, at.size) / last.temperature
        has_drifted = (drift > 3) | (drift < 1 / 3)
        is_least = found.bound < last.bound
        # No allocation is worth less than 0, so such a bound proves the rates to be out of reach.
        is_hopeless = (found.bound < 0) & (goal.price == 0) & ~goal.has_ratios
        is_done = is_hopeless | (is_settled & (last.softness < _LAST_SOFTNESS))
        is_new_stage = (is_settled | has_drifted) & ~is_done
        return _Search(
            at,
            jnp.where(has_drifted & ~is_settled, 0, step),
            jnp.where(is_settled, jnp.maximum(reach, 0.01), reach),
            softness,
            jnp.where(is_new_stage, temperature_at(softness, at.size), last.temperature),
            is_new_stage,
            *choose(is_least, (found.bound, found.point), (last.bound, last.bound_point)),
            is_done,
        )

    point, size = _first_guess(goal, gain)
    zero, zeros, yes = jnp.zeros_like(size), 0 * point[_unknowns(goal)], jnp.ones((), bool)
    blank = _Evaluation(point, zero, zeros, jnp.diag(zeros), zeros, zero, size)
    softness = zero + _FIRST_SOFTNESS
    temperature = temperature_at(softness, size)
    first = _Search(
        blank, zeros, zero + 0.5, softness, temperature, yes, zero + jnp.inf, point, ~yes
    )
    last, steps = repeat_while(lambda search: ~search.is_done, advance, first, _MAX_STEPS)
    dual, bound_dual = (Dual(*jnp.split(x, [users])) for x in (last.at.point, last.bound_point))
    return Searched(dual, last.temperature, last.bound, bound_dual, steps)
