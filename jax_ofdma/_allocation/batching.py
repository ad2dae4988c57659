"""Turn a function of a single problem into one of a batch, over tiles and devices."""

from collections.abc import Callable
from typing import Any

from .._xla.devices import batch_layout, map_devices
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


def map_batch(
    function: Callable[..., Any], arguments: Any, rank: int, *shared: Any, pairs: int | None = None
) -> Any:
    """`function(problem, *shared)` for each problem, on the device that holds it."""

    def on_one_device(own: Any, shared: Any) -> Any:
        return map_problems(lambda problem: function(problem, *shared), own, rank, pairs)

    return map_devices(on_one_device, arguments, shared, batch_layout(arguments, rank))


def map_and_retry(
    solve: Callable[[Any], Any], retry: Callable[..., Any], arguments: Any, rank: int, pairs: int
) -> Any:
    """`retry(problem, *solve(problem))` for each problem; on a CPU, `solve` gets smaller tiles."""

    def both(problem: Any) -> Any:
        return retry(problem, *map_problems(solve, problem, 0, pairs))

    return map_in_tiles(both, arguments, rank, max(1, _RETRY_TILES * _CPU_TILE_PAIRS // pairs))
