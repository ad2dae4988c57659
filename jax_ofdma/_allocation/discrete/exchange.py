"""Spend the power that the dual solution leaves over.

A move changes one subcarrier's option, and its reduced cost is what it loses at the dual price.
The optimum is nearly always a few cheap moves away, so all likely sets of those are tried at once.
The moves are split into two halves, and each likely set of one is paired with each of the other.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import repeat_while
from ..._xla.ranking import nearly_smallest
from ..._xla.reductions import best_entry, best_row, fold, largest, total
from ..._xla.selective import only_where
from .knapsack import Choice, Knapsack

_MOVES = 32  # the cheapest, split by even and odd rank into two halves
_BITS = np.uint32(1) << np.arange(_MOVES, dtype=np.uint32)
_SETS_PER_HALF = 64
_LARGEST_SET = 3
_MAX_UPGRADES = 64
_TIE_BREAK = 1e-3  # of λ, charged for power, so that rounding never decides between equal rates


@functools.cache
def _likely_sets() -> np.ndarray:
    """Membership `[moves of a half, sets]` of the sets of least rank, the empty set first."""
    moves = range(_MOVES // 2)
    sets = [
        chosen for size in range(_LARGEST_SET + 1) for chosen in itertools.combinations(moves, size)
    ]
    sets.sort(key=lambda chosen: sum(chosen) + 3 * len(chosen))
    return np.array([[move in chosen for chosen in sets[:_SETS_PER_HALF]] for move in moves])


class _Sets(NamedTuple):
    """The likely sets of one half. Bit i of a mask stands for move i."""

    power: Array
    value: Array
    moves: Array
    barred: Array  # the other moves on the same subcarriers

    def at(self, index: Any) -> "_Sets":
        return _Sets(*(field[index] for field in self))


def _sets_of_halves(subcarrier: Array, power: Array, value: Array) -> tuple[_Sets, _Sets]:
    """The sets of the even and of the odd moves."""
    members = _likely_sets()
    is_rival = subcarrier[:, None] == subcarrier[None]
    rivals = fold(lax.add, jnp.where(is_rival, _BITS[:, None], 0)) - _BITS
    power, value = (
        jnp.dot(x.reshape(2, -1), members.astype(x.dtype), precision="highest")
        for x in (power, value)
    )
    moves = jnp.asarray(np.bitwise_or.reduce(members[:, None] * _BITS.reshape(2, -1).T[..., None]))
    barred = fold(
        lax.bitwise_or, jnp.where(members[:, None], rivals.reshape(2, -1).T[..., None], 0)
    )
    halves = _Sets(power, jnp.where(moves & barred, -jnp.inf, value), moves, barred)
    return halves.at(0), halves.at(1)


def _entries(array: Array, index: Array) -> Array:
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _exchange(knapsack: Knapsack, choice: Choice, price: Array) -> Choice:
    """Make the best feasible set of cheap moves: one likely set from each half."""
    subcarriers = len(choice.row)
    power, value = knapsack.changes_from(choice)
    cost = jnp.where((value > 0) | (power < 0), jnp.maximum(price * power - value, 1e-20), jnp.inf)
    even_then_odd = np.arange(_MOVES, dtype=np.int32).reshape(-1, 2).T.ravel()
    index = nearly_smallest(cost, even_then_odd)
    row, subcarrier = lax.div(index, np.int32(subcarriers)), lax.rem(index, np.int32(subcarriers))
    power, value = (
        _entries(whole, index) - _entries(held, subcarrier)
        for whole, held in zip(knapsack, (choice.power, choice.value), strict=True)
    )
    value -= _TIE_BREAK * price * power
    even, odd = _sets_of_halves(subcarrier, power, value)
    room = jnp.maximum(choice.slack, 0)

    def improvement(first: _Sets, second: _Sets) -> Array:
        allowed = (first.power + second.power <= room) & (first.barred & second.moves == 0)
        return jnp.where(allowed, first.value + second.value, 0)

    second = odd.at(best_row(largest(improvement(even.at(np.s_[:, None]), odd.at(None)))))
    first = even.at(best_row(improvement(even, second)))
    changed = jnp.where((first.moves | second.moves) & _BITS, subcarrier, subcarriers)
    return knapsack.take(choice.row.at[changed].set(row, mode="drop"))


def _improvements(knapsack: Knapsack, choice: Choice, price: Array) -> Array:
    """What each single move adds, `[rows, K]`; 0 if it does not fit."""
    power, value = knapsack.changes_from(choice)
    fits = power <= jnp.maximum(materialise(choice.slack), 0)
    return materialise(jnp.where(fits, value - _TIE_BREAK * price * power, 0))


class _Upgrade(NamedTuple):
    choice: Choice
    found: Array  # whether the last look found a move


def _upgrade_greedily(knapsack: Knapsack, choice: Choice, price: Array) -> Choice:
    """Make the most valuable move that fits, until there is none."""

    def upgrade(last: _Upgrade) -> _Upgrade:
        improvement = _improvements(knapsack, last.choice, price)
        best = largest(improvement)
        subcarrier = best_entry(best)
        found = best[subcarrier] > 0
        here = found & (jnp.arange(len(best), dtype=jnp.int32) == subcarrier)
        return _Upgrade(
            knapsack.take(jnp.where(here, best_row(improvement), last.choice.row)), found
        )

    start = _Upgrade(choice, jnp.ones((), bool))
    return repeat_while(lambda last: last.found, upgrade, start, _MAX_UPGRADES)[0].choice


def spend_leftover(knapsack: Knapsack, choice: Choice, price: Array) -> Choice:
    """Exchange cheap moves, then upgrade until no single move both fits and helps."""
    choice = _exchange(knapsack, choice, price)
    return only_where(
        total(largest(_improvements(knapsack, choice, price))) > 0,
        _upgrade_greedily,
        (knapsack, choice, price),
        choice,
        group=lambda size: size // 16,
    )
