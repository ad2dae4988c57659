"""The two ways to ask for tiles, and what `vmap`, derivatives and several devices make of them."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import mapped_aval, unmapped_aval

from ..._support.memory import memory_limit, working_memory
from ..devices import explicit_mesh, is_split, left_to_compiler, may_be_sharded
from .footprint import peak_bytes
from .loop import MARGIN, Work, map_axes, map_tiles

Result = TypeVar("Result")

_TRIAL_TILE = 1024


def map_in_tiles(
    function: Callable[[Any], Any],
    arguments: Any,
    rank: int,
    cpu_tile: int | None = None,
    *,
    summed: bool = False,
) -> Any:
    """Apply `function` to each problem of `arguments`, whose leaves have `rank` batch axes.

    Batch axes of size 1 broadcast, and the caller's `vmap` adds one more. A tile has as many
    problems as fit the limit on working memory, and on a CPU at most `cpu_tile`. With `summed`, the
    results are added up over the batch.
    """
    # As a jaxpr, the function is traced once for all sizes of tile, and shows what it closes over.
    problem = jax.tree.map(lambda leaf: _one_problem(leaf, rank), arguments)
    traced, results = jax.make_jaxpr(jax.jit(lambda x: function(x)), return_shape=True)(problem)
    shared = len(traced.consts)
    work = Work(
        lambda *x: jax.core.eval_jaxpr(traced.jaxpr, x[:shared], *x[shared:]),
        (*map(jax.typeof, traced.consts), *traced.in_avals),
        tuple(traced.out_avals),
        memory_limit(),
        cpu_tile,
        summed,
    )
    operands = [*traced.consts, *jax.tree.leaves(arguments)]
    if traced.effects or any(map(is_split, work.operands)):  # overlapping tiles repeat an effect
        found = map_axes(work, operands)
    else:
        found = _on_devices(work, operands) if summed else _differentiable(work, operands)
    return jax.tree.unflatten(jax.tree.structure(results), found)


def tiled_under_vmap(compute: Callable[..., Result], *arguments: Any) -> Result:
    """`compute(*arguments)`; where the caller maps it with `vmap`, that batch is cut into tiles."""

    def tiled(*given: Any) -> Result:
        return map_in_tiles(lambda _: compute(*given), (), 0)

    if explicit_mesh(arguments) and explicit_mesh(jax.make_jaxpr(compute)(*arguments).consts):
        return tiled(*arguments)  # it closes over arrays on that mesh, such as a policy's weights
    return left_to_compiler(tiled, *arguments)


def problems_per_tile(problem_bytes: int) -> int:
    """About the most problems of that size that `map_in_tiles` takes as one tile."""
    return max(1, int(MARGIN * memory_limit() / problem_bytes))


def bytes_per_problem(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> int:
    """Estimate the working memory of `function(shared, own)` for each problem in a tile."""
    batch = jax.tree.map(lambda x: unmapped_aval(_TRIAL_TILE, 0, jax.typeof(x)), own)
    with working_memory(2**62):  # or tiles inside `function` would hide its size
        traced = jax.make_jaxpr(jax.vmap(function, (None, 0)))(shared, batch)
    return -(-peak_bytes(traced.jaxpr) // _TRIAL_TILE)


def _one_problem(value: Any, rank: int) -> Any:
    """The type of `value` without its first `rank` axes."""
    kind = jax.typeof(value)
    for size in kind.shape[:rank]:
        kind = mapped_aval(size, 0, kind)
    return kind


def _differentiable(work: Work, operands: Sequence[Any]) -> list[Array]:
    """`_mappable`, whose `custom_vmap` has no reverse mode; derivatives go around it."""

    def differentiate(point: Sequence[Any], tangents: Sequence[Any]) -> Any:
        moves = [not isinstance(x, SymbolicZero) for x in tangents]

        def near(*moved: Any) -> list[Array]:
            remaining = iter(moved)
            merged = [next(remaining) if own else x for x, own in zip(point, moves, strict=True)]
            return _on_devices(work._replace(is_differentiated=True), merged)

        moved, changes = (tuple(itertools.compress(x, moves)) for x in (point, tangents))
        return jax.jvp(near, moved, changes)

    function = jax.custom_jvp(lambda *x: _mappable(work, x))
    function.defjvp(differentiate, symbolic_zeros=True)
    return function(*operands)


def _mappable(work: Work, operands: Sequence[Any]) -> list[Array]:
    """`_on_devices`, for which `vmap` makes the batch larger, and not each tile."""
    function = jax.custom_batching.custom_vmap(lambda *x: _on_devices(work, x))

    @function.def_vmap
    def with_axis(size: int, is_mapped: Sequence[bool], *operands: Any) -> Any:
        described = list(zip(operands, work.operands, is_mapped, strict=True))
        rank = max(x.ndim - kind.ndim - mapped for x, kind, mapped in described)
        lined_up = [
            jnp.expand_dims(x, range(1, 2 + rank + kind.ndim - x.ndim)) if mapped else x
            for x, kind, mapped in described
        ]
        mapped = work._replace(cpu_tile=None) if any(map(may_be_sharded, operands)) else work
        return _mappable(mapped, lined_up), [True] * len(work.results)

    return function(*operands)


def _on_devices(work: Work, operands: Sequence[Any]) -> list[Array]:
    """`map_tiles`, unless a loop over tiles would gather the whole batch on each device."""
    shape = work.batch_shape(operands)
    is_sharded = any(is_split(jax.typeof(x)) for x in operands)
    is_sharded |= work.cpu_tile is None and any(map(may_be_sharded, operands))  # solvers need tiles
    if is_sharded or any(map(jax.export.is_symbolic_dim, shape)) or 0 in shape:
        return map_axes(work, operands)
    return map_tiles(work, operands)
