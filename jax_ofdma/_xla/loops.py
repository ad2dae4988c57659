"""`lax` loops with step caps, which also work inside `jax.shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

State = TypeVar("State")

_UNROLLED_TURNS = 16


def choose(condition: ArrayLike, if_true: State, if_false: State) -> State:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def per_device(state: State) -> State:
    """Let values differ between devices, as a loop's state must inside `jax.shard_map`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return state

    def cast(leaf: Array) -> Array:
        kind: Any = jax.typeof(leaf)
        varying = kind.manual_axis_type.varying
        return lax.pcast(leaf, tuple(axis for axis in axes if axis not in varying), to="varying")

    return jax.tree.map(cast, state)


def zeros_of(kind: Any, batch: tuple[int, ...]) -> Array:
    """A `batch` of zeros of the type `kind`, which also says if they differ between devices."""
    zeros, varying = jnp.zeros(batch + kind.shape, kind.dtype), kind.manual_axis_type.varying
    return lax.pcast(zeros, tuple(varying), to="varying") if varying else zeros


def repeat_while(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    max_steps: int,
) -> tuple[State, Array]:
    """Apply `step` while `unfinished`, at most `max_steps` times; return state and count."""
    return lax.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < max_steps),
        lambda carry: (step(carry[0]), carry[1] + 1),
        per_device((state, jnp.zeros((), jnp.int32))),
    )


def repeat_until_done(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    max_steps: int,
) -> State:
    """`repeat_while`, for a `step` that leaves a finished state as it is.

    A GPU takes all `max_steps`, since the host would have to wait for each result of `unfinished`.
    """
    step = jax.jit(step)  # traced once for both loops
    return lax.platform_dependent(
        state,
        cpu=lambda first: repeat_while(unfinished, step, first, max_steps)[0],
        default=lambda first: repeat(lambda _, x: step(x), first, max_steps),
    )


def fold(step: Callable[[State, Any], State], state: State, rows: Any) -> State:
    """Apply `step(state, row)` to each of `rows` in turn, where a step is very little work.

    On a GPU the loop is unrolled, which saves the launches that only count its turns.
    """
    turn = jax.jit(lambda state, row: (step(state, row), None))
    return lax.platform_dependent(
        per_device(state),
        rows,
        cpu=lambda first, rows: lax.scan(turn, first, rows)[0],
        default=lambda first, rows: lax.scan(turn, first, rows, unroll=_UNROLLED_TURNS)[0],
    )


def repeat(step: Callable[[Array, State], State], state: State, steps: int) -> State:
    """Apply `step(index, state)` a fixed number of times; differentiable in reverse mode."""
    indices = jnp.arange(steps, dtype=jnp.int32)
    return lax.scan(lambda carry, i: (step(i, carry), None), per_device(state), indices)[0]
