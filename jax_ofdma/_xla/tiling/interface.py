"""The two ways to ask for tiles."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..._support.memory import memory_limit
from .loop import Batch
from .primitive import apply

Result = TypeVar("Result")


def with_rank(array: Any, rank: int) -> Any:
    """`array` with leading axes of size 1, to make `rank` axes in all; None stays None."""
    if array is None or array.ndim == rank:
        return array
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def map_in_tiles(
    function: Callable[[Any], Any],
    arguments: Any,
    rank: int,
    cpu_tile: int | None = None,
    *,
    summed: bool = False,
) -> Any:
    """Apply `function` to each problem of `arguments`, whose leaves have `rank` batch axes.

    Batch axes of size 1 broadcast. A tile has as many problems as fit the limit on working memory,
    and on a CPU at most `cpu_tile`. With `summed`, the results are added up over the batch.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shape = jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves))
    axes = tuple(tuple(size != 1 for size in leaf.shape[:rank]) for leaf in leaves)
    batch = Batch(shape, axes, ((not summed,) * rank,), memory_limit(), cpu_tile)
    operands = [
        leaf if all(own) else leaf.reshape(batch.sizes(own) + leaf.shape[rank:])
        for leaf, own in zip(leaves, axes, strict=True)
    ]
    return apply(lambda *one: function(jax.tree.unflatten(structure, one)), batch, operands)


def tiled_under_vmap(compute: Callable[[], Result]) -> Result:
    """`compute()`; where the caller maps it with `vmap`, that batch is cut into tiles.

    Its gradient is not: this is for runs over many slots, whose residuals outweigh the rest.
    """
    return apply(compute, Batch((), (), ((),), memory_limit(), recompute=False), ())
