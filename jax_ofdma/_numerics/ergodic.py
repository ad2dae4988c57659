"""Expectations over the Ricean CNR (equation 11), by an exact rule.

Everything is normalised by the mean CNR μ = γ̂ + ρ. X = γ/μ has mean 1, `spread` is
κ = ρ/μ (0 for perfect CSI, 1 for Rayleigh), `snr` is s = pμ, and `cutoff` is t = γ0/μ.

With G the Laplace transform of X, E ln(1 + sX) = ∫ (1 − G(sx)) e⁻ˣ dx/x. The trapezoid rule
in ln x converges geometrically, and no Bessel function is needed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._xla.loops import repeat

NEWTON_STEPS = 6
Moments = tuple[Any, Any, Any]


def integrands(snr: Any, spread: Any, x: Any) -> Moments:
    """The integrands of `moments` with respect to ln x; NumPy or JAX."""
    xp = snr.__array_namespace__()
    shrink = 1 / (1 + snr * x * spread)
    direct, diffuse = (1 - spread) * shrink * shrink, spread * shrink
    log_transform = -snr * x * (1 - spread) * shrink - xp.log1p(snr * x * spread)
    weight, scaled = xp.exp(-x), (1 + snr) * x
    density = weight * xp.exp(log_transform)
    decay = (direct + diffuse) * scaled
    bend = decay * decay + (diffuse * scaled) * ((2 * direct + diffuse) * scaled)
    return -weight * xp.expm1(log_transform), density * decay, density * xp.minimum(bend, 1e30)


def moments(snr: Array, spread: Array) -> Moments:
    """E ln(1 + sX), E Y and E Y², where Y = (1 + s)X/(1 + sX) stays near 1 at any SNR."""
    snr, spread = jnp.broadcast_arrays(snr, spread)
    nodes = 256 if snr.dtype == jnp.float64 else 96
    top = math.log(40.0)
    span = top - math.log(jnp.finfo(snr.dtype).eps / 4) + lax.stop_gradient(jnp.log1p(snr))
    step = span / nodes

    def add(node: Array, sums: Moments) -> Moments:
        terms = integrands(snr, spread, jnp.exp(top - step * node.astype(snr.dtype)))
        return sums[0] + step * terms[0], sums[1] + step * terms[1], sums[2] + step * terms[2]

    return repeat(add, (jnp.zeros_like(snr),) * 3, nodes)


def newton_step(snr: Any, cutoff: Any, evaluate: Callable[[Any], Moments]) -> Any:
    """One step towards the best s, on the reciprocal of the marginal rate: it is nearly linear."""
    _, first, second = evaluate(snr)
    return snr + first * (first / cutoff - (1 + snr)) / second


def optimal_snr(cutoff: Array, spread: Array) -> Array:
    """The best s, at which the marginal rate E X/(1 + sX) is t (equation 17), for t in (0, 1]."""

    def improve(_: Array, snr: Array) -> Array:
        return jnp.maximum(newton_step(snr, cutoff, lambda s: moments(s, spread)), 0)

    return repeat(improve, (1 / cutoff - 1) * (1 - spread / 2), NEWTON_STEPS)
