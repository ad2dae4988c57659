"""The search for an accelerator: each step works on all slots of the front at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._xla.loops import choose, repeat_while
from .moves import Moves, Path

FIRST_STATE_LIMIT = 64  # enough for most problems, and far cheaper than the full limit


class _Front(NamedTuple):
    """States by rising power; empty slots have infinite power."""

    power: Array
    value: Array
    origin: Array  # the parent's slot × the number of rows, plus the row taken


class _Record(NamedTuple):
    """The best allocation so far, and the most that any state dropped for room could reach."""

    value: Array
    stage: Array  # -1 until the search finds one
    origin: Array
    dropped: Array


def _merge(first: _Front, second: _Front) -> _Front:
    size = len(first.power)
    method = "compare_all" if size <= FIRST_STATE_LIMIT else "scan"
    slots = jnp.arange(2 * size, dtype=jnp.int32)
    places = jnp.searchsorted(first.power, second.power, side="right", method=method) + slots[:size]
    is_second = jnp.zeros_like(slots).at[places].set(1, mode="promise_in_bounds")
    seconds = jnp.cumsum(is_second, dtype=jnp.int32)
    source = jnp.where(is_second > 0, size + seconds - 1, slots - seconds)
    return _Front(*(jnp.concatenate(pair)[source] for pair in zip(first, second, strict=True)))


def _compact(states: _Front, keep: Array) -> _Front:
    size = len(keep) // 2
    slot = jnp.where(keep, jnp.cumsum(keep, dtype=jnp.int32) - 1, size)
    source = (
        jnp.full(size, -1, jnp.int32)
        .at[slot]
        .set(jnp.arange(2 * size, dtype=jnp.int32), mode="drop")
    )
    power, value, origin = (field[source] for field in states)
    return _Front(
        jnp.where(source < 0, jnp.inf, power), jnp.where(source < 0, -jnp.inf, value), origin
    )


def _prune(moves: Moves, stage: Array, states: _Front, record: _Record) -> tuple[_Front, _Record]:
    """Note the best feasible state, and keep at most half of the states."""
    feasible = jnp.where(states.power <= moves.slack, states.value, -jnp.inf)
    # Differences within rounding go to the state with less power, or to the one found first.
    best = (feasible >= feasible.max() - moves.tolerance / 2).argmax()
    found = _Record(feasible[best], stage, states.origin[best], record.dropped)
    record = choose(found.value > record.value + moves.tolerance / 2, found, record)

    worth = moves.reach(states.power, states.value, stage + 1)
    thriftier = jnp.pad(lax.cummax(states.value)[:-1], (1, 0), constant_values=-jnp.inf)
    keep = (worth > record.value + moves.tolerance) & (
        states.value > thriftier + moves.tolerance / len(moves.start)
    )
    worth, room = jnp.where(keep, worth, -jnp.inf), len(keep) // 2
    cut = lax.cond(
        keep.sum() > room,
        lambda: lax.top_k(worth, room + 1)[0].min(),
        lambda: jnp.full_like(moves.price, -jnp.inf),
    )
    return _compact(states, worth > cut), record._replace(dropped=jnp.maximum(record.dropped, cut))


class _Stage(NamedTuple):
    waiting: Array  # [rows] the cost of each move, infinite once it has been tried
    front: _Front
    record: _Record


def _free_subcarrier(moves: Moves, stage: Array, before: _Front, record: _Record) -> _Stage:
    power, value, cost = moves.power[stage], moves.value[stage], moves.cost[stage]
    parents = jnp.arange(len(before.power), dtype=jnp.int32) * len(cost)

    def unfinished(state: _Stage) -> Array:
        return moves.could_beat(state.waiting.min(), state.record.value)

    def add_move(state: _Stage) -> _Stage:
        row = state.waiting.argmin().astype(jnp.int32)
        moved = _Front(before.power + power[row], before.value + value[row], parents + row)
        waiting = jnp.where(moves.is_covered(stage, row), jnp.inf, state.waiting)
        return _Stage(waiting, *_prune(moves, stage, _merge(state.front, moved), state.record))

    start = _Stage(cost, before._replace(origin=parents + moves.start[stage]), record)
    return repeat_while(unfinished, add_move, start, len(cost))[0]


class _Search(NamedTuple):
    stage: Array
    front: _Front
    record: _Record
    history: Array  # [stages + 1, slots] each state's origin


def search(moves: Moves, known: Array, limit: int) -> tuple[Array, Array, Array]:
    """Rows by stage if they beat `known`, what they add, and the most that any others could."""
    stages, rows = moves.cost.shape

    def reach(state: _Search) -> Array:
        return moves.reach(state.front.power, state.front.value, state.stage).max()

    def advance(state: _Search) -> _Search:
        _, front, record = _free_subcarrier(moves, state.stage, state.front, state.record)
        stage = state.stage + 1
        return _Search(stage, front, record, state.history.at[stage].set(front.origin))

    def trace_back(path: Path) -> Path:
        parent, row = jnp.divmod(path.origin, rows)
        origin = last.history[path.stage, parent]
        return Path(path.stage - 1, origin, path.rows.at[path.stage].set(row))

    zero, never = jnp.zeros((), jnp.int32), jnp.full(limit, jnp.inf, known.dtype).at[0].set(0)
    root = _Front(never, -never, jnp.zeros(limit, jnp.int32))
    history = jnp.zeros((stages + 1, limit), jnp.int32)
    start = _Search(zero, root, _Record(known, zero - 1, zero, known), history)
    last, _ = repeat_while(
        lambda state: reach(state) > state.record.value + moves.tolerance, advance, start, stages
    )
    best = Path(last.record.stage, last.record.origin, moves.start)
    path, _ = repeat_while(lambda path: path.stage >= 0, trace_back, best, stages)
    return path.rows, last.record.value, jnp.maximum(last.record.dropped, reach(last))
