"""Run the search that suits the platform, and turn its outcome into a choice and a gap."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._support.memory import memory_limit
from ...._xla.loops import choose, per_device
from ...._xla.reductions import total
from ...._xla.selective import only_where
from ..knapsack import Choice, Knapsack
from . import parallel, serial
from .moves import MAX_STAGES, Start, list_moves

_TOLERANCE = 1e-6  # of the objective: what float32 can prove


class _Proof(NamedTuple):
    """The best rows `[K]` known, what they add to the dual solution, and a bound on that."""

    row: Array
    improvement: Array
    ceiling: Array


def _attempt(
    search: Callable[..., tuple[Array, Array, Array]],
    limit: int,
    proof: _Proof,
    knapsack: Knapsack,
    start: Start,
) -> _Proof:
    moves, order = list_moves(knapsack, start, proof.improvement)
    chosen, improvement, reachable = search(moves, proof.improvement, limit)
    row = jnp.where(
        improvement > proof.improvement, start.choice.row.at[order].set(chosen), proof.row
    )
    return _Proof(row, improvement, jnp.minimum(proof.ceiling, reachable))


def _in_groups(
    max_states: int, memory: int, proof: _Proof, knapsack: Knapsack, start: Start
) -> _Proof:
    """Search the open problems side by side, first with few states, in about `memory` bytes."""
    rows, subcarriers = knapsack.power.shape
    stages = min(subcarriers, MAX_STAGES)
    for limit in sorted({min(parallel.FIRST_STATE_LIMIT, max_states), max_states}):
        # The moves, the states' history in up to three copies, and the fronts being merged.
        numbers = 8 * rows * subcarriers + (3 * stages + 64) * limit
        count = memory // (numbers * knapsack.power.dtype.itemsize)
        proof = only_where(
            proof.ceiling > proof.improvement + start.tolerance,
            functools.partial(_attempt, parallel.search, limit),
            (proof, knapsack, start),
            proof,
            group=functools.partial(min, count),
        )
    return proof


def prove(
    knapsack: Knapsack, choice: Choice, price: Array, max_states: int
) -> tuple[Choice, Array]:
    """Improve `choice`; also return how far the optimum may lie above it, 0 once it is proved."""
    base = knapsack.take((knapsack.value - price * knapsack.power).argmax(0).astype(jnp.int32))
    slack, improvement = base.slack, total(choice.value - base.value)
    row, improvement = choose(
        (slack >= 0) & (improvement < 0),
        (base.row, jnp.zeros_like(improvement)),
        (choice.row, improvement),
    )
    start = Start(base, price, slack, _TOLERANCE * (total(base.value) + improvement))
    row, improvement, ceiling = lax.platform_dependent(
        *per_device((_Proof(row, improvement, price * slack), knapsack, start)),
        cpu=jax.custom_batching.sequential_vmap(
            functools.partial(_attempt, serial.search, max_states)
        ),
        default=functools.partial(_in_groups, max_states, memory_limit() // 4),
    )
    return knapsack.take(row), jnp.where(
        ceiling > improvement + start.tolerance, ceiling - improvement, 0
    )
