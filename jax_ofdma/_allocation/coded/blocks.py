"""The expected BLER of each user's block on the PRBs that it owns, and the best MCS."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._adaptation.mcs import of_mcs
from ..._coding import information
from ..._coding.link import CodedLink, Tables, modulations
from ..._numerics.fixed_draws import fixed_draws
from ..._xla.reductions import count_true, pick, ratio, total
from ..problem import ownership
from .draws import bler_from_draws, sampled_snr, tilted
from .problem import Problem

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
    orders, modulation_of_mcs, constants = modulations(link)
    mcs = lowest[None] + jnp.arange(count, dtype=jnp.int32)[:, None]
    modulation = jnp.asarray(modulation_of_mcs)[mcs]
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
    threshold, width = (x[prbs[None], mcs] for x in (tables.threshold, tables.width))
    smoothing = _SMOOTHING if weights is None else 0
    rows = modulation - modulation[:1]
    return bler_from_draws(quality, rows, threshold, width, smoothing, weights)


def choose_mcs(
    problem: Problem, link: CodedLink, tables: Tables, user: Array, guess: Array
) -> tuple[Array, Array]:
    """Return each user's best MCS and its BLER; or -1, and the least BLER that it could have."""
    count, lowest = len(link.code_rate), 0 * guess
    if problem.cap is None:  # the guess is poor at the small BLERs of a cap
        count, lowest = len(_TRIED), jnp.clip(guess + _TRIED[0], 0, count - len(_TRIED))
    bler = expected_blers(problem.of_owners(user), link, tables, user, lowest, count).T
    prbs = count_true(ownership(user, len(guess)))
    size = tables.block_size[
        prbs[:, None], lowest[:, None] + jnp.arange(count, dtype=jnp.int32)[None]
    ]
    best = problem.best_mcs(size, bler)
    is_sent = best >= 0
    return jnp.where(is_sent, lowest + best, -1), jnp.where(
        is_sent, of_mcs(bler, best), bler.min(1)
    )
