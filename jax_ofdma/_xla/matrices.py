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


def _in_turn(function: Callable[..., Any], *batches: Array) -> Any:
    """`jax.vmap(function)`, a matrix at a time on a CPU. Its derivatives are batched."""
    batched = jax.vmap(function)
    one_by_one = jax.vmap(jax.custom_batching.sequential_vmap(function))

    @jax.custom_jvp
    def apply(*batches: Array) -> Any:
        return lax.platform_dependent(*batches, cpu=one_by_one, default=batched)

    apply.defjvp(lambda primals, tangents: jax.jvp(batched, primals, tangents))
    return apply(*batches)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of Hermitian `matrices` `[M, A, A]`."""
    return _in_turn(functools.partial(jnp.linalg.eigh, symmetrize_input=False), matrices)


def inverse_cholesky(matrices: Array) -> Array:
    """The inverses of the lower Cholesky factors of `matrices` `[M, A, A]`."""

    def invert(matrix: Array) -> Array:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

    return _in_turn(invert, matrices)


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve the systems `matrices` `[M, A, A]` for `vectors` `[M, A]`."""
    return _in_turn(jnp.linalg.solve, matrices, vectors)


def solve_positive(matrices: Array, columns: Array) -> Array:
    """Solve N positive definite systems `[P, P, N]` for `columns` `[P, C, N]`, by elimination."""
    size = len(matrices)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = (rows[index] / rows[index, index][None])[None]
        is_pivot = jnp.arange(size, dtype=index.dtype)[:, None, None] == index
        return jnp.where(is_pivot, pivot, rows - rows[:, index, None] * pivot)

    return repeat(eliminate, jnp.concatenate([matrices, columns], 1), size)[:, size:]
