"""Turn a function of a single problem into one of a batch, over tiles and devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._xla.tiling import map_in_tiles

_CPU_TILE_PAIRS = 2**19  # a CPU is fastest on tiles that fit its cache
_RETRY_TILES = 8  # enough to fill groups of hard problems; more would only take memory


def map_problems(
    function: Callable[[Any], Any],
    arguments: Any,
    rank: int,
    pairs: int | None = None,
    *,
    summed: bool = False,
) -> Any:
    """`map_in_tiles`, for a problem that takes `pairs` of a CPU's cache, if that matters."""
    cpu_tile = None if pairs is None else max(1, _CPU_TILE_PAIRS // pairs)
    return map_in_tiles(function, arguments, rank, cpu_tile, summed=summed)


def map_and_retry(
    solve: Callable[[Any], Any], retry: Callable[..., Any], arguments: Any, rank: int, pairs: int
) -> Any:
    """`retry(problem, *solve(problem))` for each problem; on a CPU, `solve` gets smaller tiles."""

    def both(problem: Any) -> Any:
        return retry(problem, *map_problems(solve, problem, 0, pairs))

    return map_in_tiles(both, arguments, rank, max(1, _RETRY_TILES * _CPU_TILE_PAIRS // pairs))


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
