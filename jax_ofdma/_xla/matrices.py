"""Batches of small matrices, without a batched call of LAPACK.

Such a call hands its matrices to XLA's threads, and waits for them. With a CPU device on each core,
all of those threads may be waiting, and then the program hangs (jaxlib 0.10).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .loops import repeat


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of Hermitian `matrices` `[M, A, A]`; no reverse mode."""
    decompose = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    in_turn = jax.vmap(jax.custom_batching.sequential_vmap(decompose))
    return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)


def solve_positive(matrices: Array, columns: Array) -> Array:
    """Solve N positive definite systems `[P, P, N]` for `columns` `[P, C, N]`, by elimination."""
    size = len(matrices)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = (rows[index] / rows[index, index][None])[None]
        is_pivot = jnp.arange(size, dtype=index.dtype)[:, None, None] == index
        return jnp.where(is_pivot, pivot, rows - rows[:, index, None] * pivot)

    return repeat(eliminate, jnp.concatenate([matrices, columns], 1), size)[:, size:]
