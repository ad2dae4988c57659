"""Turn a function of a single problem into one of a batch, in tiles that suit a CPU's cache."""

from collections.abc import Callable
from typing import Any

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
