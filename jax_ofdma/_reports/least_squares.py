"""Least squares in QR form, a few rows at a time.

A fit of F weights to J targets is held as `[F, F + J]`: a triangular factor, and the targets
rotated with it. LAPACK is not called, since under `vmap` it could hang (see `_xla.matrices`).
"""

import jax.numpy as jnp
from jax import Array, lax

from .._xla.loops import per_device


def with_rows(root: Array, rows: Array) -> Array:
    """The fit `root` after more `rows` `[B, F + J]`, by one Householder reflection a column."""

    def reflect(rows: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        index, old = line
        pivot, column = old[index], rows[:, index, None]
        norm = jnp.sqrt(pivot**2 + (column**2).sum() + 1e-30)
        new = (pivot * old + (column * rows).sum(0)) / norm
        return rows - column * ((old + new) / (pivot + norm))[None], new

    lines = jnp.arange(len(root), dtype=jnp.int32), root
    return jnp.triu(lax.scan(reflect, per_device(rows), lines)[1])


def solve(root: Array) -> Array:
    """The weights `[F, J]` of a fit of full rank."""
    size = len(root)

    def substitute(weights: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        index, row = line
        rest = row[size:] - (row[:size, None] * weights).sum(0)
        return weights.at[index].set(rest / row[index]), None

    lines = jnp.arange(size, dtype=jnp.int32), root
    return lax.scan(substitute, per_device(0 * root[:, size:]), lines, reverse=True)[0]
