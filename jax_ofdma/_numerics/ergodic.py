"""Expectations over the Ricean CNR (equation 11), by an exact rule.

Everything is normalised by the mean CNR μ = γ̂ + ρ. X = γ/μ has mean 1, `error_share` is
κ = ρ/μ (0 for perfect CSI, 1 for Rayleigh), `snr` is s = pμ, and `cutoff` is t = γ0/μ.

With G the Laplace transform of X, E ln(1 + sX) = ∫ (1 − G(sx)) e⁻ˣ dx/x. The trapezoid rule
in ln x converges geometrically, and no Bessel function is needed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._xla.loops import repeat

NEWTON_STEPS = 6
_TOP = math.log(40.0)  # the largest ln x
Moments = tuple[Any, Any, Any]


def _log_transform(snr: Any, error_share: Any, x: Any) -> Any:
    """ln G(sx)."""
    shrink = 1 / (1 + snr * x * error_share)
    log1p = snr.__array_namespace__().log1p
    return -snr * x * (1 - error_share) * shrink - log1p(snr * x * error_share)


def integrands(snr: Any, error_share: Any, x: Any) -> Moments:
    """The integrands of `moments` with respect to ln x; NumPy or JAX."""
    xp = snr.__array_namespace__()
    shrink = 1 / (1 + snr * x * error_share)
    direct, diffuse = (1 - error_share) * shrink * shrink, error_share * shrink
    log_transform = _log_transform(snr, error_share, x)
    weight, scaled = xp.exp(-x), (1 + snr) * x
    density = weight * xp.exp(log_transform)
    decay = (direct + diffuse) * scaled
    bend = decay * decay + (diffuse * scaled) * ((2 * direct + diffuse) * scaled)
    return -weight * xp.expm1(log_transform), density * decay, density * xp.minimum(bend, 1e30)


def _rule(snr: Array) -> tuple[int, Array]:
    """The number of nodes, and their distance in ln x, for gains up to `snr`."""
    nodes = 256 if snr.dtype == jnp.float64 else 96
    span = _TOP - math.log(jnp.finfo(snr.dtype).eps / 4) + lax.stop_gradient(jnp.log1p(snr))
    return nodes, span / nodes


def moments(snr: Array, error_share: Array) -> Moments:
    """E ln(1 + sX), E Y and E Y², where Y = (1 + s)X/(1 + sX) stays near 1 at any SNR."""
    snr, error_share = jnp.broadcast_arrays(snr, error_share)
    nodes, step = _rule(snr)

    def add(node: Array, sums: Moments) -> Moments:
        terms = integrands(snr, error_share, jnp.exp(_TOP - step * node.astype(snr.dtype)))
        return sums[0] + step * terms[0], sums[1] + step * terms[1], sums[2] + step * terms[2]

    return repeat(add, (jnp.zeros_like(snr),) * 3, nodes)


def rate_under_interference(snr: Array, error_share: Array) -> Array:
    """E ln(1 + s₀X₀/(1 + Σⱼ sⱼXⱼ)), for independent links along axis 0, of which 0 is the signal.

    It is the integral above, with the factor Gⱼ(sⱼx) for each interferer (Hamdi's lemma).
    """
    nodes, step = _rule(snr.sum(0))

    @jax.checkpoint
    def add(node: Array, rate: Array) -> Array:
        x = jnp.exp(_TOP - step * node.astype(snr.dtype))
        logs = _log_transform(snr, error_share, x[None])
        return rate - step * jnp.exp(logs[1:].sum(0) - x) * jnp.expm1(logs[0])

    return repeat(add, jnp.zeros_like(step), nodes)


def newton_step(snr: Any, cutoff: Any, evaluate: Callable[[Any], Moments]) -> Any:
    """One step towards the best s, on the reciprocal of the marginal rate: it is nearly linear."""
    _, first, second = evaluate(snr)
    return snr + first * (first / cutoff - (1 + snr)) / second


def optimal_snr(cutoff: Array, error_share: Array) -> Array:
    """The best s, at which the marginal rate E X/(1 + sX) is t (equation 17), for t in (0, 1]."""

    def improve(_: Array, snr: Array) -> Array:
        return jnp.maximum(newton_step(snr, cutoff, lambda s: moments(s, error_share)), 0)

    return repeat(improve, (1 / cutoff - 1) * (1 - error_share / 2), NEWTON_STEPS)
