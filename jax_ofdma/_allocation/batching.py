"""The one place where a function of a single problem becomes a function of a batch."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from .._numerics.fusion import on_cpu
from .._numerics.loops import repeat

# A CPU is fastest on tiles that fit its cache; an accelerator wants as much as fits memory.
_CPU_TILE_CELLS = 2**19
_ACCELERATOR_TILE_CELLS = 2**26


def _batch_shape(arguments: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(arguments)))


def _flatten(leaf: Array, batch: tuple[int, ...]) -> Array:
    """One batch axis, of size 1 if all problems share the leaf."""
    own = leaf.shape[len(batch) :]
    if math.prod(leaf.shape[: len(batch)]) == 1:
        return leaf.reshape(1, *own)
    return jnp.broadcast_to(leaf, batch + own).reshape(math.prod(batch), *own)


def _vectorise(function: Callable[[Any], Any], arguments: Any, size: int) -> Any:
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, arguments)
    shared = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, arguments)
    if size == 1:  # loops then stop, and branches are skipped, for this problem alone
        return jax.tree.map(lambda leaf: leaf[None], function(shared))
    return jax.vmap(function, in_axes=(axes,), axis_size=size)(shared)


def _map_tiles(function: Callable[[Any], Any], arguments: Any, size: int, most: int) -> Any:
    if size <= most:
        return _vectorise(function, arguments, size)
    tiles = -(-size // most)
    tile = -(-size // tiles)

    @jax.jit  # traced once, for its shapes and for the loop
    def solve_tile(start: Array) -> Any:
        def cut(leaf: Array) -> Array:
            return leaf if len(leaf) == 1 else lax.dynamic_slice_in_dim(leaf, start, tile)

        return _vectorise(function, jax.tree.map(cut, arguments), tile)

    def fill(index: Array, results: Any) -> Any:
        # The last tile overlaps its neighbour: no padded copy, and no second program.
        start = jnp.minimum(index * tile, size - tile)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            solve_tile(start),
        )

    shapes = solve_tile.eval_shape(jax.ShapeDtypeStruct((), jnp.int32))
    empty = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), shapes)
    return repeat(fill, empty, tiles)


def map_problems(
    function: Callable[[Any], Any], arguments: Any, rank: int, cells: int | None = None
) -> Any:
    """Apply `function` to each problem of `arguments`, whose leaves have `rank` batch axes.

    `cells` is the working size of one problem, which sets the tile size; with None the batch
    is not tiled, which suits work that will be differentiated.
    """
    batch = _batch_shape(arguments, rank)
    size = math.prod(batch)
    tile_cells = _CPU_TILE_CELLS if on_cpu() else _ACCELERATOR_TILE_CELLS
    most = size if cells is None else max(1, tile_cells // cells)
    flat = jax.tree.map(lambda leaf: _flatten(leaf, batch), arguments)
    results = _map_tiles(function, flat, size, most)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def batch_layout(arguments: Any, rank: int) -> NamedSharding | None:
    """How the batch axes are spread over devices, where that can be seen."""
    unsplit = None
    for leaf in jax.tree.leaves(arguments):
        traced = isinstance(leaf, jax.core.Tracer)
        sharding = jax.typeof(leaf).sharding if traced else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            layout = NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[:rank]))
            if any(layout.spec):
                return layout
            unsplit = layout
    return unsplit


def map_devices(
    function: Callable[[Any, Any], Any], arguments: Any, shared: Any, layout: NamedSharding | None
) -> Any:
    """Let each device apply `function(arguments, shared)` to its own part of the batch."""
    if layout is None:
        return function(arguments, shared)

    def own_spec(leaf: Array) -> PartitionSpec:
        axes = zip(layout.spec, leaf.shape, strict=False)
        return PartitionSpec(*(name if size > 1 else None for name, size in axes))

    specs = (jax.tree.map(own_spec, arguments), PartitionSpec())
    if layout.mesh.explicit_axes:
        place = functools.partial(NamedSharding, layout.mesh)
        arguments = jax.reshard(arguments, jax.tree.map(place, specs[0]))
    return jax.shard_map(
        function, mesh=layout.mesh, in_specs=specs, out_specs=layout.spec, check_vma=False
    )(arguments, shared)
