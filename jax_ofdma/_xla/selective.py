"""A conditional that still saves work under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .loops import per_device, repeat_while

Result = TypeVar("Result")


def only_where(
    needed: Array,
    function: Callable[..., Result],
    operands: tuple[Any, ...],
    otherwise: Result,
    *,
    group: Callable[[int], int],
) -> Result:
    """`function(*operands) if needed else otherwise`; `function` must not close over arrays.

    Under `vmap`, `lax.cond` runs both branches for everyone, and a loop runs as long as its
    slowest member needs. This gathers the members that need `function`, `group(batch size)`
    at a time, so that a few hard problems do not slow down the rest.
    """
    function = jax.jit(function)  # traced once, however often `vmap` tries its rule

    @jax.custom_batching.custom_vmap
    def single(needed: Array, operands: Any, otherwise: Any) -> Any:
        return lax.cond(
            needed, lambda: per_device(function(*operands)), lambda: per_device(otherwise)
        )

    @single.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        needed, otherwise = jax.tree.map(
            lambda leaf, has_axis: (
                leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            ),
            arguments[::2],
            tuple(is_batched[::2]),
        )
        operands, has_axis = arguments[1], is_batched[1]  # shared operands stay shared
        axes = jax.tree.map(lambda own: 0 if own else None, has_axis)
        everywhere = jax.tree.map(lambda _: True, otherwise)
        if size == 0:
            return otherwise, everywhere
        count = max(1, min(group(size), size))
        place = jnp.cumsum(needed, dtype=jnp.int32)
        members, waiting = jnp.arange(size, dtype=jnp.int32), place[-1]
        queue = members.at[jnp.where(needed, place - 1, size)].set(members, mode="drop")

        def serve(state: tuple[Array, Any]) -> tuple[Array, Any]:
            served, results = state
            # A short last group repeats a member, rather than touch one that is done.
            rows = queue[jnp.minimum(served + jnp.arange(count, dtype=jnp.int32), waiting - 1)]
            if count == 1:
                rows = rows[0]
            part = jax.tree.map(
                lambda leaf, own: leaf.at[rows].get(mode="promise_in_bounds") if own else leaf,
                operands,
                has_axis,
            )
            new = (function if count == 1 else jax.vmap(function, axes, axis_size=count))(*part)
            return served + count, jax.tree.map(lambda a, b: a.at[rows].set(b), results, new)

        start = (jnp.zeros((), jnp.int32), otherwise)
        (_, results), _ = repeat_while(lambda state: state[0] < waiting, serve, start, size)
        return results, everywhere

    return single(needed, operands, otherwise)
