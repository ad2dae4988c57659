"""Turn quantised reports into the Ricean channel that the allocators take."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .cqi import Reading
from .predictor import Outlook, Predictor

_QUANTISATION_STEP = 0.4  # of its running mean; it is large since the variance depends on the CQI
_RIDGE = 0.5  # a larger one fits less of the quantisation noise, but also less of the fading
# The relative power and the number of the cosines of `with_ripples`. More power lowers the MCS of a
# user who gets only a part of the band.
_RIPPLE_POWER, _RIPPLES = 0.1, 6


class Knowledge(NamedTuple):
    """What is known of one user with B subbands."""

    predictor: Predictor
    quantisation: Array  # [B] the running mean of a report's quantisation variance over SINR²

    @classmethod
    def start(cls, subbands: int, steps: int, dtype: np.dtype) -> "Knowledge":
        """For forecasts of up to `steps` reports ahead."""
        return cls(Predictor.start(subbands, steps, dtype), jnp.zeros(subbands, dtype))

    def with_report(self, reading: Reading) -> "Knowledge":
        """Take in the next report, which is NaN where it is missing."""
        sinr_db, variance = reading.linear()
        quantisation = updated_quantisation(self.quantisation, variance)
        return Knowledge(self.predictor.with_report(sinr_db, _RIDGE), quantisation)

    def ricean(self, ahead: Array) -> tuple[Array, Array]:
        """The amplitude `[B]` and error factor `[B, 1 + B]`, `ahead` periods after a report."""
        of_report = self.predictor.outlook(ahead)
        mean, total = outlook = with_quantisation(of_report, self.quantisation)
        known, unknown = ricean_powers(outlook)
        if len(mean) == 1:
            return jnp.sqrt(known), jnp.sqrt(unknown)[:, None]
        # Reports show the correlation c of the powers, and a forecast needs that of the amplitudes,
        # r. For an error share κ, c·(2 − κ) = 2(1 − κ)·r + κ·r², which is solved here for r.
        kappa, predicted = (unknown / mean).mean(), (of_report.variance / (total + 1e-30)).mean()
        powers = jnp.stack(self.predictor.correlations()) * predicted * (2 - kappa)
        overall, near = powers / (1 - kappa + jnp.sqrt((1 - kappa) ** 2 + kappa * powers) + 1e-9)
        return jnp.sqrt(known), jnp.sqrt(unknown)[:, None] * _correlation_root(
            len(mean), overall, near
        )


def with_ripples(amplitude: Array, factor: Array) -> Array:
    """Widen the error `factor` `[M, K, 1]` of a wideband `amplitude` `[M, K]`.

    A part of the band is less sure than the whole, so cosines are added that average to 0 over it.
    """
    prbs = amplitude.shape[1]
    angles = np.pi * np.outer(np.arange(prbs) + 0.5, np.arange(1, min(_RIPPLES + 1, prbs))) / prbs
    ripples = (np.cos(angles) * (2 * _RIPPLE_POWER / _RIPPLES) ** 0.5).astype(factor.dtype)
    return jnp.concatenate([factor, jnp.hypot(amplitude[..., None], factor) * ripples[None]], -1)


def updated_quantisation(mean: Array, variance: Array) -> Array:
    """The running `mean` of reports' relative variances, after one that may be NaN."""
    moved = jnp.where(mean > 0, mean + _QUANTISATION_STEP * (variance - mean), variance)
    return jnp.where(jnp.isnan(variance), mean, moved)


def with_quantisation(report: Outlook, quantisation: Array) -> Outlook:
    """The true SINR. A constant `report` is predicted without error, yet is still quantised."""
    mean, variance = report
    return Outlook(mean, jnp.maximum(variance, quantisation * mean**2))


def ricean_powers(outlook: Outlook) -> tuple[Array, Array]:
    """γ̂ and ρ with γ̂ + ρ = mean and ρ² + 2γ̂ρ = variance. Rayleigh's variance is the largest."""
    relative = jnp.minimum(outlook.variance / outlook.mean**2, 1)
    known = jnp.sqrt(1 - relative)
    return outlook.mean * known, outlook.mean * relative / (1 + known)


def _correlation_root(subbands: int, overall: Array, near: Array) -> Array:
    """`[B, 1 + B]` a part that all subbands share, and one that decays from each to the next."""
    overall = jnp.minimum(overall, 0.999)
    decay = jnp.clip((near - overall) / (1 - overall), 1e-3, 0.999)
    index = np.arange(subbands, dtype=decay.dtype)
    distance = index[:, None] - index
    novel = jnp.where(index[None] > 0, jnp.sqrt(1 - decay**2), 1)
    chain = jnp.where(distance >= 0, decay ** abs(distance), 0) * novel
    return jnp.hstack([jnp.full((subbands, 1), jnp.sqrt(overall)), jnp.sqrt(1 - overall) * chain])
