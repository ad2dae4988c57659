"""The expected BLER of each user's block on the PRBs that it owns, and the best MCS."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._adaptation.choice import LEAST_GOODPUT
from ..._coding import decoding, information
from ..._coding.link import CodedLink, Tables, modulations
from ..._xla.reductions import best_row, count_true, pick, ratio, total
from .draws import fixed_draws, sampled_snr, tilted
from .problem import Problem
from .resources import ownership

_DRAWS, _DRAWS_UNDER_A_CAP = 128, 1024
_SMOOTHING = 0.5  # the part of the quality's deviation that is taken as Gaussian
_TRIED = range(-2, 2)  # the MCSs that are tried without a cap, relative to the guess
_LEAST_MCS_PER_MODULATION = 5


def expected_blers(
    problem: Problem, link: CodedLink, tables: Tables, user: Array, lowest: Array, count: int
) -> Array:
    """Return the BLERs `[count, M]` of the MCSs from `lowest` `[M]` up, for owners `user` `[K]`.

    `problem` is that `of_owners`.
    """
    owner, owned = jnp.maximum(user, 0), ownership(user, len(lowest))
    mean, factor, weights = problem.mean[0], problem.factor[0], None
    draws = fixed_draws(factor.shape[-1], _DRAWS if problem.cap is None else _DRAWS_UNDER_A_CAP)
    if problem.cap is not None:
        with jax.default_matmul_precision("highest"):
            mean, factor, weights = tilted(problem, owned, mean, factor, problem.cap, draws)
    snr = sampled_snr(problem.power, mean, factor, draws)

    # The MCSs span few modulations, and the information is computed once for each of those.
    orders, of_mcs, constants = modulations(link)
    mcs = lowest[None] + jnp.arange(count, dtype=jnp.int32)[:, None]
    modulation = jnp.asarray(of_mcs)[mcs]
    prbs = count_true(owned)
    shares = owned.astype(snr.dtype) / jnp.maximum(prbs, 1).astype(snr.dtype)[:, None]
    exact = information.ricean_moments(problem.known[0], problem.unknown[0], orders)[0]
    exact = jnp.dot(exact, shares.T, precision="highest")

    def quality_of(index: Array) -> Array:
        own = jnp.asarray(constants, snr.dtype)[:, index]
        missing = information.shortfall(snr, own[:, owner, None])
        missing = jnp.dot(shares, missing, precision="highest")
        if weights is None:  # the mean is known exactly, which takes out most of the draws' error
            sampled = total(missing) / draws.shape[1]
            missing *= ratio(pick(exact, index) + 1e-12, sampled + 1e-12)[:, None]
        return information.quality(missing, own[..., None])

    spanned = range(min(1 + -(-(count - 1) // _LEAST_MCS_PER_MODULATION), len(orders)))
    quality = jnp.stack(
        [quality_of(jnp.minimum(modulation[0] + i, len(orders) - 1)) for i in spanned]
    )

    kernel_variance = jnp.zeros_like(quality[..., :1])
    # Counting failures in few draws would be noisy, and the choice of MCS would favour that noise.
    # So each draw is widened into a Gaussian, with the overall variance kept.
    if weights is None:
        centre = total(quality)[..., None] / draws.shape[1]
        kernel_variance = _SMOOTHING**2 * total((quality - centre) ** 2)[..., None] / draws.shape[1]
        quality = centre + (1 - _SMOOTHING**2) ** 0.5 * (quality - centre)
    users = jnp.arange(len(lowest), dtype=jnp.int32)
    quality, kernel_variance = [
        x[modulation - modulation[:1], users[None]] for x in (quality, kernel_variance)
    ]
    threshold, width = [x[prbs[None], mcs][..., None] for x in (tables.threshold, tables.width)]
    lost = decoding.error_rate(quality, threshold, width, kernel_variance)
    return jnp.minimum(total(lost if weights is None else lost * weights[None]) / draws.shape[1], 1)


def carried(problem: Problem, size: Array) -> Array:
    """Return the bits that a block of `size` carries, which are at most those waiting."""
    return (
        size
        if problem.max_bits is None
        else jnp.minimum(size, jnp.broadcast_to(problem.max_bits, size.shape))
    )


def choose_mcs(
    problem: Problem, link: CodedLink, tables: Tables, user: Array, guess: Array
) -> tuple[Array, Array]:
    """Return each user's best MCS and its BLER; or -1, and the least BLER that it could have."""
    count, lowest = len(link.code_rate), 0 * guess
    if problem.cap is None:  # the guess is poor at the small BLERs of a cap
        count, lowest = len(_TRIED), jnp.clip(guess + _TRIED[0], 0, count - len(_TRIED))
    bler = expected_blers(problem.of_owners(user), link, tables, user, lowest, count)
    prbs = count_true(ownership(user, len(guess)))
    mcs = lowest[None] + jnp.arange(count, dtype=jnp.int32)[:, None]
    goodput = carried(problem, tables.block_size[prbs[None], mcs]) * (1 - bler)
    if problem.cap is not None:
        goodput = jnp.where(bler <= problem.cap[None], goodput, 0)
    best = best_row(goodput)
    is_sent = pick(goodput, best) > LEAST_GOODPUT
    return jnp.where(is_sent, lowest + best, -1), jnp.where(is_sent, pick(bler, best), bler.min(0))
