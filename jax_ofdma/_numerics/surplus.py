"""A pair's surplus (equation 16c) as one polynomial, fitted to the exact rule on first use.

φ(t, κ) = max over s of E ln(1 + sX) − st is that surplus in nats, and the best s is
−∂φ/∂t. Water-filling gives φ(t, 0) = t − 1 − ln t, and the rest is smooth:

    φ(t, κ) = φ(t, 0) − κ(1 − t)² (1 − κ h(t^¼, κ/(κ + 0.2))).

The argument is `headroom` = 1/t − 1, water-filling's SNR, which unlike t keeps its
precision at low SNR. Pairs without headroom are idle.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla.reductions import ratio
from . import ergodic
from .polynomials import chebyshev_grid, fit_surface, horner, surface

_DEGREE = 10  # total degree of h; the rate is then right to 5e-6 relative
_KNEE = 0.2  # stretches small κ, where h bends most
_SERIES_BELOW = 0.1
# Polynomials that stay just above ln(1 + x)/x on [0, 1], and above h (row i goes with tⁱ). Each
# solves a linear programme on a grid, for the least mean excess. A test checks them on a finer one.
_LOG_FROM_ABOVE = (1, -1 / 2, 0.333334, -0.234987, 0.130219, -0.035402)
_H_FROM_ABOVE = ((-0.488, 3.197, -2.165), (4.1, -9.337, 5.575))


def _stretch(error_share: Any) -> Any:
    return 2 * (1 + _KNEE) * error_share / (error_share + _KNEE) - 1


@functools.cache
def _coefficients() -> list[list[float]]:
    """Weighted least squares on a Chebyshev grid; row i goes with the i-th power of 2t^¼ − 1."""
    root, error_share = chebyshev_grid()
    cutoff, step = root**4, 0.3
    x = np.exp(np.arange(-48, 4, step))[:, None]

    def evaluate(snr: np.ndarray) -> Any:
        return [step * terms.sum(0) for terms in ergodic.integrands(snr, error_share, x)]

    snr = 1 / cutoff - 1
    for _ in range(ergodic.NEWTON_STEPS):
        snr = ergodic.newton_step(snr, cutoff, evaluate)
    rate = evaluate(snr)[0]
    loss = cutoff - 1 - np.log(cutoff) - (rate - snr * cutoff)
    h = (1 - loss / (error_share * (1 - cutoff) ** 2)) / error_share
    importance = ((error_share * (1 - cutoff)) ** 2 / rate) ** 0.8
    return fit_surface(2 * root - 1, _stretch(error_share), h, importance, _DEGREE)


@jax.jit
def _evaluate(headroom: Array, error_share: Array) -> tuple[Array, Array]:
    headroom = jnp.where(headroom > 0, headroom, 0)
    cutoff = ratio(jnp.ones_like(headroom), 1 + headroom)
    depth = headroom * cutoff  # 1 − t
    root = jnp.sqrt(jnp.sqrt(cutoff))
    stretched, x = _stretch(error_share), 2 * root - 1
    rows = [horner(row, stretched) for row in _coefficients()]
    shape = 1 - error_share * horner(rows, x)
    shape_slope = -error_share * horner([i * row for i, row in enumerate(rows)][1:], x)

    series = depth * depth * horner([1 / n for n in range(2, 10)], depth)
    water = jnp.where(depth < _SERIES_BELOW, series, jnp.log(1 + headroom) - depth)
    snr = headroom + error_share * depth * (headroom * shape_slope * root / 2 - 2 * shape)
    return water - error_share * depth * depth * shape, snr


@jax.custom_jvp
def surplus_and_snr(headroom: Array, error_share: Array) -> tuple[Array, Array]:
    """φ in nats, and the SNR s = pμ that attains it; both 0 where `headroom` ≤ 0."""
    return _evaluate(headroom, error_share)


class Tangent(NamedTuple):
    """φ and s at a point, with the partial derivatives that need the fit; ∂φ/∂headroom is st²."""

    surplus: Array
    snr: Array
    snr_by_headroom: Array
    surplus_by_error_share: Array
    snr_by_error_share: Array


def tangent(headroom: Array, error_share: Array) -> Tangent:
    """Reverse mode needs only these, where it would otherwise store every term of the fit."""
    one = jnp.ones_like(headroom)
    (surplus, snr), by_headroom = jax.jvp(lambda y: _evaluate(y, error_share), (headroom,), (one,))
    _, by_error_share = jax.jvp(lambda k: _evaluate(headroom, k), (error_share,), (one,))
    return Tangent(surplus, snr, by_headroom[1], *by_error_share)


@surplus_and_snr.defjvp
def _differentiate(primals: Any, tangents: Any) -> Any:
    at, (rise, widening) = tangent(*primals), tangents
    cutoff = 1 / (1 + jnp.maximum(primals[0], 0))
    return (at.surplus, at.snr), (
        at.snr * cutoff * cutoff * rise + at.surplus_by_error_share * widening,
        at.snr_by_headroom * rise + at.snr_by_error_share * widening,
    )


def snr_slope(headroom: Array, error_share: Array) -> Array:
    """∂s/∂headroom to a few percent, exact at both ends of each variable; it steers searches."""
    cutoff = 1 / (1 + jnp.maximum(headroom, 0))
    fade = error_share * (2 - error_share) * cutoff * (cutoff + error_share * (1 - cutoff))
    return jnp.where(headroom > 0, 1 / (1 + fade), 0)


def rough_snr(headroom: Array, error_share: Array) -> Array:
    """s for first guesses: its error is under 1e-3/t for κ under 0.1, and 2e-2/t for any κ."""
    headroom = jnp.maximum(headroom, 0)
    cutoff = 1 / (1 + headroom)
    fit = horner([4.464 - 5.203 * cutoff, 3.756 * cutoff - 5.655, 2.131], error_share)
    return headroom / (
        1 + error_share * (2 - error_share) * cutoff * (1 + error_share * (1 - cutoff) * fit)
    )


def _log_from_above(values: Array) -> Array:
    """At most 5e-5 over the logarithm of float32 `values` ≥ 1, and as flat as it near 1."""
    bits = lax.bitcast_convert_type(values, jnp.int32)
    exponent = ((bits >> 23) - 127).astype(jnp.float32)
    fraction = lax.bitcast_convert_type(bits & 0x7FFFFF | 0x3F800000, jnp.float32) - 1
    return exponent * math.log(2) + fraction * horner(_LOG_FROM_ABOVE, fraction)


def perfect_surplus(growth: Array) -> Array:
    """φ with a perfect estimate, for `growth` = 1/t; in float32, and within 5e-5 nats."""
    growth = jnp.maximum(growth, 1).astype(jnp.float32)
    return _log_from_above(growth) - 1 + 1 / growth


def surplus_bound(growth: Array, unknown: Array) -> Array:
    """An upper bound on φ at a fifth of the cost, in float32.

    `growth` is 1/t and `unknown` is κ/t, which take no division to find.
    It is within 2e-4 nats for κ under 0.03, 3e-3 for κ under 0.1, and 0.2 for Rayleigh fading.
    """
    growth = jnp.maximum(growth, 1).astype(jnp.float32)
    cutoff = 1 / growth
    depth, error_share = 1 - cutoff, unknown.astype(jnp.float32) * cutoff
    shape = 1 - error_share * surface(_H_FROM_ABOVE, cutoff, error_share)
    bound = _log_from_above(growth) - depth - error_share * depth * depth * shape
    return jnp.where(growth > 1, bound + 3e-7, 0)  # room for rounding
