"""The search for an accelerator: each step works on all slots of the front at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._numerics.loops import choose, repeat_while
from .moves import Moves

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


def _free_subcarrier(
    moves: Moves, stage: Array, before: _Front, record: _Record
) -> tuple[_Front, _Record]:
    power, value, cost = moves.power[stage], moves.value[stage], moves.cost[stage]
    parents = jnp.arange(len(before.power), dtype=jnp.int32) * len(cost)

    def add_move(state: tuple[Array, _Front, _Record]) -> tuple[Array, _Front, _Record]:
        waiting, front, record = state
        row = waiting.argmin().astype(jnp.int32)
        moved = _Front(before.power + power[row], before.value + value[row], parents + row)
        waiting = jnp.where(moves.is_covered(stage, row), jnp.inf, waiting)
        return waiting, *_prune(moves, stage, _merge(front, moved), record)

    (_, front, record), _ = repeat_while(
        lambda state: moves.could_beat(state[0].min(), state[2].value),
        add_move,
        (
            cost,
            before._replace(origin=parents + moves.start[stage]),
            record,
        ),
        len(cost),
    )
    return front, record


def search(moves: Moves, known: Array, limit: int) -> tuple[Array, Array, Array]:
    """Rows by stage if they beat `known`, their gain, and the most that any others could gain."""
    stages, rows = moves.cost.shape

    def advance(
        state: tuple[Array, _Front, _Record, Array],
    ) -> tuple[Array, _Front, _Record, Array]:
        stage, front, record, history = state
        front, record = _free_subcarrier(moves, stage, front, record)
        return stage + 1, front, record, history.at[stage + 1].set(front.origin)

    def trace_back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stage, origin, chosen = state
        return stage - 1, history[stage, origin // rows], chosen.at[stage].set(origin % rows)

    zero, never = jnp.zeros((), jnp.int32), jnp.full(limit, jnp.inf, known.dtype).at[0].set(0)
    root = _Front(never, -never, jnp.zeros(limit, jnp.int32))
    (stage, front, record, history), _ = repeat_while(
        lambda state: (
            moves.reach(state[1].power, state[1].value, state[0]).max()
            > state[2].value + moves.tolerance
        ),
        advance,
        (
            zero,
            root,
            _Record(known, zero - 1, zero, known),
            jnp.zeros((stages + 1, limit), jnp.int32),
        ),
        stages,
    )
    start = (record.stage, record.origin, moves.start)
    (_, _, chosen), _ = repeat_while(lambda state: state[0] >= 0, trace_back, start, stages)
    return (
        chosen,
        record.value,
        jnp.maximum(record.dropped, moves.reach(front.power, front.value, stage).max()),
    )
