"""Turn the dual solution into an allocation that spends exactly the budget.

The dual solution leaves some power over. The chosen options can share it, at a loss that grows
with its square, or a few subcarriers can change options, each at its reduced cost. An estimate of
both ranks the sets of cheap changes, and the best few are then worked out in full.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._xla.loops import choose, repeat
from ...._xla.ranking import nearly_smallest
from ...._xla.reductions import best_entry, exact_total, largest, pick, total
from ...problem import Problem
from ..knapsack import Choice, owner_and_level
from ..objective import Levels
from .options import LEAST_LOG_PRICE, Options, expected_goodput, fractions

_LEAST_ELASTICITY = 0.02
_FEW_SUBCARRIERS = 20


class Balanced(NamedTuple):
    """A choice whose powers add up to the budget, and the price that gives those powers."""

    choice: Choice
    log_price: Array


class _Iterate(NamedTuple):
    """The state of Newton's method in `balance`."""

    power: Array  # [K]
    log_price: Array  # the one that gives those powers
    next_log_price: Array


def power_and_elasticity(own: Options, log_price: Array) -> tuple[Array, Array]:
    """The powers `[K]` of chosen options, and −d ln(their sum)/d ln(price)."""
    power, slope = jax.jvp(
        lambda x: own.at_best_power(x, may_shrink=True).power,
        (log_price,),
        (jnp.ones_like(log_price),),
    )
    return power, jnp.maximum(-fractions(total(slope), total(power)), _LEAST_ELASTICITY)


def balance(
    problem: Problem, levels: Levels, options: Options, row: Array, log_price: Array
) -> Balanced:
    """Share the budget among the options `row` `[K]`, by Newton's method from `log_price`."""
    own = options.take(row)

    def improve(_: Array, last: _Iterate) -> _Iterate:
        log_price = last.next_log_price
        power, elasticity = power_and_elasticity(own, log_price)
        move = jnp.clip(jnp.log(total(power)) / elasticity, -3, 3)
        return _Iterate(power, log_price, jnp.maximum(log_price + move, LEAST_LOG_PRICE))

    steps = 3 if log_price.dtype == jnp.float32 else 8
    power, log_price, _ = repeat(improve, _Iterate(own.top_value, log_price, log_price), steps)
    power = fractions(power, total(power))
    power /= jnp.maximum(exact_total(power), 0.5)
    return Balanced(evaluate(problem, levels, jnp.where(power > 0, row, 0), power), log_price)


def evaluate(problem: Problem, levels: Levels, row: Array, power: Array) -> Choice:
    """The weighted goodput of the options `row` `[K]` at `power`."""
    user, level = owner_and_level(row, len(problem.weights))
    weight, gain, error_share = [
        pick(x, jnp.maximum(user, 0))
        for x in (problem.weights[:, None], problem.gain, problem.error_share)
    ]
    goodput = expected_goodput(levels, jnp.maximum(level - 1, 0), gain, error_share, power)
    return Choice(row, power, jnp.where(row > 0, weight * goodput, 0))


def promising_rows(
    options: Options, surplus: Array, row: Array, log_price: Array, moves: int, count: int
) -> Array:
    """Return the `count` variants `[count, K]` of `row` that have the highest estimated value.

    Each makes some of the `moves` changes that lose the least surplus. `surplus` is that of all
    options at `log_price`.
    """
    base, price, subcarriers = options.choice(row, log_price), jnp.exp(log_price), len(row)
    surplus = jnp.where(options.top_value > 0, surplus, -jnp.inf).reshape(-1, subcarriers)
    surplus = jnp.pad(surplus, ((1, 0), (0, 0)))
    is_move = jnp.arange(len(surplus), dtype=jnp.int32)[:, None] != row[None]
    held = (base.value - price * base.power)[None]
    cost = jnp.where(is_move, jnp.maximum(held - surplus, 1e-20), jnp.inf)
    index = nearly_smallest(cost, np.arange(moves, dtype=np.int32))
    taken, subcarrier = jnp.divmod(index, subcarriers)
    new = jax.tree.map(lambda x: x[..., subcarrier], options).choice(taken, log_price)

    members = np.array(list(itertools.product([False, True], repeat=moves))).T
    first, second = np.triu_indices(moves, 1)
    power, value, clashes = (
        jnp.dot(changes.astype(price.dtype), sets.astype(price.dtype), precision="highest")
        for changes, sets in (
            (new.power - base.power[subcarrier], members),
            (new.value - base.value[subcarrier], members),
            (subcarrier[first] == subcarrier[second], members[first] & members[second]),
        )
    )

    # If power falls with the price as price^(−e), the marginal value falls as power^(−1/e).
    _, elasticity = power_and_elasticity(options.take(row), log_price)
    exponent = 1 / jnp.clip(elasticity, 0.1, 0.7) - 1
    power = jnp.maximum(total(base.power) + power, 1e-6)
    rebalancing = (
        price * power * (1 - jnp.exp(jnp.minimum(exponent * jnp.log(power), 20))) / exponent
    )
    estimate = jnp.where(clashes > 0, 0, total(base.value) + value + rebalancing)
    best = best_entry(estimate)[None] if count == 1 else lax.top_k(estimate, count)[1]

    def apply(made: Array) -> Array:
        return row.at[jnp.where(made, subcarrier, subcarriers)].set(taken, mode="drop")

    return jax.vmap(apply)(jnp.asarray(members.T)[best])


def search_widely(
    problem: Problem, levels: Levels, options: Options, found: Balanced
) -> tuple[Balanced, Array]:
    """Improve on `found` where the budget is enough for only a few options.

    The second result is another upper bound, in which every subcarrier has the whole budget.
    """
    index = jnp.arange(len(levels.table.bits), dtype=jnp.int32)[:, None, None]
    whole = problem.weights[None, :, None] * expected_goodput(
        levels, index, problem.gain[None], problem.error_share[None], jnp.ones_like(found.log_price)
    )
    whole = jnp.where(options.top_value > 0, whole, 0).reshape(-1, len(found.choice.row))
    option, subcarrier = jnp.divmod(best_entry(whole.ravel()), whole.shape[1])
    alone = jnp.zeros_like(found.choice.row).at[subcarrier].set(option + 1)

    # With few subcarriers each decision counts for more, and a trial costs less.
    rounds, moves, count = (2, 10, 8) if len(alone) <= _FEW_SUBCARRIERS else (1, 8, 4)

    def improve(_: Array, best: Balanced) -> Balanced:
        surplus = options.surplus(best.log_price)
        rows = promising_rows(options, surplus, best.choice.row, best.log_price, moves, count)
        trials = jax.vmap(lambda row: balance(problem, levels, options, row, best.log_price))(
            jnp.concatenate([rows, alone[None]])
        )
        values = total(trials.choice.value)
        winner = jax.tree.map(lambda leaf: leaf[values.argmax()], trials)
        return choose(values.max() > total(best.choice.value), winner, best)

    return repeat(improve, found, rounds), total(largest(whole))
