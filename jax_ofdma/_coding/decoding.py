"""From SNRs to a block error rate, in two steps: what the PRBs convey, then what the code needs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.reductions import count_true, total
from . import information
from .tables import Tables


def mean_shortfall(snr: Array, used: Array, constants: Array) -> Array:
    """The mean `information.shortfall` `[...]` of the PRBs `[..., K]` that are `used`.

    For finite gradients, `snr` must be finite on the other PRBs too.
    """
    missing = information.shortfall(snr, constants[..., None])
    return total(jnp.where(used, missing, 0)) / jnp.maximum(count_true(used), 1).astype(snr.dtype)


def error_rate(quality: Array, threshold: Array, width: Array, variance: Any = 0.0) -> Array:
    """The BLER of a block whose quality is Gaussian, with this mean and `variance`."""
    return 0.5 * lax.erfc((quality - threshold) * lax.rsqrt(2 * (width**2 + variance)))


def error_rate_at(tables: Tables, mcs: Array, prbs: Array, missing: Array) -> Array:
    """The BLER `[...]` of a block whose mean shortfall is `missing`; 0 if there is no block."""
    quality = information.quality(missing, tables.constants[:, mcs])
    lost = error_rate(quality, tables.threshold[prbs, mcs], tables.width[prbs, mcs])
    return jnp.where((mcs >= 0) & (prbs > 0), lost, 0)


def is_decodable(tables: Tables, mcs: Array, snr: Array, used: Array) -> Array:
    """`[...]` whether a block has a BLER at all: its MCS exists, and its SNRs are not bad."""
    return (mcs < 0) | ((~used | (snr >= 0)).all(-1) & (mcs < tables.width.shape[1]))


@jax.jit
def block_error_rate(tables: Tables, mcs: Array, snr: Array, used: Array) -> Array:
    """Compute `CodedLink.bler` for `mcs` `[...]`, and `snr` and `used` `[..., K]`."""
    tables = Tables(*(x.astype(snr.dtype) for x in tables))
    missing = mean_shortfall(jnp.where(used, snr, 0), used, tables.constants[:, mcs])
    lost = error_rate_at(tables, mcs, used.sum(-1, dtype=jnp.int32), missing)
    return jnp.where(is_decodable(tables, mcs, snr, used), lost, jnp.nan)
