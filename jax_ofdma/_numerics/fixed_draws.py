"""Gaussian draws that are the same in every run, for averages that have no formula."""

import functools
import warnings

import numpy as np


@functools.cache
def fixed_draws(size: int, count: int) -> np.ndarray:
    """Return `[size, count]` evenly spread draws of a standard complex Gaussian vector.

    If there are enough of them, their mean and covariance are made exact.
    """
    from scipy import stats  # slow to import, and needed only here

    with warnings.catch_warnings(action="ignore"):  # SciPy warns if count is not a power of 2
        uniform = stats.qmc.Sobol(2 * size, seed=1).random(count).T
    draws = np.sqrt(-np.log1p(-uniform[0::2])) * np.exp(2j * np.pi * uniform[1::2])
    parts = np.concatenate([draws.real, draws.imag])
    left, _, right = np.linalg.svd(parts - parts.mean(1, keepdims=True), full_matrices=False)
    if 2 * size < count:
        parts = left @ right * np.sqrt(count / 2)
    return parts[:size] + 1j * parts[size:]
