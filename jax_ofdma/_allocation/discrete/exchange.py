"""Spend the power that the dual solution leaves over.

A move changes one subcarrier's option, and its reduced cost is what it loses at the dual price.
The optimum is nearly always a few cheap moves away, so all likely sets of those are tried at once.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.fusion import stored
from ..._numerics.loops import repeat_while
from ..._numerics.reductions import best_entry, best_row, fold, largest, pick
from .knapsack import Choice, Knapsack

_BUCKETS = 64  # candidates that are ranked
_MOVES = 32  # the cheapest of them, dealt alternately into two hands
_BITS = np.uint32(1) << np.arange(_MOVES, dtype=np.uint32)
_SETS_PER_HAND = 64
_LARGEST_SET = 3
_MAX_UPGRADES = 64
_THRIFT = 1e-3  # of λ, charged for power, so that it and not rounding decides between equal rates


@functools.cache
def _likely_sets() -> np.ndarray:
    """Membership `[moves of a hand, sets]` of the sets of least rank, the empty set first."""
    moves = range(_MOVES // 2)
    sets = [
        chosen for size in range(_LARGEST_SET + 1) for chosen in itertools.combinations(moves, size)
    ]
    sets.sort(key=lambda chosen: sum(chosen) + 3 * len(chosen))
    return np.array([[move in chosen for chosen in sets[:_SETS_PER_HAND]] for move in moves])


def cheap_moves(cost: Array) -> Array:
    """Indices of about the least entries of `cost`, in order; far faster than `lax.top_k`."""
    buckets = jnp.pad(1 / cost, (0, -len(cost) % _BUCKETS)).reshape(-1, _BUCKETS)
    buckets = stored(buckets.astype(jnp.float32))
    place = jnp.arange(_BUCKETS, dtype=jnp.int32)
    index = jnp.minimum(best_row(buckets) * _BUCKETS + place, len(cost) - 1)
    key = stored((lax.bitcast_convert_type(largest(buckets), jnp.int32) | (_BUCKETS - 1)) - place)
    rank = fold(lax.add, (key[:, None] > key).astype(jnp.int32))
    return jnp.zeros(_BUCKETS, jnp.int32).at[rank].set(index, mode="promise_in_bounds")[:_MOVES]


class _Sets(NamedTuple):
    """The likely sets of one hand. Bit i of a mask stands for move i."""

    power: Array
    value: Array
    moves: Array
    barred: Array  # the other moves on the same subcarriers

    def at(self, index: Any) -> "_Sets":
        return _Sets(*(field[index] for field in self))


def _deal(subcarrier: Array, power: Array, value: Array) -> tuple[_Sets, _Sets]:
    """The sets of the even and of the odd moves."""
    members = _likely_sets()
    rivals = fold(lax.add, jnp.where(subcarrier[:, None] == subcarrier, _BITS[:, None], 0)) - _BITS
    power, value = (
        jnp.dot(x.reshape(-1, 2).T, members.astype(x.dtype), precision="highest")
        for x in (power, value)
    )
    moves = jnp.asarray(np.bitwise_or.reduce(members[:, None] * _BITS.reshape(-1, 2, 1)))
    barred = fold(lax.bitwise_or, jnp.where(members[:, None], rivals.reshape(-1, 2, 1), 0))
    power, value, barred = stored((power, jnp.where(moves & barred, -jnp.inf, value), barred))
    hands = _Sets(power, value, moves, barred)
    return hands.at(0), hands.at(1)


def _exchange(knapsack: Knapsack, choice: Choice, price: Array) -> Choice:
    """Make the best feasible set of cheap moves: one likely set from each hand."""
    subcarriers = len(choice.row)
    power, value = knapsack.power - choice.power, knapsack.value - choice.value
    cost = jnp.where((value > 0) | (power < 0), jnp.maximum(price * power - value, 1e-20), jnp.inf)
    index = stored(cheap_moves(cost.ravel()))
    row, subcarrier = stored((index // subcarriers, index % subcarriers))
    power = knapsack.power[row, subcarrier] - choice.power[subcarrier]
    value = knapsack.value[row, subcarrier] - choice.value[subcarrier] - _THRIFT * price * power
    even, odd = _deal(subcarrier, power, value)
    room = jnp.maximum(choice.slack, 0)

    def gain(first: _Sets, second: _Sets) -> Array:
        allowed = (first.power + second.power <= room) & (first.barred & second.moves == 0)
        return jnp.where(allowed, first.value + second.value, 0)

    second = odd.at(best_row(largest(gain(even.at(np.s_[:, None]), odd))))
    first = even.at(best_row(gain(even, second)))
    changed = jnp.where((first.moves | second.moves) & _BITS, subcarrier, subcarriers)
    return knapsack.take(choice.row.at[changed].set(row, mode="drop"))


def _best_upgrade(knapsack: Knapsack, choice: Choice, price: Array) -> tuple[Choice, Array]:
    """Make the single most valuable move that fits, and say whether there was one."""
    power, value = knapsack.power - choice.power, knapsack.value - choice.value
    gain = jnp.where(power <= jnp.maximum(choice.slack, 0), value - _THRIFT * price * power, 0)
    row = best_row(gain)
    gain = pick(gain, row)
    subcarrier = best_entry(gain)
    found = gain[subcarrier] > 0
    here = found & (jnp.arange(len(row), dtype=jnp.int32) == subcarrier)
    return knapsack.take(jnp.where(here, row, choice.row)), found


def spend_leftover(knapsack: Knapsack, choice: Choice, price: Array) -> Choice:
    """Exchange cheap moves, then upgrade greedily until no single move both fits and helps."""
    (choice, _), _ = repeat_while(
        lambda state: state[1],
        lambda state: _best_upgrade(knapsack, state[0], price),
        (_exchange(knapsack, choice, price), jnp.ones((), bool)),
        _MAX_UPGRADES,
    )
    return choice
