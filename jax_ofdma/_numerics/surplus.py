"""The inner problem of (16c) as one polynomial, fitted to the exact rule on first use.

φ(t, κ) = max over s of E ln(1 + sX) − st is a cell's surplus in nats, and the best s is
−∂φ/∂t. Water-filling gives φ(t, 0) = t − 1 − ln t, and the rest is smooth:

    φ(t, κ) = φ(t, 0) − κ(1 − t)² (1 − κ h(t^¼, κ/(κ + 0.2))).

The argument is `headroom` = 1/t − 1, water-filling's SNR, which unlike t keeps its
precision at low SNR. Cells without headroom are idle.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import ergodic
from .polynomials import horner
from .reductions import ratio

_DEGREE = 10  # total degree of h; the rate is then right to 5e-6 relative
_KNEE = 0.2  # stretches small κ, where h bends most
_SERIES_BELOW = 0.1


def _stretch(spread: Any) -> Any:
    return 2 * (1 + _KNEE) * spread / (spread + _KNEE) - 1


@functools.cache
def _coefficients() -> list[list[float]]:
    """Weighted least squares on a Chebyshev grid; row i goes with the i-th power of 2t^¼ − 1."""
    grid = (np.polynomial.chebyshev.chebpts1(24) + 1) / 2
    root, spread = (axis.ravel() for axis in np.meshgrid(grid[2:], grid))
    cutoff, step = root**4, 0.3
    x = np.exp(np.arange(-48, 4, step))[:, None]

    def evaluate(snr: np.ndarray) -> Any:
        return [step * terms.sum(0) for terms in ergodic.integrands(snr, spread, x)]

    snr = 1 / cutoff - 1
    for _ in range(ergodic.NEWTON_STEPS):
        snr = ergodic.newton_step(snr, cutoff, evaluate)
    rate = evaluate(snr)[0]
    loss = cutoff - 1 - np.log(cutoff) - (rate - snr * cutoff)
    h = (1 - loss / (spread * (1 - cutoff) ** 2)) / spread
    importance = ((spread * (1 - cutoff)) ** 2 / rate) ** 0.8

    powers = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    basis = np.stack([(2 * root - 1) ** i * _stretch(spread) ** j for i, j in powers], axis=1)
    fit = iter(np.linalg.lstsq(basis * importance[:, None], h * importance)[0].tolist())
    return [[next(fit) for _ in range(_DEGREE + 1 - i)] for i in range(_DEGREE + 1)]


@jax.jit
def _evaluate(headroom: Array, spread: Array) -> tuple[Array, Array]:
    headroom = jnp.where(headroom > 0, headroom, 0)
    cutoff = ratio(jnp.ones_like(headroom), 1 + headroom)
    depth = headroom * cutoff  # 1 − t
    root = jnp.sqrt(jnp.sqrt(cutoff))
    stretched, x = _stretch(spread), 2 * root - 1
    rows = [horner(row, stretched) for row in _coefficients()]
    shape = 1 - spread * horner(rows, x)
    shape_slope = -spread * horner([i * row for i, row in enumerate(rows)][1:], x)

    series = depth * depth * horner([1 / n for n in range(2, 10)], depth)
    water = jnp.where(depth < _SERIES_BELOW, series, jnp.log(1 + headroom) - depth)
    snr = headroom + spread * depth * (headroom * shape_slope * root / 2 - 2 * shape)
    return water - spread * depth * depth * shape, snr


@jax.custom_jvp
def surplus_and_snr(headroom: Array, spread: Array) -> tuple[Array, Array]:
    """φ in nats, and the SNR s = pμ that attains it; both 0 where `headroom` ≤ 0."""
    return _evaluate(headroom, spread)


class Tangent(NamedTuple):
    """φ and s at a point, with the partial derivatives that need the fit; ∂φ/∂headroom is st²."""

    surplus: Array
    snr: Array
    snr_by_headroom: Array
    surplus_by_spread: Array
    snr_by_spread: Array


def tangent(headroom: Array, spread: Array) -> Tangent:
    """Reverse mode needs only these, where it would otherwise store every term of the fit."""
    one = jnp.ones_like(headroom)
    (surplus, snr), by_headroom = jax.jvp(lambda y: _evaluate(y, spread), (headroom,), (one,))
    _, by_spread = jax.jvp(lambda k: _evaluate(headroom, k), (spread,), (one,))
    return Tangent(surplus, snr, by_headroom[1], *by_spread)


@surplus_and_snr.defjvp
def _differentiate(primals: Any, tangents: Any) -> Any:
    at, (rise, widening) = tangent(*primals), tangents
    cutoff = 1 / (1 + jnp.maximum(primals[0], 0))
    return (at.surplus, at.snr), (
        at.snr * cutoff * cutoff * rise + at.surplus_by_spread * widening,
        at.snr_by_headroom * rise + at.snr_by_spread * widening,
    )


def snr_slope(headroom: Array, spread: Array) -> Array:
    """∂s/∂headroom to a few percent, exact at both ends of each variable; it steers searches."""
    cutoff = 1 / (1 + jnp.maximum(headroom, 0))
    fade = spread * (2 - spread) * cutoff * (cutoff + spread * (1 - cutoff))
    return jnp.where(headroom > 0, 1 / (1 + fade), 0)


def rough_surplus(headroom: Array, spread: Array) -> Array:
    """φ at a third of the cost, exact to first order in κ; it ranks users for a first guess."""
    headroom = jnp.maximum(headroom, 0)
    depth = headroom / (1 + headroom)
    cutoff = 1 - depth
    shape = 1 / (1 + spread * (0.6 * spread + cutoff * (2.8 - 0.4 * spread)))
    return jnp.log(1 + headroom) - depth - spread * depth * depth * shape
