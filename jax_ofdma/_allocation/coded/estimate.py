"""A quick estimate of the goodput of any set of groups, with no sampling.

A block's shortfall is the fraction of its symbols' bits that the channel fails to convey. Its mean
is known exactly. Its variance comes from each PRB's exact variance and an approximate correlation
between PRBs. The shortfall s is taken to have a beta distribution (Van Hecke et al., EURASIP JWCN
2016:256), so the cube root of its odds s/(1 − s) is nearly Gaussian, by Paulson's approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._coding import information
from ..._coding.link import CodedLink, modulations
from ..._xla.complexes import scale
from ..._xla.fusion import materialise
from ..._xla.reductions import total
from .problem import Problem
from .resources import by_group

_PROBES = 24  # about this many PRBs stand for the band when correlations are computed
_FADE_SHARPNESS = 0.45  # deep fades are less alike than the powers around them
_LEAST_SHORTFALL = 1e-12
_UNROLLED_GROUPS = 20
_COLUMNS = 32  # the MCS axis is padded to this with empty blocks, for whole vector registers


class Moments(NamedTuple):
    """The moments of the shortfall summed over a set of PRBs, for each of Q modulations."""

    prbs: Array  # [M, sets]
    mean: Array  # [Q, M, sets]
    variance: Array  # [Q, M, sets]


def _inner_products(rows: Array) -> tuple[Array, Array]:
    """Multiply complex `rows` `[M, n, N]` by their conjugate transpose, into `[M, n, n]`.

    The real and imaginary parts are returned apart. The first is symmetric and the second
    antisymmetric, so one real product holds both.
    """
    left = jnp.concatenate([rows.real, rows.imag], -1)
    right = jnp.concatenate([rows.real - rows.imag, rows.real + rows.imag], -1)
    both = jnp.einsum("mkn,mjn->mkj", left, right, precision="highest")
    return (both + both.mT) / 2, (both - both.mT) / 2


def _correlation(problem: Problem, link: CodedLink) -> Array:
    """`[M, G, G]` the mean correlation between the shortfalls of two groups' PRBs."""
    each = min(link.rbg_size, max(1, _PROBES // link.groups))
    starts = np.arange(0, link.prbs, link.rbg_size)[:, None]
    sizes = np.minimum(link.rbg_size, link.prbs - starts)
    probes = (starts + (np.arange(each) + 0.5) * sizes / each).astype(np.int32).ravel()
    mean, factor, known, unknown = (
        x[:, probes] for x in (problem.mean, problem.factor, problem.known, problem.unknown)
    )

    # An error moves the SNR along the mean, and by its own power.
    per_amplitude = lax.rsqrt(2 * known + unknown + 1e-20)
    along = scale(mean, per_amplitude * jnp.sqrt(2 * problem.power + 1e-30))
    radial = jnp.sqrt(unknown + 1e-20) * per_amplitude
    unit = scale(factor, (jnp.sqrt(problem.power + 1e-30) * lax.rsqrt(unknown + 1e-20))[..., None])
    real, imaginary = _inner_products(unit)
    product = along.conj()[:, :, None] * along[:, None]
    square = jnp.minimum(real * real + imaginary * imaginary, 1)
    square *= (1 - _FADE_SHARPNESS) / (1 - _FADE_SHARPNESS * square)
    found = (
        product.real * real
        - product.imag * imaginary
        + radial[:, :, None] * radial[:, None] * square
    )
    found = jnp.where(np.eye(len(probes), dtype=bool)[None], 1, found)
    return found.reshape(-1, link.groups, each, link.groups, each).mean((2, 4))


class Groups(NamedTuple):
    """Each user's shortfall on each group. M is 1 for a problem `of_owners`."""

    prbs: Array  # [M, G] the count of PRBs that the user may use
    mean: Array  # [Q, M, G] summed over those PRBs
    deviation: Array  # [Q, M, G] the standard deviations, summed likewise
    correlation: Array  # [M, G, G]

    @classmethod
    def of(cls, problem: Problem, link: CodedLink) -> "Groups":
        """All groups of `problem`."""
        mean, variance = information.ricean_moments(
            problem.known, problem.unknown, modulations(link).orders
        )
        sums = (
            by_group(jnp.where(jnp.broadcast_to(problem.usable, x.shape), x, 0), link.rbg_size)
            for x in (jnp.ones_like(problem.known), mean, jnp.sqrt(variance + 1e-20))
        )
        return cls(*materialise((*sums, _correlation(problem, link))))

    def each(self) -> Moments:
        """Return the moments of each group on its own."""
        return Moments(
            self.prbs, self.mean, self.deviation**2 * jnp.diagonal(self.correlation, 0, 1, 2)[None]
        )

    def together(self, share: Array) -> tuple[Moments, Array]:
        """Return the moments of the one set in which each user holds `share` `[M, G]`.

        The second result is the covariance `[Q, M, G]` of each group with that set.
        """
        held = self.deviation * share[None]
        if share.shape[1] <= _UNROLLED_GROUPS:  # such small products are slow as matrices
            related = lax.platform_dependent(
                self.correlation,
                held,
                cpu=lambda x, y: sum(x[None, :, g] * y[..., g, None] for g in range(x.shape[1])),
                default=lambda x, y: (x[None] * y[..., None]).sum(2),  # one kernel, and not G
            )
        else:
            correlation = jnp.broadcast_to(self.correlation, (*share.shape, share.shape[1]))
            related = jnp.einsum("mgh,qmh->qmg", correlation, held, precision="highest")
        cross = self.deviation * related
        sums = (share * self.prbs, share[None] * self.mean, share[None] * cross)
        return Moments(*(total(x)[..., None] for x in sums)), cross


def _odds_root(missing: Array) -> Array:
    return jnp.exp(jnp.log(missing / jnp.maximum(1 - missing, 1e-6)) / 3)


class Thresholds(NamedTuple):
    """The shortfall that a block can bear, for each count of PRBs and each MCS: `[K + 1, MCS]`."""

    threshold: Array  # the shortfall at which half the blocks fail, as the cube root of its odds
    code_variance: Array  # the relative variance of that threshold
    block_size: Array


def thresholds(link: CodedLink, dtype: np.dtype) -> Thresholds:
    """Convert the link's tables to the scale on which the shortfall is nearly Gaussian."""
    tables = link._tables
    low, high = (
        _odds_root(jnp.asarray(x, dtype) + _LEAST_SHORTFALL / 100) for x in tables.shortfall
    )
    found = (
        (low + high) / 2,
        ((low - high) / (low + high)) ** 2 + 1e-8,
        jnp.asarray(tables.block_size, dtype),
    )
    return materialise(
        Thresholds(*(jnp.pad(x, ((0, 0), (0, _COLUMNS - x.shape[1]))) for x in found))
    )


def _beta_shape(moments: Moments) -> tuple[Array, Array, Array]:
    """Paulson's terms: the cube root of the mean odds, and the variances of its two parts."""
    count = jnp.maximum(moments.prbs, 1e-6)[None]
    mean = jnp.clip(moments.mean / count, _LEAST_SHORTFALL, 1 - 1e-6)
    relative = jnp.clip(moments.variance / count / count / mean / (1 - mean), 0, 0.9)
    scatter = relative / (9 * (1 - relative))
    return (
        _odds_root(mean),
        jnp.minimum(scatter / mean, 0.4),
        jnp.minimum(scatter / (1 - mean), 0.4),
    )


def margin(link: CodedLink, moments: Moments, threshold: Array, code_variance: Array) -> Array:
    """`[M, sets, MCS]` the standard deviations by which each block is within its threshold."""
    root, own, other = _beta_shape(moments)
    inverse_root, own, other = (
        modulations(link).per_mcs(x, threshold.shape[-1]) for x in (1 / root, own, other)
    )
    x = threshold * inverse_root
    return ((1 - other) * x - (1 - own)) * lax.rsqrt(x * x * (other + code_variance) + own + 1e-12)


def chebyshev_bound(link: CodedLink, moments: Moments, threshold: Array) -> Array:
    """`[M, sets, MCS]` a bound on each BLER. For rare deep fades it is tighter than `margin`."""
    count = jnp.maximum(moments.prbs, 1e-6)[None]
    mean, variance = (
        modulations(link).per_mcs(x, threshold.shape[-1])
        for x in (moments.mean / count, moments.variance / count / count)
    )
    distance = jnp.maximum(1 - 1 / (1 + threshold**3) - mean, 0)
    return (variance + 1e-20) / (variance + 1e-20 + distance**2)


def quality_moments(link: CodedLink, moments: Moments) -> tuple[Array, Array]:
    """The mean and variance `[Q, M]` of a Gaussian that stands for the quality of one set.

    It has the quality's median, and the value that lies one deviation below it.
    """
    root, own, other = _beta_shape(moments)
    other = jnp.minimum(other, 0.3)
    reach = jnp.sqrt(own * (1 - other) ** 2 + other * (1 - own) ** 2 - own * other + 1e-20)
    worse = ((1 - own) * (1 - other) + reach) / ((1 - other) ** 2 - other)
    constants = modulations(link).constants.astype(root.dtype)[..., None]
    median, low = (
        information.quality(odds / (1 + odds), constants)
        for odds in ((root * x) ** 3 for x in ((1 - own) / (1 - other), worse))
    )
    return median, (median - low) ** 2
