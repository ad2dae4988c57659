"""Draw one slice of a large Gaussian array, so that tiles get the numbers that it would hold.

The array is cut into consecutive slices of equal length, which are called runs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl, threefry2x32_p

from .._support.memory import memory_limit
from .._xla.complexes import normal_parts


def _upper_word(run: Array, length: int) -> Array:
    """The upper 32 bits of the product, without 64-bit integers, which may be disabled."""
    a, b = run >> 16, run & 0xFFFF
    c, d = map(np.uint32, divmod(length, 2**16))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)


def _bits(key: Array, width: int, shape: Any) -> Array:
    """Threefry hashes each element's 64-bit place in the whole array."""
    first, second, run = key
    length = math.prod(shape)
    start = run * np.uint32(length)
    lower = start + jnp.arange(length, dtype=jnp.uint32)
    upper = _upper_word(run, length) + (lower < start).astype(jnp.uint32)
    high, low = (x.reshape(shape) for x in threefry2x32_p.bind(first, second, upper, lower))
    return high ^ low if width == 32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)


def _refuse(*_: Any) -> Array:
    raise TypeError("the key of a run gives bits, and no other keys")


_RUN = define_prng_impl(
    key_shape=(3,), seed=_refuse, split=_refuse, random_bits=_bits, fold_in=_refuse, name="run"
)


def _has_runs(key: Array) -> bool:
    is_partitionable = jax.config.values.get("jax_threefry_partitionable", True)
    return jax.random.key_impl(key) == "threefry2x32" and is_partitionable


def draws_in_tiles(key: Array, numbers: int, dtype: Any) -> bool:
    """Whether that many `numbers` exceed the working memory, and `key` can be drawn in runs."""
    return numbers * np.dtype(dtype).itemsize > memory_limit() and _has_runs(key)


def normal_rows(key: Array, shape: tuple[int, int], rows: Array, dtype: Any) -> Array:
    """`normal_parts(key, shape, dtype)[rows]`, if possible without drawing the other rows."""
    if rows.size == shape[0] or not _has_runs(key):
        return normal_parts(key, shape, dtype)[rows]
    return jax.vmap(lambda row: normal_run(key, row, shape[1:], dtype))(rows.astype(jnp.uint32))


def run_numbers(shape: tuple[int, ...]) -> Array:
    """0, 1, 2 and so on, in `shape`."""
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def normal_run(key: Array, run: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """`normal_parts(key, (runs, *shape), dtype)[run]`, without the other runs."""
    data = jnp.append(jax.random.key_data(key), run)
    return normal_parts(jax.random.wrap_key_data(data, impl=_RUN), shape, dtype)
