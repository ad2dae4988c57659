"""The quality of each user's block on its beams, and its expected BLER."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._coding import information
from ..._coding.link import CodedLink, modulations, tables_of
from ..._xla.complexes import scale
from ..batching import map_problems
from ..coded.draws import bler_from_draws
from .problem import Problem
from .reception import Layers, sampled_sinr

# The number of draws, and the `smoothing` of `bler_from_draws`. More smoothing needs fewer draws,
# but makes the tails too Gaussian, which a cap cannot bear.
_WITHOUT_A_CAP, _UNDER_A_CAP = (256, 0.4), (2048, 0.2)


def qualities(link: CodedLink, sinr: Array, used: Array) -> Array:
    """`[M, Q, S]` by modulation, for blocks on the PRBs `used` `[M, K]` at `sinr` `[S, M, K]`."""
    constants, used = modulations(link).constants.astype(sinr.dtype), used.astype(sinr.dtype)
    missing = information.shortfall(sinr[None], constants[..., None, None, None])
    shares = used / jnp.maximum(used.sum(1, keepdims=True), 1)
    missing = jnp.einsum("qsmk,mk->mqs", missing, shares, precision="highest")
    return information.quality(missing, constants[:, None, :, None])


def sinr_draws(problem: Problem, layers: Layers, count: int, stride: int = 1) -> Array:
    """`sampled_sinr` `[count, M, K]` of a problem, on `layers` for a power of 1."""
    mean, factor = (
        scale(x, jnp.sqrt(problem.summed.power)) for x in (problem.mean, problem.summed.factor)
    )
    return sampled_sinr(layers, mean, factor, problem.antenna_factor, count, stride)


def expected_blers(problem: Problem, link: CodedLink, layers: Layers, gain: Any = 1) -> Array:
    """The BLER `[M, MCS]` of each block that a user could be sent, at `gain` `[M]` × SINR."""
    has_cap = problem.summed.cap is not None
    count, smoothing = _UNDER_A_CAP if has_cap else _WITHOUT_A_CAP

    def of_user(user: tuple[Array, ...]) -> Array:
        mean, factor, antenna_factor, is_own, gain = (x[None] for x in user)
        own = Problem(mean, antenna_factor, problem.summed._replace(factor=factor))
        sinr = sinr_draws(own, layers._replace(is_own=is_own.swapaxes(0, 1)), count)
        return qualities(link, gain[0] * sinr, is_own.any(1))[0]

    users = (
        problem.mean,
        problem.summed.factor,
        problem.antenna_factor,
        layers.is_own.swapaxes(0, 1),
        gain * jnp.ones_like(problem.summed.weights),
    )
    quality = map_problems(of_user, users, 1, count * layers.is_own[:, 0].size)
    tables, prbs = tables_of(link, quality.dtype), layers.is_own.sum((0, 2), dtype=jnp.int32)
    threshold, width = (x[prbs].T for x in (tables.threshold, tables.width))
    rows = modulations(link).of_mcs[:, None]
    return bler_from_draws(quality.swapaxes(0, 1), rows, threshold, width, smoothing).T
