"""The power that holds an average BER (equation 33), and the paper's average rate (equation 34).

With u = ln(1 + bρp) and c = ln(a/BER), the power solves u + K(1 − e⁻ᵘ) = c. That is Lambert's
equation without its factor e^K, which overflows. `error_share` is κ = 1/(1 + K).
"""

import math
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array, lax

from .._xla.ranks import with_rank
from .._xla.reductions import ratio

_INTERVALS = 256
_LEAST_ERROR_SHARE = 1e-16  # a smaller one changes neither the power nor the rate


def _decay_per_unit(u: Array) -> Array:
    """(1 − e⁻ᵘ)/u, with a derivative that survives small u."""
    small = jnp.abs(u) < (0.25 if u.dtype == jnp.float32 else 0.01)
    series = 1 + u * (-1 / 2 + u * (1 / 6 + u * (-1 / 24 + u * (1 / 120 - u / 720))))
    safe = jnp.where(small, 1, u)
    return jnp.where(small, series, (1 - jnp.exp(-safe)) / safe)


def _halley_step(scaled: Array, error_share: Array, exponent: Array) -> Array:
    """Move u/κ towards the root, without a derivative."""
    u, direct = error_share * scaled, 1 - error_share
    survival = jnp.exp(-u)
    lost = jnp.where(u < 0.03, u * (1 - u * (1 / 2 - u / 6)), 1 - survival)
    residual = error_share * (u - exponent) + direct * lost  # times κ
    slope = error_share + direct * survival
    return scaled - residual * slope / (
        error_share * (slope * slope + residual * direct * survival / 2)
    )


def required_snr(error_share: Array, exponent: Array) -> tuple[Array, Array]:
    """bpμ at the required power (equation 33), and u, for c = `exponent`. bpμ = c when κ = 0."""
    # The unknown is u/κ, which stays finite for perfect CSI.
    direct = 1 - error_share
    safe = lax.stop_gradient(jnp.maximum(error_share, _LEAST_ERROR_SHARE))
    scaled = lax.stop_gradient(jnp.maximum(exponent, (exponent - direct / safe) / safe))
    for _ in range(2 if error_share.dtype == jnp.float32 else 4):
        scaled = _halley_step(scaled, safe, lax.stop_gradient(exponent))
    # At the root, one Newton step has the implicit derivative.
    u = error_share * scaled
    decay = _decay_per_unit(u)
    slope = lax.stop_gradient(error_share + direct * (1 - u * decay))
    scaled -= ratio(u + direct * scaled * decay - exponent, slope)
    u = error_share * scaled
    return scaled * _decay_per_unit(-u), u


def _marcum_q(a: Any, offset: Any) -> Any:
    """Q₁(a, a + offset) by a Gauss rule on the nearer tail; NumPy or JAX.

    Taking the offset keeps its precision when both arguments are huge.
    """
    xp = offset.__array_namespace__()
    i0e = scipy.special.i0e if xp is np else jax.scipy.special.i0e
    rule = np.polynomial.legendre.leggauss(24)
    nodes, weights = (with_rank(x.astype(offset.dtype), offset.ndim + 1) for x in rule)
    a, start = a[..., None], xp.clip(offset, -7, 7)[..., None]
    above = start > 0
    end = xp.where(above, 7, xp.maximum(-a, -7))
    distance = start + (end - start) * (nodes + 1) / 2
    density = (a + distance) * xp.exp(-distance * distance / 2) * i0e(a * (a + distance))
    tail = ((end - start) / 2 * weights * density).sum(-1)
    return xp.where(above[..., 0], tail, 1 + tail)


def tabulate_average_rate(bits: Any, threshold: Any, exponent: Any) -> Any:
    """The average rates as cubic pieces `[4, L, intervals]` in (u/c)^¼; NumPy or JAX."""
    xp = threshold.__array_namespace__()
    # Every piece passes through four equally spaced points of its own.
    position = np.maximum(np.linspace(0, 1, 3 * _INTERVALS + 1), 1e-4).astype(threshold.dtype)
    c = exponent[:, None, None]  # axes: level sent, position, level supported
    u = c * position[None, :, None] ** 4
    ricean = xp.maximum((c - u) / -xp.expm1(-u), 1e-30)
    own = c / xp.expm1(u)  # the sent level's threshold over pρ
    extra = own * ((threshold[None] - threshold[:, None]) / threshold[:, None])[:, None]
    excess = u / -xp.expm1(-u) - c + extra  # threshold over pρ, minus K, without cancellation
    offset = math.sqrt(2) * excess / (xp.sqrt(own + extra) + xp.sqrt(ricean))
    increments = xp.diff(bits, prepend=xp.zeros(1, bits.dtype))
    rate = (_marcum_q(xp.sqrt(2 * ricean), offset) * increments[None, None]).sum(-1)

    points = rate[:, 3 * np.arange(_INTERVALS) + np.arange(4)[:, None]]
    to_powers = np.linalg.inv(np.vander(np.arange(4) / 3)).astype(rate.dtype)
    return (to_powers[:, None, :, None] * points[None]).sum(2)


def read_average_rate(pieces: Array, level: Array, u: Array, exponent: Array) -> Array:
    """Read the average rate from `tabulate_average_rate`, for zero-based levels."""
    position = jnp.sqrt(jnp.sqrt(jnp.maximum(u / exponent, _LEAST_ERROR_SHARE))) * _INTERVALS
    piece = jnp.clip(position.astype(jnp.int32), 0, _INTERVALS - 1)
    within, index = position - piece.astype(u.dtype), level * _INTERVALS + piece
    cubic, square, linear, constant = (
        row.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for row in pieces
    )
    return ((cubic * within + square) * within + linear) * within + constant
