"""Many small complex vectors and matrices at once, in the form that a CPU vectorises.

The last axis counts the problems, and all arithmetic is on real arrays along it. XLA's complex
arithmetic, its sums over short axes and LAPACK's call for each matrix are all several times slower.

A Hermitian matrix is packed as its real part plus its imaginary part. The one is symmetric and the
other antisymmetric, so nothing is lost, and tr(XY) is the sum of the packed entries' products.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import repeat

TINY = 1e-30
_UNROLLED = 16


def add_up(values: Array, axis: int) -> Array:
    """Sum over `axis`."""
    size = values.shape[axis]
    width = -(-size // _UNROLLED)
    whole = size - size % width
    slabs = (lax.slice_in_dim(values, i, i + width, 1, axis) for i in range(0, whole, width))
    total = functools.reduce(operator.add, slabs)
    if width == 1:
        return total.squeeze(axis)
    rest = lax.slice_in_dim(values, whole, size, 1, axis)
    return add_up(jnp.concatenate(materialise([total, rest]), axis), axis)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parts:
    """A complex array as two real ones."""

    real: Array
    imag: Array

    @classmethod
    def of(cls, values: Any) -> "Parts":
        """The parts of complex `values`."""
        return cls(values.real, values.imag)

    def map(self, function: Callable[[Array], Array]) -> "Parts":
        """Apply a linear `function` to both parts."""
        return Parts(function(self.real), function(self.imag))

    def conj(self) -> "Parts":
        """The complex conjugate."""
        return Parts(self.real, -self.imag)

    def sum(self, axis: int) -> "Parts":
        """Sum over `axis`."""
        return self.map(lambda x: add_up(x, axis))

    def squared(self) -> Array:
        """|values|²."""
        return self.real**2 + self.imag**2

    def __getitem__(self, index: Any) -> "Parts":
        return self.map(lambda x: x[index])

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Parts") -> "Parts":
        return Parts(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Parts | Array") -> "Parts":
        if not isinstance(other, Parts):
            return self.map(lambda x: x * other)
        return Parts(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )


def inner(left: Parts, right: Parts) -> Array:
    """The real part of the inner products of `[M, A, P]`."""
    return materialise(add_up(left.real * right.real + left.imag * right.imag, 1))


def unit(vectors: Parts) -> Parts:
    """`[M, A, P]` scaled to length 1, or 0."""
    return vectors * lax.rsqrt(inner(vectors, vectors) + TINY)[:, None]


def outer(vectors: Parts) -> Array:
    """v vᴴ `[M, A, A, P]` of `[M, A, P]`, packed."""
    column, row = vectors[:, :, None], vectors[:, None]
    return column.real * (row.real - row.imag) + column.imag * (row.real + row.imag)


def _unpacked(matrices: Array) -> Parts:
    mirrored = matrices.swapaxes(-3, -2)
    return Parts((matrices + mirrored) / 2, (matrices - mirrored) / 2)


def times(matrices: Array, vectors: Parts) -> Parts:
    """Each of the packed `matrices` `[M, A, A, P]` times its own of `vectors` `[M, A, P]`."""

    def product(plain: Array, mirrored: Array) -> Array:
        return (
            add_up(matrices * plain[:, None], 2) + add_up(matrices * mirrored[:, :, None], 1)
        ) / 2

    plus, minus = vectors.real + vectors.imag, vectors.real - vectors.imag
    return materialise(Parts(product(minus, plus), product(plus, -minus)))


def solve(matrix: Array, vectors: Parts) -> Parts:
    """(I + `matrix`)⁻¹ times each of `vectors` `[M, A, P]`, by Gauss–Jordan elimination.

    The packed matrix `[A, A, P]` has no negative eigenvalue, so it needs no pivoting.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)[..., None]

    def eliminate(index: Array, columns: Parts) -> Parts:
        pivot = columns[index]
        row, pivot, size = materialise(
            (
                columns[:, index],
                Parts(pivot.real - identity[index], pivot.imag),
                1 / pivot.real[index],
            )
        )
        return columns - (row * size[None])[:, None] * pivot[None]

    start = _unpacked(materialise(matrix + identity)).conj()
    columns = jax.tree.map(lambda *both: jnp.concatenate(both), start, vectors)
    return materialise(repeat(eliminate, columns, size)[size:])


def side_by_side(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Apply a `function` whose leaves all end in an axis of cells to one cell, which has none.

    `vmap` then lengthens that axis, and not a new first one. One cell alone has too few groups
    of PRBs for XLA to vectorise over.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def lengthen(size: int, is_mapped: Any, arguments: Any) -> Any:
        def merge(leaf: Array, has_axis: bool) -> Array:
            leaf = jnp.moveaxis(leaf if has_axis else lax.broadcast(leaf, (size,)), 0, -1)
            return lax.collapse(leaf, leaf.ndim - 2)

        found = mapped(jax.tree.map(merge, arguments, is_mapped[0]))
        found = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, size), -1, 0), found
        )
        return found, jax.tree.map(lambda _: True, found)

    def of_one(arguments: Any) -> Any:
        found = mapped(jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], found)

    return of_one
