"""Batches of small matrices, without a batched call of LAPACK.

Such a call hands its matrices to XLA's threads, and waits for them. With a CPU device on each core,
all of those threads may be waiting, and then the program hangs (jaxlib 0.10).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .loops import repeat


def _in_turn(function: Callable[[Array], Any], matrices: Array) -> Any:
    """`function` of each of the `matrices` `[M, A, A]`; no reverse mode."""
    one_by_one = jax.vmap(jax.custom_batching.sequential_vmap(function))
    return lax.platform_dependent(matrices, cpu=one_by_one, default=jax.vmap(function))


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of Hermitian `matrices` `[M, A, A]`; no reverse mode."""
    return _in_turn(functools.partial(jnp.linalg.eigh, symmetrize_input=False), matrices)


def inverse_cholesky(matrices: Array) -> Array:
    """The inverses of the lower Cholesky factors of `matrices` `[M, A, A]`; no gradient."""

    def invert(matrix: Array) -> Array:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

    return _in_turn(invert, lax.stop_gradient(matrices))


def solve_positive(matrices: Array, columns: Array) -> Array:
    """Solve N positive definite systems `[P, P, N]` for `columns` `[P, C, N]`, by elimination."""
    size = len(matrices)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = (rows[index] / rows[index, index][None])[None]
        is_pivot = jnp.arange(size, dtype=index.dtype)[:, None, None] == index
        return jnp.where(is_pivot, pivot, rows - rows[:, index, None] * pivot)

    return repeat(eliminate, jnp.concatenate([matrices, columns], 1), size)[:, size:]
