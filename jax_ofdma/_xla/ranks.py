"""Leading axes of size 1, spelled out because users may forbid JAX to add them."""

from typing import Any


def with_rank(array: Any, rank: int) -> Any:
    """`array` with leading axes of size 1, to make `rank` axes in all; None stays None."""
    if array is None or array.ndim == rank:
        return array
    return array.reshape((1,) * (rank - array.ndim) + array.shape)


def aligned(*arrays: Any) -> list[Any]:
    """`arrays`, each with as many axes as the one that has most. Scalars stay as they are."""
    ranks = [getattr(x, "ndim", 0) for x in arrays]
    return [with_rank(x, max(ranks)) if own else x for x, own in zip(arrays, ranks, strict=True)]
