"""The expected BLER of each user's block on the PRBs that it owns, and the best MCS."""

import functools
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from ..._coding import information
from ..._coding.link import CodedLink, Tables, modulations
from ..._numerics.complexes import scale, squared
from ..._numerics.fusion import stored
from ..._numerics.reductions import best_row, pick, ratio, total
from .problem import Problem
from .resources import count_owned, ownership

_DRAWS, _DRAWS_UNDER_A_CAP = 128, 1024
_SMOOTHING = 0.5  # the part of the quality's deviation that is taken as Gaussian
_TILT = 0.9
# The MCSs that are tried, relative to the guess.
_TRIED, _TRIED_UNDER_A_CAP = range(-2, 2), range(-6, 3)
_LEAST_MCS_PER_MODULATION = 5


@functools.cache
def _fixed_draws(size: int, count: int, seed: int) -> np.ndarray:
    """`[size, count]` evenly spread draws of CN(0, I), with exact mean and covariance if enough."""
    from scipy import stats  # slow to import, and needed only here

    with warnings.catch_warnings(action="ignore"):  # of a count that is no power of 2
        uniform = stats.qmc.Sobol(2 * size, seed=seed).random(count).T
    draws = np.sqrt(-np.log1p(-uniform[0::2])) * np.exp(2j * np.pi * uniform[1::2])
    parts = np.concatenate([draws.real, draws.imag])
    left, _, right = np.linalg.svd(parts - parts.mean(1, keepdims=True), full_matrices=False)
    if 2 * size < count:
        parts = left @ right * np.sqrt(count / 2)
    return parts[:size] + 1j * parts[size:]


def _sampled_snr(power: Array, mean: Array, factor: Array, draws: np.ndarray) -> Array:
    """`[..., S]` SNRs for `mean` `[...]`, `factor` `[..., N]` and `draws` `[N, S]`."""
    parts = jnp.concatenate([factor.real, factor.imag], -1)
    real, imaginary = (
        jnp.dot(parts, np.concatenate(rows).astype(parts.dtype), precision="highest")
        for rows in ((draws.real, -draws.imag), (draws.imag, draws.real))
    )
    return power * ((mean.real[..., None] + real) ** 2 + (mean.imag[..., None] + imaginary) ** 2)


def _tilted(
    problem: Problem, owned: Array, mean: Array, factor: Array, cap: Array, draws: np.ndarray
) -> tuple[Array, Array, Array]:
    """A mean `[K]` and factor `[K, N]` that often give the weak channels which a cap is about,
    and the draws' importance weights `[M, S]`.

    The law of z is multiplied by exp(−θ × the block's relative power), which keeps it Gaussian.
    """
    size, dtype = factor.shape[-1], cap.dtype
    part = jnp.where(owned, problem.power / (1 + problem.known + problem.unknown), 0)
    weighted = scale(factor.conj(), part[..., None])
    quadratic, linear = (
        jnp.einsum("mkn,kj->mnj", weighted, factor),
        jnp.einsum("mkn,k->mn", weighted, mean),
    )
    level = total(part * (squared(mean) + squared(factor).sum(-1)))
    variance = squared(quadratic).sum((1, 2)) + 2 * squared(linear).sum(1) + 1e-6 * level**2 + 1e-30
    # If that power were Gamma distributed, this is the factor by which it falls at the cap.
    depth = (
        jnp.maximum(-_TILT * ndtri(jnp.minimum(cap, 0.5)), 0) * jnp.sqrt(variance) / (level + 1e-15)
    )
    theta = jnp.expm1(jnp.minimum(depth + depth**2 / 6, 12)) * level / variance

    identity = jnp.eye(size, dtype=factor.dtype)
    root = jnp.linalg.cholesky(
        identity + scale(quadratic, theta[:, None, None]), symmetrize_input=False
    )
    spread = (
        jax.scipy.linalg.solve_triangular(root, jnp.broadcast_to(identity, root.shape), lower=True)
        .conj()
        .mT
    )
    shift = -scale(jnp.einsum("mnj,mij,mi->mn", spread, spread.conj(), linear), theta[:, None])
    spread, shift = lax.stop_gradient((spread, shift))
    z = shift[..., None] + spread @ draws.astype(factor.dtype)
    volume = jnp.log(squared(jnp.diagonal(spread, 0, 1, 2))).sum(1, keepdims=True)
    weights = jnp.exp(volume + (np.abs(draws) ** 2).sum(0).astype(dtype) - squared(z).sum(1))
    owner = best_row(owned.astype(dtype))
    return (
        mean + (factor * shift[owner]).sum(1),
        jnp.einsum("kn,knj->kj", factor, spread[owner]),
        weights,
    )


def expected_blers(
    problem: Problem, link: CodedLink, tables: Tables, user: Array, lowest: Array, count: int
) -> Array:
    """`[count, M]` for the MCSs from `lowest` `[M]` up, if PRB k belongs to `user[k]`."""
    owner, prb = jnp.maximum(user, 0), jnp.arange(len(user), dtype=jnp.int32)
    owned = ownership(user, len(lowest))
    mean, factor, weights = problem.mean[owner, prb], problem.factor[owner, prb], None
    draws = _fixed_draws(factor.shape[-1], _DRAWS if problem.cap is None else _DRAWS_UNDER_A_CAP, 1)
    if problem.cap is not None:
        with jax.default_matmul_precision("highest"):
            mean, factor, weights = _tilted(problem, owned, mean, factor, problem.cap, draws)
    snr = stored(_sampled_snr(problem.power, mean, factor, draws))

    # The MCSs span few modulations, and the information is computed once for each of those.
    orders, of_mcs, constants = modulations(link)
    mcs = lowest + jnp.arange(count, dtype=jnp.int32)[:, None]
    modulation = jnp.asarray(of_mcs)[mcs]
    prbs = count_owned(owned)
    shares = stored(owned.astype(snr.dtype) / jnp.maximum(prbs, 1).astype(snr.dtype)[:, None])
    exact = information.ricean_moments(
        problem.known[owner, prb], problem.unknown[owner, prb], orders
    )[0]
    exact = jnp.dot(exact, shares.T, precision="highest")

    def quality_of(index: Array) -> Array:
        own = stored(jnp.asarray(constants, snr.dtype)[:, index])
        missing = stored(information.shortfall(snr, stored(own[:, owner])[..., None]))
        missing = jnp.dot(shares, missing, precision="highest")
        if weights is None:  # the mean is known exactly, which takes out most of the draws' error
            missing *= stored(
                ratio(pick(exact, index) + 1e-12, total(missing) / draws.shape[1] + 1e-12)
            )[:, None]
        return information.quality(missing, own[..., None])

    spanned = range(1 + -(-(count - 1) // _LEAST_MCS_PER_MODULATION))
    quality = stored(
        jnp.stack([quality_of(jnp.minimum(modulation[0] + i, len(orders) - 1)) for i in spanned])
    )

    blur = jnp.zeros_like(quality[..., :1])
    if weights is None:  # counting failures in few draws would be noisy, and then chosen for that
        centre = total(quality)[..., None] / draws.shape[1]
        blur = _SMOOTHING**2 * total(stored((quality - centre) ** 2))[..., None] / draws.shape[1]
        quality = centre + (1 - _SMOOTHING**2) ** 0.5 * (quality - centre)
    users = jnp.arange(len(lowest), dtype=jnp.int32)
    quality, blur = stored([x[modulation - modulation[0], users] for x in (quality, blur)])
    threshold, width = (x[prbs, mcs][..., None] for x in (tables.threshold, tables.width))
    threshold, sharpness = stored((threshold, lax.rsqrt(width**2 + blur)))
    lost = ndtr((threshold - quality) * sharpness)
    return jnp.minimum(
        total(stored(lost if weights is None else lost * weights)) / draws.shape[1], 1
    )


def carried(problem: Problem, size: Array) -> Array:
    """The bits of a block of `size` that the user has any use for."""
    return size if problem.max_bits is None else jnp.minimum(size, problem.max_bits)


def choose_mcs(
    problem: Problem, link: CodedLink, tables: Tables, user: Array, guess: Array
) -> tuple[Array, Array]:
    """Each user's best MCS near `guess`, or -1 if it should be sent nothing; and its BLER."""
    tried = _TRIED if problem.cap is None else _TRIED_UNDER_A_CAP
    lowest = jnp.clip(guess + tried[0], 0, tables.width.shape[1] - len(tried))
    bler = expected_blers(problem, link, tables, user, lowest, len(tried))
    prbs = count_owned(ownership(user, len(guess)))
    mcs = lowest + jnp.arange(len(tried), dtype=jnp.int32)[:, None]
    goodput = carried(problem, tables.block_size[prbs, mcs]) * (1 - bler)
    if problem.cap is not None:
        goodput = jnp.where(bler <= problem.cap, goodput, 0)
    best = best_row(stored(goodput))
    is_sent = jnp.take_along_axis(goodput, best[None], 0)[0] > 1e-2
    return jnp.where(is_sent, lowest + best, -1), jnp.where(
        is_sent, jnp.take_along_axis(bler, best[None], 0)[0], 0
    )
