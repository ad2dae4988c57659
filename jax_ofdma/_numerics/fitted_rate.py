"""The expected rate of `ergodic` as one polynomial, fitted to the exact rule on first use.

    E ln(1 + sX) = ln(1 + s) − κ (s/(1 + s))² p((1 + (1 + 3κ)s)^−¼, κ/(κ + 0.3)).

It is for searches, which need the rate at many powers.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .ergodic import integrands
from .polynomials import chebyshev_grid, fit_surface, horner, surface

_DEGREE = 13  # the rate is then right to 2e-6
_GROWTH = 3  # the more X varies, the lower the SNR at which p bends
_KNEE = 0.3  # stretches small κ, where p bends most
_SERIES_BELOW = 0.1


def _stretch(error_share: Any) -> Any:
    return 2 * (1 + _KNEE) * error_share / (error_share + _KNEE) - 1


@functools.cache
def _coefficients() -> list[list[float]]:
    root, error_share = chebyshev_grid()
    snr, step = (root**-4 - 1) / (1 + _GROWTH * error_share), 0.3
    rate = step * integrands(snr, error_share, np.exp(np.arange(-48, 4, step))[:, None])[0].sum(0)
    scale = error_share * (snr / (1 + snr)) ** 2
    loss = (np.log1p(snr) - rate) / scale
    return fit_surface(2 * root - 1, _stretch(error_share), loss, (scale / rate) ** 0.9, _DEGREE)


@jax.jit
def rate_remainder(snr: Array, error_share: Array) -> Array:
    """E ln(1 + sX) − s/(1 + s), which unlike the rate keeps its s² term at low SNR."""
    depth = snr / (1 + snr)
    root = jnp.sqrt(jnp.sqrt(1 / (1 + (1 + _GROWTH * error_share) * snr)))
    series = depth * depth * horner([1 / n for n in range(2, 10)], depth)
    perfect = jnp.where(depth < _SERIES_BELOW, series, jnp.log(1 + snr) - depth)
    loss = surface(_coefficients(), 2 * root - 1, _stretch(error_share))
    return perfect - error_share * depth * depth * loss
