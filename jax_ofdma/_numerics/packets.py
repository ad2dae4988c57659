"""The chance that an uncoded packet survives Ricean fading, and the power that is best for it.

A packet of n bits survives with probability S(y, κ) = E (1 − a·exp(−yX))ⁿ, where X is the CNR
over its mean, y is b times the mean SNR, and κ the error share. `tabulate` prepares two things:

- A grid of ln(−ln S), which is smooth enough for bicubic interpolation.
- A fit to the best y at a price t per unit of y. With S scaled to rise from 0 to 1, let t₀(κ) be
  the price at which sending only breaks even, and u = t/t₀. The least of 1 − S + ty is u^R, and R
  stays between ½ and 1, so a short polynomial serves. Its derivative by t is the best y.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array

from .polynomials import horner

_SNR_NODES, _SHARE_NODES = 192, 48
_REFINEMENT = 8  # the best y is looked for on a grid this much finer
_KNEE = 0.008  # stretches small κ, where S changes fastest
_FLOOR = 1e-9  # keeps both logarithms finite
_DEGREE, _SHARE_DEGREE = 6, 9  # of R, in the price and in κ
_COMPRESSION = 0.2  # of ln u, into the polynomial's variable
_LEAST_LOG_PRICE = -16.0  # the fit's range; below it, its last power law is continued


class Curves(NamedTuple):
    """What `tabulate` prepares for one BER curve and packet length."""

    grid: Any  # [κ nodes, SNR nodes] ln(−ln S)
    scale: Any  # the y around which S rises
    success_without_power: Any  # S with no power at all
    break_even: Any  # coefficients of ln t₀
    exponent: Any  # coefficients of R
    fit_error: Any  # the most by which the fit understates S − ty, with a margin


def _share_position(error_share: Any) -> Any:
    """κ on [0, 1], stretched."""
    xp = error_share.__array_namespace__()
    return (xp.sqrt(xp.sqrt(error_share + _KNEE)) - _KNEE**0.25) / (
        (1 + _KNEE) ** 0.25 - _KNEE**0.25
    )


def _share_at(position: np.ndarray) -> np.ndarray:
    root = _KNEE**0.25 + position * ((1 + _KNEE) ** 0.25 - _KNEE**0.25)
    return np.clip(root**4 - _KNEE, 1e-9, 1)


def _snr_at(position: np.ndarray) -> np.ndarray:
    """y over its scale, from a position on [0, 1]."""
    return (position / np.maximum(1 - position, 1e-4)) ** 2


def _cubic_weights(position: Any, nodes: int) -> tuple[Any, list[Any]]:
    """The first of the four nearest of `nodes` equally spaced on [0, 1], and their weights."""
    xp = position.__array_namespace__()
    place = position * (nodes - 1)
    first = xp.clip(place.astype("int32") - 1, 0, nodes - 4)
    x = place - first.astype(place.dtype)
    return first, [
        math.prod([(x - other) / (node - other) for other in range(4) if other != node])
        for node in range(4)
    ]


def _integrate(y: Any, error_share: Any, a: Any, packet_bits: Any) -> tuple[Any, Any]:
    """S and 1 − S `[κ, SNRs]`, by Gauss rules that break where the packet's fate turns."""
    xp = y.__array_namespace__()
    i0e = scipy.special.i0e if xp is np else jax.scipy.special.i0e
    nodes, weights = np.array(np.polynomial.legendre.leggauss(24), y.dtype)[:, None, None, None]
    y, error_share = y[None, :, None, None], error_share[:, None, None, None]
    centre = xp.sqrt((1 - error_share) / error_share)  # amplitudes are in units of the error's
    breaks = np.array([-np.inf, -3, 3, 18], y.dtype)[None, None, :, None]
    turns = xp.maximum(xp.log(a * packet_bits), 0) + breaks
    starts = xp.clip(xp.sqrt(xp.maximum(turns, 0) / (y * error_share + 1e-20)) - centre, -4.6, 4.6)
    widths = xp.diff(starts, axis=-2, append=xp.full_like(starts[..., :1, :], 4.6))
    offset = starts + widths * (nodes + 1) / 2
    amplitude = centre + offset
    mass = widths * weights * amplitude * xp.exp(-(offset**2)) * i0e(2 * amplitude * centre)
    log_success = packet_bits * xp.log1p(
        -xp.minimum(a * xp.exp(-y * error_share * amplitude**2), 0.5)
    )
    success, failure = (
        (mass * x).sum((-2, -1)) for x in (xp.exp(log_success), -xp.expm1(log_success))
    )
    return success / (success + failure), failure / (success + failure)


def _price_position(log_price: Any) -> Any:
    """ln u ≤ 0 on [−1, 1]."""
    return 2 / (1 - _COMPRESSION * log_price) - 1


class _Design(NamedTuple):
    """The constant matrices of the fit."""

    refine: np.ndarray  # [SNR nodes, fine nodes] interpolation
    fine_snr: np.ndarray
    log_price: np.ndarray  # [prices] ln u
    break_even: tuple[np.ndarray, np.ndarray]  # a basis, and its least-squares inverse
    exponent: tuple[np.ndarray, np.ndarray]


@functools.cache
def _design() -> _Design:
    position = np.linspace(0, 1, _REFINEMENT * _SNR_NODES)[1:]
    first, weights = _cubic_weights(position, _SNR_NODES)
    refine: Any = sum(
        w * (np.arange(_SNR_NODES)[:, None] == first + i) for i, w in enumerate(weights)
    )
    error_share = np.linspace(-1, 1, _SHARE_NODES)
    log_price = _LEAST_LOG_PRICE * np.linspace(0.03, 1, 32) ** 2.5
    x, k = (axis.ravel() for axis in np.meshgrid(_price_position(log_price), error_share))
    basis = np.stack([x**i * k**j for i in range(_DEGREE + 1) for j in range(_SHARE_DEGREE + 1)], 1)
    # An error in R costs about u^R·ln u.
    importance = np.tile(np.exp(0.4 * log_price) * (0.3 - log_price), _SHARE_NODES)
    plain = np.vander(error_share, _SHARE_DEGREE + 1, increasing=True)
    return _Design(
        refine,
        _snr_at(position),
        log_price,
        (plain, np.linalg.pinv(plain)),
        (basis, np.linalg.pinv(basis * importance[:, None]) * importance),
    )


def tabulate(a: Any, packet_bits: Any) -> Curves:
    """The curves for scalar `a` and `packet_bits`; NumPy or JAX."""
    xp = a.__array_namespace__()
    design = jax.tree.map(lambda x: xp.asarray(x, a.dtype), _design())
    scale = 2 + xp.maximum(xp.log(a * packet_bits), 0)
    snr = scale * xp.asarray(_snr_at(np.linspace(0, 1, _SNR_NODES)), a.dtype)
    error_share = xp.asarray(_share_at(np.linspace(0, 1, _SHARE_NODES)), a.dtype)
    success, failure = _integrate(snr, error_share, a, packet_bits)
    log_success = xp.where(
        failure < 0.5, xp.log1p(-xp.minimum(failure, 0.5)), xp.log(success + _FLOOR)
    )
    grid = xp.log(_FLOOR - log_success)

    with jax.default_matmul_precision("highest"):
        success_without_power = xp.exp(packet_bits * xp.log1p(-xp.minimum(a, 0.5)))
        failure = -xp.expm1(-xp.exp(grid @ design.refine)) / (1 - success_without_power)
        snr = scale * design.fine_snr[None]
        break_even = design.break_even[1] @ xp.log(((1 - failure) / snr).max(1))
        price = xp.exp((design.break_even[0] @ break_even)[:, None] + design.log_price[None])
        loss = (failure[:, None] + price[..., None] * snr[None]).min(-1)
        exponent = design.exponent[1] @ (xp.log(loss) / design.log_price[None]).ravel()
        fitted = xp.exp(
            (design.exponent[0] @ exponent).reshape(loss.shape) * design.log_price[None]
        )
    return Curves(
        grid, scale, success_without_power, break_even, exponent, 1.5 * (fitted - loss).max() + 2e-5
    )


def success(curves: Curves, curve: Array | int, snr: Array, error_share: Array) -> Array:
    """S at y = `snr`. `curves` has a leading axis, and `curve` says which entry each value uses."""
    root = jnp.sqrt(jnp.maximum(snr / curves.scale[curve], 1e-20))
    column, along = _cubic_weights(1 - 1 / (1 + root), _SNR_NODES)
    row, across = _cubic_weights(_share_position(error_share), _SHARE_NODES)
    corner, flat = (curve * _SHARE_NODES + row) * _SNR_NODES + column, curves.grid.ravel()

    def node(i: int, j: int) -> Array:
        place = flat.at[corner + (i * _SNR_NODES + j)]
        return place.get(mode="promise_in_bounds", wrap_negative_indices=False)

    value = sum(across[i] * sum(along[j] * node(i, j) for j in range(4)) for i in range(4))
    return jnp.exp(-jnp.exp(value))


def error_share_terms(
    curves: Curves, curve: Array | int, error_share: Array
) -> tuple[Array, list[Array]]:
    """ln t₀, and the coefficients of R at this κ: what a search need compute only once."""
    k = 2 * _share_position(error_share) - 1
    terms = iter(x[curve] for x in curves.exponent.T)
    rows = [horner([next(terms) for _ in range(_SHARE_DEGREE + 1)], k) for i in range(_DEGREE + 1)]
    return horner([x[curve] for x in curves.break_even.T], k), rows


def least_loss(rows: list[Array], log_price: Array, *, may_shrink: bool) -> tuple[Array, Array]:
    """The least of 1 − S + ty, and the part ty of it, at ln u = `log_price`.

    Above u = 1 it is better not to send. A packet that is sent anyway keeps the y at which it
    broke even, or with `may_shrink` gives up power as it did just before.
    """
    within = jnp.clip(log_price, _LEAST_LOG_PRICE, 0)
    x = _price_position(within)
    exponent = horner(rows, x)
    bend = horner([i * row for i, row in enumerate(rows)][1:], x)
    slope = jnp.clip(exponent + within * bend * (_COMPRESSION / 2) * (1 + x) ** 2, 0.01, 1)
    log_loss = exponent * within + slope * (log_price - within)
    if may_shrink:
        loss = jnp.exp(log_loss)
        return loss, loss * slope
    too_dear = log_price > 0
    grown = jnp.exp(jnp.where(too_dear, log_price, log_loss))
    return jnp.where(too_dear, 1 + slope * (grown - 1), grown), grown * slope


def loss_alone(rows: list[Array], log_price: Array) -> Array:
    """The first result of `least_loss` with `may_shrink`, at half the cost."""
    return jnp.exp(
        horner(rows, _price_position(jnp.clip(log_price, _LEAST_LOG_PRICE, 0))) * log_price
    )
