"""Minimise the dual bound (equation 38), and turn its solution into a feasible allocation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.line_search import golden_section
from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import largest, running_total, total
from .knapsack import CAPACITY, Choice, Knapsack

_TOLERANCE = 1e-6
_MAX_STEPS = 48


class Relaxation(NamedTuple):
    """A price λ, and the choices on either side of it."""

    price: Array
    under: Array  # [K] rows that fit the budget
    over: Array  # [K] rows that do not, unless the budget is slack
    steps: Array


class Tangent(NamedTuple):
    """A choice, as the line value + λ(1 − power) that supports the dual."""

    row: Array
    power: Array
    value: Array

    @classmethod
    def of(cls, knapsack: Knapsack, row: Array) -> "Tangent":
        choice = knapsack.take(row)
        return cls(row, total(choice.power), total(choice.value))


def crossing(under: Tangent, over: Tangent) -> Array:
    """The price at which two tangents meet; 0 unless `over` spends more."""
    rise = over.power - under.power
    return jnp.where(rise > 0, jnp.maximum(over.value - under.value, 0) / rise, 0)


class _Bracket(NamedTuple):
    under: Tangent
    over: Tangent
    improved: Array  # whether the last step found a better tangent


def cutting_planes(knapsack: Knapsack) -> Relaxation:
    """The dual is piecewise linear: look where the best lines from both sides cross."""

    def step(bracket: _Bracket) -> _Bracket:
        under, over, _ = bracket
        price = crossing(under, over)
        new = Tangent.of(knapsack, knapsack.best_rows(price))
        lift = new.value - under.value - price * (new.power - under.power)
        improved = lift > _TOLERANCE * new.value
        tighter = choose(new.power > CAPACITY, (under, new), (new, over))
        return _Bracket(*choose(improved, tighter, (under, over)), improved)

    unconstrained = Tangent.of(knapsack, knapsack.most_valuable())
    idle = Tangent(*map(jnp.zeros_like, unconstrained))
    binding = unconstrained.power > CAPACITY
    start = _Bracket(choose(binding, idle, unconstrained), unconstrained, binding)
    (under, over, _), steps = repeat_while(lambda x: x.improved, step, start, _MAX_STEPS)
    return Relaxation(crossing(under, over), under.row, over.row, steps)


def golden_search(knapsack: Knapsack) -> Relaxation:
    """The paper's golden section on λ (equation 38), here on its logarithm, which has no unit."""
    most = jnp.maximum(total(largest(knapsack.value)), 1e-30)  # λ·1 ≤ the dual at 0
    log_price, steps = golden_section(
        lambda x: knapsack.dual(jnp.exp(x)), jnp.log(most) - 16, jnp.log(most) + 0.1
    )
    price = jnp.exp(log_price)

    def rows_at(margin: Array) -> Array:
        return knapsack.best_rows(price * (1 + margin))

    # The repair: raise λ until the allocation fits.
    margin, _ = repeat_while(
        lambda margin: knapsack.take(rows_at(margin)).slack < 0,
        lambda margin: 2 * margin,
        jnp.full_like(price, 1e-4),
        _MAX_STEPS,
    )
    return Relaxation(price, rows_at(margin), rows_at(jnp.full_like(price, -1e-3)), steps)


def share_ties(under: Choice, over: Choice) -> Choice:
    """Move subcarriers to their dearer choice while that fits: on a flat channel all are tied."""
    fits = running_total(jnp.maximum(over.power - under.power, 0)) <= under.slack
    return choose(fits, over, under)
