"""Choose the size of a tile, and loop over a batch's tiles."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, mapped_aval, unmapped_aval

from ..loops import repeat
from .footprint import bytes_of, peak_bytes

Axes = tuple[bool, ...]  # which of the batch's axes an array has; they lead its own

_MARGIN = 0.9  # a smaller tile aims this far under the limit, so that one more trial is enough


class Batch(NamedTuple):
    """How the jaxpr of one problem is applied to many."""

    shape: tuple[int, ...]
    operands: tuple[Axes, ...]  # an operand is shared along the axes that it lacks
    results: tuple[Axes, ...]  # a result is summed along them
    limit: int  # bytes
    cpu_tile: int | None = None  # the problems that fit a CPU's cache
    recompute: bool = True  # whether derivatives redo each tile, rather than keep all residuals
    from_vmap: bool = False

    def sizes(self, axes: Axes) -> tuple[int, ...]:
        """The leading shape of an array that has `axes`."""
        return tuple(size for size, has in zip(self.shape, axes, strict=True) if has)

    def rows(self, axes: Axes, problems: Array) -> Array:
        """Where the flattened array that has `axes` holds each of the numbered `problems`."""
        row = jnp.zeros_like(problems)
        for axis, has in enumerate(axes):
            if has:
                size, stride = self.shape[axis], math.prod(self.shape[axis + 1 :])
                row = row * size + problems // stride % size
        return row


def one_problem(value: Any, rank: int) -> Any:
    """The type of `value` without its first `rank` axes."""
    kind = jax.typeof(value)
    for size in kind.shape[:rank]:
        kind = mapped_aval(size, 0, kind)
    return kind


def result_kinds(jaxpr: Jaxpr) -> list[Any]:
    """The types of one problem's results."""
    return [x.aval for x in jaxpr.outvars]


def call(jaxpr: Jaxpr, *operands: Any) -> list[Array]:
    """Evaluate a `jaxpr` that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def map_axes(jaxpr: Jaxpr, batch: Batch, operands: Sequence[Any]) -> list[Array]:
    """The whole batch by one `vmap` per axis, which leaves its split over devices as it is."""
    function: Callable[..., Any] = lambda *one: call(jaxpr, *one)  # noqa: E731
    for axis, size in reversed(list(enumerate(batch.shape))):
        in_axes = tuple(0 if axes[axis] else None for axes in batch.operands)
        function = jax.vmap(function, in_axes, axis_size=size)
    return list(map(_sum_absent, function(*operands), batch.results))


def _sum_absent(result: Array, axes: Axes) -> Array:
    absent = [axis for axis, has in enumerate(axes) if not has]
    return result.sum(absent, result.dtype) if absent else result


def _vectorise(jaxpr: Jaxpr, varies: Sequence[bool], tile: int) -> Any:
    @jax.jit  # traced once, for its size and for the loop
    def solve_tile(*operands: Any) -> list[Array]:
        if tile == 1:  # loops then stop, and branches are skipped, for this problem alone
            one = (x[0] if own else x for x, own in zip(operands, varies, strict=True))
            return [lax.expand_dims(x, (0,)) for x in call(jaxpr, *one)]
        in_axes = tuple(0 if own else None for own in varies)
        return jax.vmap(lambda *one: call(jaxpr, *one), in_axes, axis_size=tile)(*operands)

    return solve_tile


def _fit(
    jaxpr: Jaxpr, kinds: Sequence[Any], varies: Sequence[bool], size: int, most: int, limit: int
) -> tuple[int, Any]:
    """The size of equal tiles, of `most` problems or fewer, that fit `limit`; and their function.

    Each trial is measured after `vmap`, as shared and selective work do not grow with the tile.
    """
    while True:
        tile = -(-size // -(-size // most))
        solve_tile = _vectorise(jaxpr, varies, tile)
        if tile == 1:
            return tile, solve_tile
        parts = [
            unmapped_aval(tile, 0, x) if own else x for x, own in zip(kinds, varies, strict=True)
        ]
        traced = solve_tile.trace(*parts).jaxpr
        copied = [*itertools.compress(parts, varies), *traced.out_avals]  # from and to the batch
        needed = peak_bytes(traced.jaxpr) + bytes_of(copied)
        if needed <= limit:
            return tile, solve_tile
        most = max(1, int(_MARGIN * tile * limit / needed))


def _in_row_order(tile: Array) -> Array:
    """Or the GPU compiler would transpose the whole batch, into the layout that suits a tile."""
    return lax.optimization_barrier(tile.ravel()).reshape(tile.shape) if tile.ndim > 1 else tile


def map_tiles(jaxpr: Jaxpr, batch: Batch, operands: Sequence[Any], on_cpu: bool) -> list[Array]:
    """The whole batch, a tile at a time."""
    size = math.prod(batch.shape)
    if size == 0:
        return map_axes(jaxpr, batch, operands)
    kinds = [one_problem(x, sum(axes)) for x, axes in zip(operands, batch.operands, strict=True)]
    counts = [math.prod(batch.sizes(axes)) for axes in batch.operands]
    most = min(size, batch.cpu_tile or size) if on_cpu else size
    tile, solve_tile = _fit(jaxpr, kinds, [n > 1 for n in counts], size, most, batch.limit)
    settle = (lambda x: x) if on_cpu else _in_row_order

    def cut(operand: Any, axes: Axes, kind: Any, count: int, start: Any) -> Any:
        if count == 1:
            return jnp.reshape(operand, kind.shape) if any(axes) else operand
        if tile == size:
            kept = [i for i, has in enumerate((*axes, *[True] * kind.ndim)) if has]
            whole = lax.broadcast_in_dim(operand, batch.shape + kind.shape, kept)
            return whole.reshape(size, *kind.shape)
        flat = jnp.reshape(operand, (count, *kind.shape))
        if count == size:
            return settle(lax.dynamic_slice_in_dim(flat, start, tile))
        rows = batch.rows(axes, start + jnp.arange(tile, dtype=start.dtype))
        return settle(flat.at[rows].get(mode="promise_in_bounds"))

    def solve_from(start: Any) -> list[Array]:
        described = zip(operands, batch.operands, kinds, counts, strict=True)
        return solve_tile(*(cut(*each, start) for each in described))

    if tile == size:
        results = (x.reshape(batch.shape + x.shape[1:]) for x in solve_from(0))
        return list(map(_sum_absent, results, batch.results))

    def store(whole: Array, part: Array, axes: Axes, start: Array, first_new: Array) -> Array:
        if len(whole) == size:
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        problems = start + jnp.arange(tile, dtype=start.dtype)
        is_new = lax.expand_dims(problems >= first_new, range(1, part.ndim))
        part = jnp.where(is_new, part, 0)
        if len(whole) == 1:
            return whole + part.sum(0, part.dtype, keepdims=True)
        return whole.at[batch.rows(axes, problems)].add(part)

    def fill(index: Array, results: list[Array]) -> list[Array]:
        # The last tile overlaps its neighbour: no padded copy, and no second program.
        first_new = index.astype(int) * tile
        start = jnp.minimum(first_new, size - tile)
        described = zip(results, map(settle, solve_from(start)), batch.results, strict=True)
        return [store(*each, start, first_new) for each in described]

    shapes = [batch.sizes(axes) for axes in batch.results]
    empty = [
        jnp.zeros((math.prod(shape), *kind.shape), kind.dtype)
        for shape, kind in zip(shapes, result_kinds(jaxpr), strict=True)
    ]
    filled = zip(repeat(fill, empty, -(-size // tile)), shapes, strict=True)
    return [x.reshape(shape + x.shape[1:]) for x, shape in filled]
