"""The soft result that keeps its modulation levels apart."""

import dataclasses

import jax
from jax import Array

from ..result import SoftAllocation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftDiscreteAllocation(SoftAllocation):
    """A `SoftAllocation` of discrete rates, with what `score` needs to know of its levels.

    Attributes:
        level_share: `[..., L, M, K]` each level's part of `share`.
        level_power: `[..., L, M, K]` each level's part of `cell_power`.
        level_bits: `[..., L]` bits per symbol of each level.
    """

    level_share: Array
    level_power: Array
    level_bits: Array
