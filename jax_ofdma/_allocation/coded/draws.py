"""Fixed draws of a forecast's error, over which the BLER of a block is averaged."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._coding.decoding import error_rate
from ..._xla.complexes import scale, squared
from ..._xla.matrices import inverse_cholesky
from ..._xla.reductions import best_row, total
from .problem import Problem

_TILT = 0.9  # the draws are moved this part of the way to the fades that are as rare as the cap


def sampled_snr(power: Array, mean: Array, factor: Array, draws: np.ndarray) -> Array:
    """Return the SNRs `[..., S]` for `mean` `[...]`, `factor` `[..., N]` and `draws` `[N, S]`."""
    parts = jnp.concatenate([factor.real, factor.imag], -1)
    real, imaginary = (
        jnp.dot(parts, np.concatenate(rows).astype(parts.dtype), precision="highest")
        for rows in ((draws.real, -draws.imag), (draws.imag, draws.real))
    )
    return power * ((mean.real[..., None] + real) ** 2 + (mean.imag[..., None] + imaginary) ** 2)


def bler_from_draws(
    quality: Array,
    rows: Any,
    threshold: Array,
    width: Array,
    smoothing: float,
    weights: Array | None = None,
) -> Array:
    """The mean BLER `[MCS, M]` over S draws of each modulation's `quality` `[Q, M, S]`.

    Counting failures in few draws would be noisy, and the choice of MCS would favour that noise. So
    each draw is widened into a Gaussian, and the draws move together to keep the whole variance.

    Args:
        quality: as in `information.quality`.
        rows: `[MCS, M or 1]` the modulation of each MCS, as an index into `quality`.
        threshold, width: `[MCS, M]` of each block's BLER curve.
        smoothing: the Gaussian's deviation over that of the draws.
        weights: `[M, S]` the importance weights of `tilted` draws.
    """
    _, users, count = quality.shape
    variance = jnp.zeros_like(quality[..., :1])
    if smoothing:
        centre = total(quality)[..., None] / count
        variance = smoothing**2 * total((quality - centre) ** 2)[..., None] / count
        quality = centre + (1 - smoothing**2) ** 0.5 * (quality - centre)
    place = rows, np.arange(users, dtype=np.int32)[None]
    lost = error_rate(quality[place], threshold[..., None], width[..., None], variance[place])
    return jnp.minimum(total(lost if weights is None else lost * weights[None]) / count, 1)


def tilted(
    problem: Problem, owned: Array, mean: Array, factor: Array, cap: Array, draws: np.ndarray
) -> tuple[Array, Array, Array]:
    """Shift the draws towards the rare deep fades that decide whether a BLER cap is met.

    This is importance sampling by exponential tilting. The density of the error z is multiplied by
    exp(−θ × the block's relative power), which keeps it Gaussian.

    Returns:
        The tilted mean `[K]` and factor `[K, N]`, and the draws' importance weights `[M, S]`.
    """
    size, dtype = factor.shape[-1], cap.dtype
    part = jnp.where(owned, problem.power / (1 + problem.known + problem.unknown), 0)
    weighted = scale(factor.conj(), part[..., None])
    quadratic, linear = (
        jnp.einsum("mkn,kj->mnj", weighted, factor),
        jnp.einsum("mkn,k->mn", weighted, mean),
    )
    mean_power = total(part * (squared(mean) + squared(factor).sum(-1))[None])
    variance = (
        squared(quadratic).sum((1, 2)) + 2 * squared(linear).sum(1) + 1e-6 * mean_power**2 + 1e-30
    )
    # If that power were Gamma distributed, this is the factor by which it falls at the cap.
    depth = (
        jnp.maximum(-_TILT * ndtri(jnp.minimum(cap, 0.5)), 0)
        * jnp.sqrt(variance)
        / (mean_power + 1e-15)
    )
    theta = jnp.expm1(jnp.minimum(depth + depth**2 / 6, 12)) * mean_power / variance

    identity = jnp.eye(size, dtype=factor.dtype)
    precision = lax.stop_gradient(identity[None] + scale(quadratic, theta[:, None, None]))
    root = jax.vmap(inverse_cholesky)(precision).conj().mT
    shift = -scale(jnp.einsum("mnj,mij,mi->mn", root, root.conj(), linear), theta[:, None])
    shift = lax.stop_gradient(shift)
    z = shift[..., None] + root @ draws.astype(factor.dtype)
    volume = jnp.log(squared(jnp.diagonal(root, 0, 1, 2))).sum(1, keepdims=True)
    weights = jnp.exp(volume + (np.abs(draws) ** 2).sum(0).astype(dtype)[None] - squared(z).sum(1))
    owner = best_row(owned.astype(dtype))
    return (
        mean + (factor * shift[owner]).sum(1),
        jnp.einsum("kn,knj->kj", factor, root[owner]),
        weights,
    )
