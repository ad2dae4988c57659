"""The quick maxima and rankings err no more than their docstrings say."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_ofdma._xla.ranking import nearly_smallest
from jax_ofdma._xla.reductions import best_row, largest


def close_values(*shape):
    return (1 + 1e-4 * np.random.default_rng(0).random(shape)).astype("float32")


@pytest.mark.parametrize(("rows", "error"), [(2, 2.4e-7), (64, 8e-6), (65, 0)])
def test_the_best_row_is_within_its_error_of_the_maximum(rows, error):
    values = close_values(rows, 500)
    found = values[jax.jit(best_row)(values), np.arange(500)]
    assert_allclose(found, values.max(0), rtol=error)


def test_the_largest_is_exact_but_never_negative():
    values = close_values(3, 500) - np.float32(1.00008)
    assert_array_equal(jax.jit(largest)(values), np.maximum(values.max(0), 0))


def test_the_smallest_of_each_bucket_are_ranked():
    cost = close_values(5, 64) * np.float32(10) ** np.random.default_rng(1).integers(-2, 2, (5, 64))
    found = jax.jit(lambda x: nearly_smallest(x, np.arange(32, dtype=np.int32)))(cost)
    assert_allclose(cost.ravel()[found], np.sort(cost.min(0))[:32], rtol=8e-6)
