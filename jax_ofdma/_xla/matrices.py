"""Small matrices, without a batched call of LAPACK in a value or in its derivatives.

Such a call hands its matrices to XLA's threads, and waits for them. With a CPU device on each core,
all of those threads may be waiting, and then the program hangs (jaxlib 0.10).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from .loops import repeat

_product = functools.partial(jnp.matmul, precision="highest")


def _in_turn(function: Callable[..., Any], *arguments: Array) -> Any:
    """Call `function` so that on a CPU, `vmap` takes one matrix at a time."""
    return lax.platform_dependent(*arguments, cpu=sequential_vmap(function), default=function)


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a Hermitian `matrix` `[A, A]`."""
    return tuple(_in_turn(functools.partial(jnp.linalg.eigh, symmetrize_input=False), matrix))


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    change = _product(_product(vectors.conj().T, tangents[0]), vectors)
    identity = jnp.eye(len(values), dtype=values.dtype)
    mixing = 1 / (values[None] - values[:, None] + identity) - identity
    turn = _product(vectors, mixing.astype(change.dtype) * change)
    return (values, vectors), (jnp.diagonal(change).real, turn)


@jax.custom_jvp
def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor of `matrix` `[A, A]`."""

    def invert(matrix: Array) -> Array:
        root = jnp.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)

    return _in_turn(invert, matrix)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_cholesky(*primals)
    change = _product(_product(inverse, tangents[0]), inverse.conj().T)
    return inverse, -_product((jnp.tril(change) + jnp.tril(change, -1)) / 2, inverse)


def solve(matrix: Array, vector: Array) -> Array:
    """Solve the system `matrix` `[A, A]` for `vector` `[A]`."""
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        functools.partial(_product, matrix),
        vector,
        solve=lambda _, x: _in_turn(jnp.linalg.solve, fixed, x),
        transpose_solve=lambda _, x: _in_turn(jnp.linalg.solve, fixed.T, x),
    )


def solve_positive(matrices: Array, columns: Array) -> Array:
    """Solve N positive definite systems `[P, P, N]` for `columns` `[P, C, N]`, by elimination."""
    size = len(matrices)

    def eliminate(index: Array, rows: Array) -> Array:
        pivot = (rows[index] / rows[index, index][None])[None]
        is_pivot = jnp.arange(size, dtype=index.dtype)[:, None, None] == index
        return jnp.where(is_pivot, pivot, rows - rows[:, index, None] * pivot)

    return repeat(eliminate, jnp.concatenate([matrices, columns], 1), size)[:, size:]
