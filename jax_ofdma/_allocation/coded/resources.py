"""PRBs and their groups: values by group, and values by PRB."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._coding.link import CodedLink
from ..._xla.fusion import materialise


def by_group(values: Array, size: int) -> Array:
    """Sum `[..., K]` over each group's PRBs, into `[..., G]`."""
    prbs = values.shape[-1]
    member = (np.arange(prbs)[:, None] // size == np.arange(-(-prbs // size))).astype(values.dtype)
    return jnp.dot(materialise(values), member, precision="highest")


def by_prb(values: Array, link: CodedLink) -> Array:
    """Repeat each group's entry of `[..., G]` for all of its PRBs, into `[..., K]`."""
    return jnp.repeat(values, link.rbg_size, -1)[..., : link.prbs]
