"""Choose the size of a tile, and loop over a batch's tiles.

`lax.map(batch_size=...)` would compile a second program for the remainder, and copy the batch.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import unmapped_aval

from ..loops import zeros_of
from .footprint import bytes_of, peak_bytes

MARGIN = 0.9  # a smaller tile aims this far under the limit, so that one more trial is enough
_DERIVATIVE_COST = 3  # the working memory of a tile's gradient, over the estimate for its value


class Work(NamedTuple):
    """A function of one problem, and how to apply it to many.

    An operand's batch axes are those before its axes in one problem. They broadcast as in NumPy.
    """

    function: Callable[..., list[Array]]  # it closes over no arrays
    operands: tuple[Any, ...]  # their types in one problem
    results: tuple[Any, ...]  # likewise
    limit: int  # bytes
    cpu_tile: int | None  # the problems that fit a CPU's cache
    summed: bool
    is_differentiated: bool = False

    def batch_shapes(self, operands: Sequence[Any]) -> list[tuple[int, ...]]:
        """Each operand's own batch axes."""
        described = zip(operands, self.operands, strict=True)
        return [jnp.shape(x)[: jnp.ndim(x) - kind.ndim] for x, kind in described]

    def batch_shape(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """The axes of the whole batch."""
        return jnp.broadcast_shapes(*self.batch_shapes(operands))


def map_axes(work: Work, operands: Sequence[Any]) -> list[Array]:
    """The whole batch by one `vmap` per axis, which leaves its split over devices as it is."""
    shape, own_shapes = work.batch_shape(operands), work.batch_shapes(operands)
    function = work.function
    for back, size in enumerate(reversed(shape), 1):
        in_axes = tuple(0 if len(own) >= back and own[-back] != 1 else None for own in own_shapes)
        function = jax.vmap(function, in_axes, axis_size=size)
    shared_axes = ([axis for axis, size in enumerate(own) if size == 1] for own in own_shapes)
    results = function(*map(lax.squeeze, operands, shared_axes))
    return [x.sum(range(len(shape)), x.dtype) for x in results] if work.summed else results


def _solve_tile(work: Work, varies: Sequence[bool], tile: int, *parts: Any) -> list[Array]:
    if tile == 1:  # loops then stop, and branches are skipped, for this problem alone
        one = (x[0] if own else x for x, own in zip(parts, varies, strict=True))
        return [lax.expand_dims(x, (0,)) for x in work.function(*one)]
    return jax.vmap(work.function, tuple(0 if own else None for own in varies))(*parts)


def _fit(work: Work, varies: Sequence[bool], size: int, most: int) -> int:
    """The size of equal tiles, of `most` problems or fewer, that fit the limit.

    Each trial is measured after `vmap`, as shared and selective work do not grow with the tile.
    """
    limit = work.limit // _DERIVATIVE_COST if work.is_differentiated else work.limit
    while (tile := -(-size // -(-size // most))) > 1:
        described = zip(work.operands, varies, strict=True)
        parts = [unmapped_aval(tile, 0, x) if own else x for x, own in described]
        traced = jax.make_jaxpr(functools.partial(_solve_tile, work, varies, tile))(*parts)
        copied = [*itertools.compress(parts, varies), *traced.out_avals]  # from and to the batch
        needed = peak_bytes(traced.jaxpr) + bytes_of(copied)
        if needed <= limit:
            break
        # Tiles within this one may already fill the limit, and then only halving makes headway.
        most = max(1, min(int(MARGIN * tile * limit / needed), -(-tile // 2)))
    return tile


def _rows(shape: tuple[int, ...], own: tuple[int, ...], problems: Array) -> Array:
    """Where a flattened operand with the batch axes `own` holds the numbered `problems`."""
    if math.prod(own) == math.prod(shape):
        return problems
    row = jnp.zeros_like(problems)
    for axis in range(-len(own), 0):
        stride = math.prod(shape[axis:]) // shape[axis]
        row = row * own[axis] + problems // stride % own[axis]
    return row


def _in_row_order(tile: Array) -> Array:
    """Or the GPU compiler would transpose the whole batch, into the layout that suits a tile."""
    return lax.optimization_barrier(tile.ravel()).reshape(tile.shape) if tile.ndim > 1 else tile


def _loop(
    work: Work, operands: Sequence[Any], tile: int, settle: Callable[[Array], Array] = lambda x: x
) -> list[Array]:
    """The results with one batch axis, or their sums. `settle` sees each tile come and go."""
    shape, own_shapes = work.batch_shape(operands), work.batch_shapes(operands)
    size, varies = math.prod(shape), [math.prod(own) > 1 for own in own_shapes]
    solve: Callable[..., list[Array]] = functools.partial(_solve_tile, work, varies, tile)

    def cut(operand: Any, own: tuple[int, ...], kind: Any, start: Any) -> Any:
        if math.prod(own) == 1:
            return lax.reshape(operand, kind.shape) if own else operand
        if tile == size:
            return jnp.broadcast_to(operand, shape + kind.shape).reshape(size, *kind.shape)
        flat = jnp.asarray(operand).reshape(math.prod(own), *kind.shape)
        # In reverse mode a slice would cost a pass over the whole batch, and indexing does not.
        if len(flat) == size and not work.is_differentiated:
            return settle(lax.dynamic_slice_in_dim(flat, start, tile))
        rows = _rows(shape, own, start + jnp.arange(tile, dtype=start.dtype))
        return settle(flat.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False))

    def solve_from(start: Any) -> list[Array]:
        described = zip(operands, own_shapes, work.operands, strict=True)
        return solve(*(cut(*each, start) for each in described))

    if work.is_differentiated and size > 1:  # reverse mode redoes a tile, and keeps none of it
        solve_from = jax.checkpoint(solve_from, prevent_cse=False)
    if tile == size:
        return [x.sum(0, x.dtype) if work.summed else x for x in solve_from(0)]

    def store(whole: Array, part: Array, start: Array, first_new: Array) -> Array:
        is_real = jnp.issubdtype(part.dtype, jnp.inexact)
        if not (work.summed or (work.is_differentiated and is_real)):
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        problems = start + jnp.arange(tile, dtype=start.dtype)
        part = jnp.where(lax.expand_dims(problems >= first_new, range(1, part.ndim)), part, 0)
        if work.summed:
            return whole + part.sum(0, part.dtype)
        return whole.at[problems].add(part, mode="promise_in_bounds", wrap_negative_indices=False)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(index * tile, size - tile)  # the last tile overlaps its neighbour
        described = zip(results, map(settle, solve_from(start)), strict=True)
        return [store(*each, start, index * tile) for each in described]

    empty = [zeros_of(kind, () if work.summed else (size,)) for kind in work.results]
    return lax.fori_loop(0, -(-size // tile), fill, empty)


def map_tiles(work: Work, operands: Sequence[Any]) -> list[Array]:
    """The whole batch, in the tiles that suit the platform compiled for."""
    shape = work.batch_shape(operands)
    if not shape:
        return work.function(*operands)
    size, varies = math.prod(shape), [math.prod(own) > 1 for own in work.batch_shapes(operands)]
    cpu_tile = _fit(work, varies, size, min(size, work.cpu_tile or size))
    if cpu_tile == size:
        results = _loop(work, operands, size)
    else:
        results = lax.platform_dependent(
            cpu=lambda: _loop(work, operands, cpu_tile),
            default=lambda: _loop(work, operands, _fit(work, varies, size, size), _in_row_order),
        )
    return results if work.summed else [x.reshape(shape + x.shape[1:]) for x in results]
