"""Sums, maxima and look-ups, in the forms that XLA vectorises.

On CPU, `argmax` and floating-point `max` and `sum` turn the arithmetic that feeds them into
scalar or interpreted code, several times slower. Integer maxima and dot products do not.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .fusion import materialise

_LONGEST_DOT = 512  # a dot product adds in sequence, so its rounding error grows with length
_SPARE_BITS = 6  # ranking may ignore this many mantissa bits: 8e-6 relative in float32
_BLOCK = 32


def total(values: Array) -> Array:
    """Sum over the last axis."""
    if values.shape[-1] > _LONGEST_DOT:
        return materialise(values).sum(-1)
    return jnp.dot(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")


def total_of_rows(values: Array) -> Array:
    """Sum over axis 0. A few rows are added one by one, in the kernel that computes them."""
    return (
        functools.reduce(jnp.add, values) if len(values) <= _BLOCK else materialise(values).sum(0)
    )


def count_true(mask: Array) -> Array:
    """The number of True entries along the last axis, which is exact up to 2²⁴."""
    return total(mask.astype(jnp.float32)).astype(jnp.int32)


def total_by_group(values: Array, group: Array, groups: int) -> Array:
    """Sum `[..., K]` values into `[..., groups]`; those in group −1 count for none."""

    def by_masks(values: Array, group: Array) -> Array:
        is_member = group[..., None, :] == jnp.arange(groups, dtype=group.dtype)[:, None]
        return total(jnp.where(is_member, values[..., None, :], 0))

    def by_indexing(values: Array, group: Array) -> Array:
        # Several partial sums a group keep the rounding error small.
        place = group * _BLOCK + jnp.arange(len(group), dtype=group.dtype) % _BLOCK
        sums = jnp.zeros(groups * _BLOCK, values.dtype)
        sums = sums.at[place].add(values, mode="drop", wrap_negative_indices=False)
        return total(sums.reshape(groups, _BLOCK))

    if groups <= 16 or values.ndim > 1 or group.ndim > 1 or len(group) < 4 * _BLOCK:
        return by_masks(values, group)
    # A GPU adds at an index in no fixed order, so its sums would differ from run to run.
    return lax.platform_dependent(values, group, cpu=by_indexing, default=by_masks)


def exact_total(shares: Array) -> Array:
    """Sum over the last axis to the last bit, for shares that add up to about 1."""
    coarse = jnp.round(shares * 2.0**20) * 2.0**-20  # these add without rounding
    return total(coarse) + total(shares - coarse)


def running_total(values: Array) -> Array:
    """Cumulative sum of a vector, as products with a triangular matrix."""
    (size,) = values.shape
    if size <= 2 * _BLOCK:
        return jnp.dot(values, np.tri(size, dtype=values.dtype).T, precision="highest")
    within = jax.vmap(running_total)(_blocks(values))
    before = running_total(jnp.pad(within[:-1, -1], (1, 0)))
    return (within + before[:, None]).ravel()[:size]


def _blocks(values: Array) -> Array:
    """A vector as rows of `_BLOCK`, padded with zeros."""
    return jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)


def fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce integers over axis 0 by an operation whose identity is 0."""
    if _BLOCK < len(values) <= 2 * _BLOCK:  # XLA would make a slow windowed reduction of these
        return combine(fold(combine, values[:_BLOCK]), fold(combine, values[_BLOCK:]))
    if values.ndim == 1 and 2 * _BLOCK < len(values) <= _BLOCK**2:
        return fold(combine, functools.reduce(combine, _blocks(values)))
    return lax.reduce(values, np.zeros((), values.dtype), combine, (0,))


def _as_integers(values: Array) -> Array:
    """Non-negative floats have the order of their bit patterns."""
    return lax.bitcast_convert_type(lax.stop_gradient(values), f"int{8 * values.dtype.itemsize}")


def largest(values: Array) -> Array:
    """The maximum over axis 0, clamped: it is 0 where all values are negative. No gradient."""
    return lax.bitcast_convert_type(fold(lax.max, _as_integers(values)), values.dtype)


def largest_along_last(values: Array) -> Array:
    """`largest`, over the last axis."""
    keys = _as_integers(values)
    return lax.bitcast_convert_type(
        lax.reduce(keys, np.zeros((), keys.dtype), lax.max, (keys.ndim - 1,)), values.dtype
    )


def best_row(values: Array) -> Array:
    """`argmax` over axis 0, with negative values read as 0 and ties going to the first row.

    With up to 64 rows, the row's number takes the place of the last mantissa bits, so a row within
    8e-6 of the maximum may win in float32 (2.4e-7 with two rows). With more, it is exact.
    """
    rows = len(values)
    bits = (rows - 1).bit_length()
    keys = jnp.maximum(_as_integers(values), 0)
    if bits > _SPARE_BITS:  # make room for the row number: keep only the distance to the top
        reach = 2 ** (29 - bits)
        keys = (jnp.clip(keys - fold(lax.max, keys)[None], -reach, reach) + reach) << bits
    low_bits = 2**bits - 1
    row = lax.broadcasted_iota(keys.dtype, keys.shape, 0)
    return (low_bits - (fold(lax.max, (keys | low_bits) - row) & low_bits)).astype(jnp.int32)


def best_entry(values: Array) -> Array:
    """The index of a vector's largest entry, with negative values read as 0; 0 if all are."""
    if len(values) <= 2 * _BLOCK:
        return best_row(values)
    blocks = _blocks(values)
    column = best_row(largest(blocks))
    return best_row(blocks[:, column]) * _BLOCK + column


def look_up(table: Array, row: Array) -> Array:
    """`pick` by indexing, which reads nothing of `table` but the entries picked."""
    return jnp.take_along_axis(table, row[None], 0, mode="promise_in_bounds")[0]


@jax.custom_jvp
@jax.jit
def pick(table: Array, row: Array) -> Array:
    """`table[row[k], k]` for a table `[N, K]` or `[N, 1]` and rows `[K]` within it."""
    if len(table) <= 8:  # selections vectorise and look-ups do not
        picked = jnp.broadcast_to(table[0], row.shape)
        for index in range(1, len(table)):
            picked = jnp.where(row == index, table[index], picked)
        return picked
    return look_up(table, row)


@pick.defjvp
def _pick_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """A masked sum, which reverse mode turns into one selection rather than a scatter."""
    table, row = primals
    is_picked = jnp.arange(len(table), dtype=row.dtype)[:, None] == row[None]
    return pick(table, row), jnp.where(is_picked, tangents[0], 0).sum(0)


@jax.custom_jvp
def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient whose derivative never squares the denominator, which could overflow."""
    return numerator / denominator


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = ratio(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]
