"""The search for a CPU: fronts are merged one state at a time, so that empty slots cost nothing.

XLA compiles a loop that touches under a kilobyte a turn into a single kernel. `_merge` must stay
that small; `python -m benchmarks --only optimality` shows it if it does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._xla.loops import choose, per_device, repeat, repeat_while
from .moves import Moves, Path

# A state is a row of floats: its power and value, the most that it can reach, the slot of its
# parent in the stage before, and the knapsack's row that it took.
_POWER, _VALUE, _REACH, _PARENT, _ROW = range(5)
_CUT_STEPS = 16


class _Front(NamedTuple):
    """States by rising power; only the first `live` slots are in use."""

    states: Array  # [slots, 5]
    live: Array


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _put(values: Array, entry: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, entry, index, 0, allow_negative_indices=False)


class _Merge(NamedTuple):
    """A merge under way."""

    stayed: Array  # how many states of the front have been read
    moved: Array  # and how many of the stage before
    front: _Front
    highest: Array  # the most value among them
    best: Array


def _merge(
    moves: Moves, stage: Array, row: Array, before: _Front, front: _Front, cut: Array, best: Array
) -> tuple[_Front, Array]:
    """Add to `front` the states of `before` with a move to `row`; keep those that reach over `cut`.

    `best` is the best feasible state, with its stage in place of its reach; it is returned too.
    """
    dtype = best.dtype
    shift = jnp.stack([_at(_at(x, stage), row) for x in (moves.power, moves.value)])
    ahead = moves._replace(outlook=_at(moves.outlook, stage + 1)[None])
    margin = moves.tolerance / len(moves.start)

    def take_next(merge: _Merge) -> _Merge:
        stayed, moved, (states, live), highest, best = merge
        old, new = _at(front.states, stayed), _at(before.states, moved)[:2] + shift
        is_new = (stayed == front.live) | ((moved < before.live) & (new[_POWER] < old[_POWER]))
        power, value = (jnp.where(is_new, new[i], old[i]) for i in (_POWER, _VALUE))
        parent = jnp.where(is_new, moved.astype(dtype), old[_PARENT])
        taken = jnp.where(is_new, row.astype(dtype), old[_ROW])
        reach = ahead.reach(power, value, 0)
        # Differences within rounding go to the state with less power, or to the one found first.
        is_best = (power <= moves.slack) & (value > best[_VALUE] + moves.tolerance / 2)
        keep = (reach > jnp.maximum(cut, best[_VALUE] + moves.tolerance)) & (
            value > highest + margin
        )
        return _Merge(
            jnp.where(is_new, stayed, stayed + 1),
            jnp.where(is_new, moved + 1, moved),
            _Front(
                _put(states, jnp.stack([power, value, reach, parent, taken]), live),
                jnp.where(keep, live + 1, live),
            ),
            jnp.maximum(highest, value),
            jnp.where(is_best, jnp.stack([power, value, stage.astype(dtype), parent, taken]), best),
        )

    zero = jnp.zeros((), jnp.int32)
    room = _Front(jnp.zeros((2 * len(front.states), 5), dtype), zero)
    merge = lax.while_loop(
        lambda merge: merge.stayed + merge.moved < front.live + before.live,
        take_next,
        per_device(_Merge(zero, zero, room, jnp.full((), -jnp.inf, dtype), best)),
    )
    return merge.front, merge.best


def _cut_to_fit(front: _Front, low: Array, high: Array, limit: int) -> Array:
    """About the least reach between `low` and `high` that at most `limit` states exceed.

    Bisection finds it far sooner than `lax.top_k`.
    """
    slots = jnp.arange(len(front.states), dtype=jnp.int32)
    reach = jnp.where(slots < front.live, front.states[:, _REACH], low)
    ones = jnp.ones_like(reach)  # XLA vectorises a dot product, but not a count

    def halve(_: Array, bracket: Array) -> Array:
        middle = (bracket[0] + bracket[1]) / 2
        fits = jnp.dot((reach > middle).astype(reach.dtype), ones, precision="highest") <= limit
        return jnp.where(fits == jnp.array([False, True]), middle, bracket)

    return repeat(halve, jnp.stack([low, high]), _CUT_STEPS)[1]


class _Progress(NamedTuple):
    front: _Front
    best: Array
    dropped: Array  # the most that any state or move that was left out could reach


class _Stage(NamedTuple):
    waiting: Array  # [rows] the cost of each move, infinite once it has been tried
    row: Array  # the cheapest
    cut: Array
    progress: _Progress


def _free_subcarrier(moves: Moves, stage: Array, progress: _Progress) -> _Progress:
    before, ceiling = progress.front, moves.price * moves.slack
    limit, dtype = len(before.states), ceiling.dtype

    def unfinished(state: _Stage) -> Array:
        wanted = jnp.maximum(state.progress.best[_VALUE], state.cut)
        return moves.could_beat(_at(state.waiting, state.row), wanted)

    def add_move(state: _Stage) -> _Stage:
        waiting, row, cut, (front, best, dropped) = state
        merged, found = _merge(moves, stage, row, before, front, cut, best)
        # If too many states are left, the next turn repeats the move with a cut that leaves room.
        fits, low = merged.live <= limit, jnp.maximum(cut, best[_VALUE])
        cut = lax.cond(
            fits,
            lambda: cut,
            lambda: _cut_to_fit(merged, low, ceiling, limit) + moves.tolerance / 8,  # for rounding
        )
        front = choose(fits, _Front(merged.states[:limit], merged.live), front)
        waiting = jnp.where(fits & moves.is_covered(stage, row), jnp.inf, waiting)
        return _Stage(
            waiting, lax.argmin(waiting, 0, jnp.int32), cut, _Progress(front, found, dropped)
        )

    slot, column = (lax.broadcasted_iota(dtype, (limit, 5), axis) for axis in (0, 1))
    stays = jnp.where(column == _ROW, _at(moves.start, stage).astype(dtype), before.states)
    front = before._replace(states=jnp.where(column == _PARENT, slot, stays))
    cost, uncut = _at(moves.cost, stage), jnp.full((), -jnp.inf, dtype)
    start = _Stage(cost, lax.argmin(cost, 0, jnp.int32), uncut, progress._replace(front=front))
    (waiting, row, cut, progress), _ = repeat_while(unfinished, add_move, start, 4 * len(cost))
    untried = ceiling - _at(waiting, row)
    return progress._replace(dropped=jnp.maximum(progress.dropped, jnp.maximum(cut, untried)))


class _Search(NamedTuple):
    stage: Array
    progress: _Progress
    history: Array  # [stages, slots, 2] each state's parent and row


def search(moves: Moves, known: Array, limit: int) -> tuple[Array, Array, Array]:
    """Rows by stage if they beat `known`, what they add, and the most that any others could."""
    stages, zero = len(moves.start), jnp.zeros((), jnp.int32)

    def unfinished(state: _Search) -> Array:
        stage, (front, best, _), _ = state
        cheapest = _at(moves.outlook, stage)[0]
        return (stage < stages) & (front.live > 0) & moves.could_beat(cheapest, best[_VALUE])

    def advance(state: _Search) -> _Search:
        stage, progress, history = state
        progress = _free_subcarrier(moves, stage, progress)
        history = _put(history, progress.front.states[:, _PARENT:], stage)
        return _Search(stage + 1, progress, history)

    root = _Front(jnp.zeros((limit, 5), known.dtype), zero + 1)
    best = jnp.where(jnp.arange(5) == _VALUE, known, -1)
    history = jnp.zeros((stages, limit, 2), known.dtype)
    stage, (front, best, dropped), history = lax.while_loop(
        unfinished, advance, per_device(_Search(zero, _Progress(root, best, known), history))
    )

    def trace_back(state: Path) -> Path:
        stage, origin, chosen = state
        parent, row = origin.astype(jnp.int32)
        return Path(stage - 1, history[stage - 1, parent], _put(chosen, row, stage))

    last = Path(best[_REACH].astype(jnp.int32), best[_PARENT:], moves.start)
    chosen = lax.while_loop(lambda path: path.stage >= 0, trace_back, per_device(last)).rows
    reach = moves.reach(front.states[:, _POWER], front.states[:, _VALUE], stage)
    is_live = jnp.arange(limit, dtype=jnp.int32) < front.live
    return chosen, best[_VALUE], jnp.maximum(jnp.where(is_live, reach, dropped).max(), dropped)
