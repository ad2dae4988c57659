"""Solve the knapsack exactly, by a Pareto front of partial allocations.

Start from the dual solution and free the subcarriers in order of their cheapest move. A state is
the change in power and value so far. It is dropped if another has less power and more value, or
if the dual says that it cannot beat the best allocation known. When no state is left, that
allocation is optimal.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.fusion import on_cpu
from ..._numerics.loops import choose, repeat_while
from ..._numerics.reductions import total
from ..._numerics.selective import only_where
from .knapsack import Choice, Knapsack

_TOLERANCE = 1e-6  # of the objective: what float32 can prove
_MAX_CORE = 256  # subcarriers freed; the bound covers the rest
_FIRST_STATE_LIMIT = 64  # enough for most problems, and far cheaper than the full limit


class _Moves(NamedTuple):
    """Changes from the dual solution `[stages, rows]`, a stage being one subcarrier."""

    power: Array
    value: Array
    cost: Array  # the reduced cost; infinite for a move that cannot help
    start: Array  # [stages] the dual solution's row
    # From each stage on, the least cost of a move, of a unit of power spent, and of one saved.
    outlook: Array  # [stages + 1, 3]
    slack: Array
    price: Array
    tolerance: Array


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


def _list_moves(
    knapsack: Knapsack, base: Choice, price: Array, known: Array
) -> tuple[_Moves, Array]:
    """The moves that could beat a gain of `known` over `base`, and the subcarrier of each stage."""
    power, value = knapsack.power - base.power, knapsack.value - base.value
    cost = jnp.maximum(price * power - value, 0)
    cost = jnp.where(
        ((value > 0) | (power < 0)) & (price * base.slack - cost > known), cost, jnp.inf
    )
    least = jnp.stack([jnp.where(x > 0, cost / x, jnp.inf).min(0) for x in (1, power, -power)], 1)
    order = jnp.argsort(least[:, 0]).astype(jnp.int32)
    outlook = lax.cummin(
        jnp.pad(least[order], ((0, 1), (0, 0)), constant_values=jnp.inf), reverse=True
    )
    order = order[:_MAX_CORE]
    tolerance = _TOLERANCE * (total(base.value) + known)
    power, value, cost, start = (x.T[order] for x in (power, value, cost, base.row))
    outlook = outlook[: len(order) + 1]
    return _Moves(power, value, cost, start, outlook, base.slack, price, tolerance), order


def _reach(moves: _Moves, states: _Front, stage: Array) -> Array:
    """The most that each state can be worth after one or more moves from `stage` on."""
    cost, spend, save = moves.outlook[stage]
    left = moves.slack - states.power
    # Power left unused is lost at λ, so spending it never needs to cost more.
    penalty = jnp.where(left >= 0, left * jnp.minimum(spend, moves.price), -left * save)
    worth = states.value + moves.price * left - jnp.maximum(penalty, cost)
    return jnp.where(states.power < jnp.inf, worth, -jnp.inf)


def _merge(first: _Front, second: _Front) -> _Front:
    size = len(first.power)
    method = "compare_all" if size <= _FIRST_STATE_LIMIT else "scan"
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


def _prune(moves: _Moves, stage: Array, states: _Front, record: _Record) -> tuple[_Front, _Record]:
    """Note the best feasible state, and keep at most half of the states."""
    feasible = jnp.where(states.power <= moves.slack, states.value, -jnp.inf)
    # Differences within rounding go to the state with less power, or to the one found first.
    best = (feasible >= feasible.max() - moves.tolerance / 2).argmax()
    found = _Record(feasible[best], stage, states.origin[best], record.dropped)
    record = choose(found.value > record.value + moves.tolerance / 2, found, record)

    worth = _reach(moves, states, stage + 1)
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
    moves: _Moves, stage: Array, before: _Front, record: _Record
) -> tuple[_Front, _Record]:
    power, value, cost = moves.power[stage], moves.value[stage], moves.cost[stage]
    parents = jnp.arange(len(before.power), dtype=jnp.int32) * len(cost)

    def add_move(state: tuple[Array, _Front, _Record]) -> tuple[Array, _Front, _Record]:
        waiting, front, record = state
        row = waiting.argmin().astype(jnp.int32)
        moved = _Front(before.power + power[row], before.value + value[row], parents + row)
        return waiting.at[row].set(jnp.inf), *_prune(moves, stage, _merge(front, moved), record)

    beaten = ((power[:, None] < power) & (value[:, None] >= value)).any(0)
    (_, front, record), _ = repeat_while(
        lambda state: moves.price * moves.slack - state[0].min() > state[2].value + moves.tolerance,
        add_move,
        (
            jnp.where(beaten, jnp.inf, cost),
            before._replace(origin=parents + moves.start[stage]),
            record,
        ),
        len(cost),
    )
    return front, record


def _search(moves: _Moves, known: Array, *, limit: int) -> tuple[Array, Array, Array]:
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
        lambda state: _reach(moves, state[1], state[0]).max() > state[2].value + moves.tolerance,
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
    return chosen, record.value, jnp.maximum(record.dropped, _reach(moves, front, stage).max())


def _group(size: int, limit: int) -> int:
    """A CPU searches one problem at a time; an accelerator as many as fit in about a gigabyte."""
    return 1 if on_cpu() else 2**20 // limit


def prove(
    knapsack: Knapsack, choice: Choice, price: Array, max_states: int
) -> tuple[Choice, Array]:
    """Improve `choice`; also return how far the optimum may lie above it, 0 once it is proved."""
    base = knapsack.take((knapsack.value - price * knapsack.power).argmax(0).astype(jnp.int32))
    choice = choose((base.slack >= 0) & (total(base.value - choice.value) > 0), base, choice)
    row, gain = choice.row, total(choice.value - base.value)
    moves, order = _list_moves(knapsack, base, price, gain)
    ceiling = price * base.slack
    for limit in sorted({min(_FIRST_STATE_LIMIT, max_states), max_states}):
        chosen, found, reachable = only_where(
            ceiling > gain + moves.tolerance,
            functools.partial(_search, limit=limit),
            (moves, gain),
            (moves.start, gain, ceiling),
            group=functools.partial(_group, limit=limit),
        )
        row = jnp.where(found > gain, base.row.at[order].set(chosen), row)
        gain, ceiling = found, jnp.minimum(ceiling, reachable)
    return knapsack.take(row), jnp.where(ceiling > gain + moves.tolerance, ceiling - gain, 0)
