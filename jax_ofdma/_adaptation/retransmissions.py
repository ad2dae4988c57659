"""What a block will cost and deliver in the end, if it is sent again until it arrives."""

import jax.numpy as jnp
from jax import Array, lax

from .._coding import information
from .margins import DB_PER_QUALITY, Margins, gaussian_tail

# The relative deviation of the bits that a later slot carries. A larger one expects more blocks to
# need a third transmission, and so lowers the MCS.
_VARIATION = 0.25
# The share of a retransmission's information that helps, since some coded bits repeat.
_REPEAT_WORTH = 0.92


def later_blers(
    combining: str, transmissions: int, margins: Margins, bler: Array, size: Array, later: Array
) -> list[Array]:
    """The chances `[M, MCS]` that a block is still lost after 2, 3 and more transmissions.

    `bler` is the chance after one, and `size` is the block's. A retransmission carries `later`
    `[M]` times as much as the first transmission, which won its PRBs by being good.
    """
    repeats = [number * _REPEAT_WORTH * later[:, None] for number in range(1, transmissions)]
    relative_quality = jnp.maximum(1 + margins.mean_db / DB_PER_QUALITY, 1e-6)
    if combining == "chase":
        deviation = jnp.hypot(margins.deviation_db / DB_PER_QUALITY, _VARIATION)
        deviates = [
            (relative_quality * (1 + x) ** information.QUALITY_EXPONENT - 1) / deviation
            for x in repeats
        ]
    else:
        mean, variance = _carried_bits(bler, size, relative_quality[:, :1])
        deviates = [
            (mean * (1 + x) - size)
            * lax.rsqrt(variance * (1 + x) + (_VARIATION * mean * x) ** 2 + 1)
            for x in repeats
        ]
    return [jnp.minimum(gaussian_tail(x), bler) for x in deviates]


def _carried_bits(bler: Array, size: Array, lowest_quality: Array) -> tuple[Array, Array]:
    """The mean and variance `[M, 1]` of the bits that one transmission can carry.

    P(bits < an MCS's size) is that MCS's BLER, which gives the distribution. If even the lowest
    MCS fails, the bits are taken to be proportional to the SNR, which is `lowest_quality`^2.5.
    """
    under_all = size[:, :1] * jnp.minimum(lowest_quality, 0.85) ** 2.5
    halfway = (size + jnp.concatenate([size[:, 1:], size[:, -1:]], 1)) / 2
    levels = jnp.concatenate([under_all, halfway], 1)
    mean, square = (
        x[:, :1] + (jnp.diff(x) * (1 - bler)).sum(1, keepdims=True) for x in (levels, levels**2)
    )
    return mean, jnp.maximum(square - mean**2, 0)
