"""Improve a choice of options, one user at a time.

A move changes one subcarrier's option, and its reduced cost is the surplus that it loses. A user's
turn takes its cheapest moves to more rate and to less, and makes the set of them with most `Merit`.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import choose, repeat, repeat_while
from ..._xla.reductions import best_entry, best_row, look_up, total_of_rows
from ..discrete.knapsack import owner_and_level
from ..problem import ownership, per_user
from .merit import Merit
from .offers import Offers, surplus_of

_LENIENCIES = (0.6, 0.3, 0.1, 1e-3)  # of the rounds in which each user has a turn
# Without a budget, every spare bit wastes power. Twice the rounds cut the discrete least power's
# distance from HiGHS by a third, for a third more time (`benchmarks.constraints`).
_LENIENCIES_WITHOUT_BUDGET = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.03, 1e-3)
_MORE_ROUNDS = 12  # at the last leniency, while a constraint is missed
_MOVES = {"continuous": 3, "discrete": 6}  # each way; more come nearer the optimum, but cost time
_LARGEST_SET = 3


class _Choice(NamedTuple):
    """An option on each subcarrier."""

    row: Array  # [K] of `Offers.as_rows`
    sums: Offers  # [M, 1] over each user's options


class _Rounds(NamedTuple):
    """The state between two rounds."""

    choice: _Choice
    number: Array
    goes_on: Array
    is_still: Array  # whether the last round was strict, and changed nothing


class _Options(NamedTuple):
    """All options, in the rows `[1 + L·M, K]` of a `Knapsack`."""

    table: Offers
    surplus: Array
    first: Array  # [K] the best row
    second: Array  # [K] the best row of any other user

    @classmethod
    def of(cls, offers: Offers, surplus: Array) -> "_Options":
        """From arrays `[L, M, K]`."""
        rows = materialise(jnp.pad(surplus.reshape(-1, surplus.shape[-1]), ((1, 0), (0, 0))))
        first, users = best_row(rows), surplus.shape[1]
        owners = owner_and_level(jnp.arange(len(rows), dtype=jnp.int32), users)[0]
        is_first = owners[:, None] == owner_and_level(first, users)[0][None]
        second = best_row(jnp.where(is_first, 0, rows))
        return cls(*materialise((offers.as_rows(), rows, first, second)))

    def chosen(self, row: Array, users: int) -> _Choice:
        """The choice of the rows `[K]`."""
        owner = owner_and_level(row, users)[0]
        return _Choice(
            row, Offers(*(per_user(x, owner, users)[:, None] for x in self.table.take(row)))
        )


class _Moves(NamedTuple):
    """`[N]` changes of one subcarrier each."""

    subcarrier: Array
    row: Array
    cost: Array  # infinite where there is no such move


@functools.cache
def _sets(moves: int) -> np.ndarray:
    """Membership `[moves, sets]` of all small sets, the empty set first."""
    sizes = range(_LARGEST_SET + 1)
    sets = [chosen for size in sizes for chosen in itertools.combinations(range(moves), size)]
    return np.array([[move in chosen for chosen in sets] for move in range(moves)])


def _cheapest(candidates: list[tuple[Array, Array]], count: int) -> _Moves:
    """The `count` cheapest moves on distinct subcarriers, from pairs of rows and costs `[K]`."""
    row, cost = materialise(functools.reduce(lambda a, b: choose(b[1] < a[1], b, a), candidates))
    subcarrier = lax.top_k(-cost.astype(jnp.float32), count)[1]
    return _Moves(subcarrier, row[subcarrier], cost[subcarrier])


def _moves_of(
    user: Array, options: _Options, choice: _Choice, protected: Array, count: int
) -> _Moves:
    """The user's cheapest moves to more rate, then to less.

    It may change its level, take a subcarrier, or give one to its best rival or to nobody. It takes
    none that would bring another user under its `protected` rate `[M]`.
    """
    users, rates = len(protected), options.table.rate
    owner = owner_and_level(choice.row, users)[0]
    rate, surplus = materialise([look_up(x, choice.row) for x in (rates, options.surplus)])
    is_own, spare = owner == user, choice.sums.rate[:, 0] - protected
    may_take = is_own | (owner < 0) | (spare[jnp.maximum(owner, 0)] >= rate)
    is_first = owner_and_level(options.first, users)[0] == user
    rival, own_rate = jnp.where(is_first, options.second, options.first), jnp.where(is_own, rate, 0)

    def move(row: Array, new_surplus: Array, is_allowed: Array) -> tuple[Array, Array]:
        return row + 0 * owner, jnp.where(is_allowed, surplus - new_surplus, jnp.inf)

    rows = [1 + user + users * level for level in range((len(rates) - 1) // users)]
    up = [move(x, options.surplus[x], may_take & (rates[x] > own_rate)) for x in rows]
    down = [move(x, options.surplus[x], (rates[x] > 0) & (rates[x] < own_rate)) for x in rows]
    down += [move(x, look_up(options.surplus, x), own_rate > 0) for x in (rival, 0 * rival)]
    both = zip(_cheapest(up, count), _cheapest(down, count), strict=True)
    return _Moves(*map(jnp.concatenate, both))


def _possible_sets(moves: _Moves) -> Array:
    """`[sets]` whether all of a set's moves exist, and are on distinct subcarriers."""
    place, members = moves.subcarrier, _sets(len(moves.row))
    conflicts = jnp.triu(place[:, None] == place[None], 1) | jnp.diag(moves.cost == jnp.inf)
    bits = 2 ** np.arange(len(place), dtype=np.int32)[:, None]  # one for each move
    excluded = materialise(total_of_rows(jnp.where(conflicts, bits, 0)))
    clashes = excluded[:, None] & (bits * members).sum(0, np.int32)[None]
    return total_of_rows(jnp.where(members, clashes, 0)) == 0


def _with_best_set(
    options: _Options, choice: _Choice, moves: _Moves, merit: Merit, leniency: Array
) -> _Choice:
    """Make the set of `moves` that gains most, which may be none."""
    users, (place, new, cost) = len(merit.goal.weights), moves
    members = _sets(len(place)).astype(cost.dtype)

    def by_user(values: Array, row: Array) -> Array:
        is_own = ownership(owner_and_level(row, users)[0], users)
        return jnp.where(is_own, values[row, place][None], 0)

    def after_sets(summed: Array, values: Array) -> Array:
        change = materialise(by_user(values, new) - by_user(values, choice.row[place]))
        return summed + materialise(jnp.dot(change, members, precision="highest"))

    sums = Offers(*map(after_sets, choice.sums, options.table))
    gains = merit.gains(sums, leniency)
    best = best_entry(materialise(jnp.where(_possible_sets(moves) & (gains > 0), gains, 0)))
    changed = jnp.where(jnp.asarray(members)[:, best] > 0, place, len(choice.row))
    row = choice.row.at[changed].set(new, mode="drop")
    return _Choice(row, Offers(*(x[:, best, None] for x in sums)))


def exchange(offers: Offers, row: Array, merit: Merit, is_strict: Array, is_far: Array) -> Array:
    """Improve the rows `[K]` of `offers.as_rows()`. If it `is_strict`, it keeps them feasible.

    If the start `is_far` from the best, or takes long to mend, the rounds go on while they help.
    """
    options, min_rates = _Options.of(offers, surplus_of(offers, *merit.dual)), merit.goal.min_rates
    leniencies = _LENIENCIES if merit.goal.budgets else _LENIENCIES_WITHOUT_BUDGET
    users, last = len(min_rates), len(leniencies) - 1
    count = min(_MOVES["continuous" if merit.is_continuous else "discrete"], len(row))

    def one_round(state: _Rounds) -> _Rounds:
        choice, number, _, was_still = state
        leniency = jnp.array(leniencies, min_rates.dtype)[jnp.minimum(number, last)]
        # A miss that is only passed on between users stays, so every other late round forbids that.
        protected = jnp.where((number > last) & ((number - last) % 2 == 1), min_rates, -jnp.inf)

        def turn(user: Array, choice: _Choice) -> _Choice:
            moves = _moves_of(user, options, choice, protected, count)
            return _with_best_set(options, choice, moves, merit, leniency)

        new = options.chosen(repeat(turn, choice, users).row, users)
        is_still = (number >= last) & (new.row == choice.row).all()
        may_improve = (is_far | (number > last)) & ~is_still
        may_mend = ~merit.is_feasible(new.sums) & ~(is_still & was_still)
        return _Rounds(new, number + 1, (number < last) | may_improve | may_mend, is_still)

    number = jnp.where(is_strict, last, 0).astype(jnp.int32)
    start = _Rounds(options.chosen(row, users), number, number >= 0, number < 0)
    end = repeat_while(lambda x: x.goes_on, one_round, start, last + 1 + _MORE_ROUNDS)[0]
    return end.choice.row
