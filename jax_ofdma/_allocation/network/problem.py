"""A network's problem: checked, and stripped of its units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI, compact_fields
from ..._support.checks import as_argument, as_cells
from ..._xla.reductions import ratio
from ..problem import GREATEST_GAIN, LEAST_GAIN, as_weights, is_valid, line_up, ownership
from ..status import Status, first_fault


class Inputs(NamedTuple):
    """The arguments. All have the same number of batch axes, each full or of size 1."""

    cnr: Array  # [..., C, M, K]
    error: Array  # [..., C or 1, M or 1, K or 1]
    mask: Array | None  # like error
    cell: Array  # [..., M]
    budgets: Array  # [..., C or 1]
    weights: Array | None  # [..., M]
    max_snr: Array | None  # [...]

    @property
    def budget(self) -> Array:
        """The first cell's, from which `driver` reads the batch axes."""
        return self.budgets[..., 0]


def gather(csi: CSI, cell: Any, budget: Any, weights: Any, max_snr: Any) -> Inputs:
    """Check shapes and types, and line up the batch axes."""
    cnr, error, mask = compact_fields(csi)
    if cnr.ndim < 3 or not cnr.shape[-3]:
        raise ValueError(f"csi must have shape [..., cells, users, subcarriers], not {cnr.shape}")
    cells, users, _ = cnr.shape[-3:]
    budgets = as_argument("budget", budget, cnr.dtype, group_axes=1)
    if budgets.shape[-1:] not in ((), (1,), (cells,)):
        raise ValueError(f"budget must be one number or [..., {cells}], not {budgets.shape}")
    return Inputs(
        *line_up(
            csi=(cnr, 3),
            error=(error, 3),
            mask=(mask, 3),
            cell=(as_cells(cell, users), 1),
            budget=(budgets, 1),
            weights=(as_weights(weights, users, cnr.dtype), 1),
            max_snr=(None if max_snr is None else as_argument("max_snr", max_snr, cnr.dtype), 0),
        )
    )


class Problem(NamedTuple):
    """A problem whose budgets and largest weight are 1. An invalid one is emptied."""

    gain: Array  # [C, M, K] mean SNR with the cell's whole budget
    error_share: Array  # [C, M, K]
    cell: Array  # [M]
    weights: Array  # [M]; 0 for a user whom no cell serves
    max_rate: Array | None  # in nats
    budgets: Array  # [C] the caller's
    weight_unit: Array  # the caller's largest weight
    status: Array

    @property
    def serves(self) -> Array:
        """`[C, M]` whether a cell is a user's own."""
        return ownership(self.cell, len(self.gain))


def normalise(inputs: Inputs) -> Problem:
    """The `Problem` of unbatched inputs."""
    cnr, error, mask, cell, budgets, weights, max_snr = inputs
    cells, is_present = len(cnr), cell >= 0
    budgets = jnp.broadcast_to(budgets, cells)
    if mask is not None:
        cnr, error = jnp.where(mask, cnr, 0), jnp.where(mask, error, 0)
        is_present &= (mask.any(2) & ownership(cell, cells)).any(0)
    if weights is None:
        weights = 1 / jnp.maximum(is_present.sum(), 1).astype(cnr.dtype)
    weights = jnp.where(is_present, weights, 0)
    status = first_fault(
        {
            Status.BAD_CNR: ~is_valid(cnr),
            Status.BAD_ERROR: ~is_valid(error),
            Status.BAD_BUDGET: ~is_valid(budgets),
            Status.BAD_WEIGHTS: ~is_valid(weights),
            Status.OUT_OF_RANGE: (cnr + error) * budgets[:, None, None] > GREATEST_GAIN,
            Status.BAD_CELL: (cell < -1) | (cell >= cells),
            Status.BAD_MAX_SNR: max_snr is not None and ~(max_snr > 0),
        }
    )
    cnr, error, budgets, weights = (
        jnp.where(status == 0, x, 0) for x in (cnr, error, budgets, weights)
    )
    gain = (cnr + error) * budgets[:, None, None]
    is_alive = gain >= LEAST_GAIN
    error_share = ratio(error * budgets[:, None, None], jnp.where(is_alive, gain, 1))
    unit = lax.stop_gradient(jnp.where(weights.max() > 0, weights.max(), 1))
    if max_snr is not None:
        max_snr = jnp.log1p(jnp.where(status == 0, jnp.minimum(max_snr, GREATEST_GAIN), 1))
    gain = jnp.where(is_alive, gain, 0)
    return Problem(gain, error_share, cell, weights / unit, max_snr, budgets, unit, status)
