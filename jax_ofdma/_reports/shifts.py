"""Learn from ACKs how each MCS fares, when a report gives one SINR for the whole band.

The report hides the band's weak PRBs. They cost the more, the higher the MCS, and the further the
SINR lies under its usual level, since a fade of the strongest path leaves a rougher channel. A real
decoder also differs from ours at each MCS. So a block's margin is shifted by

    its relative rate × (a + b × the SINR over its usual level) + its MCS's own term,

in dB. The coefficients have one Gaussian belief, which each ACK updates as in a probit regression.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from .._adaptation.margins import Margins
from .._coding.link import CodedLink

# The prior's mean and deviation of a, of b, and of each MCS's own term.
_LOSS_DB, _SLOPE, _OWN_DB = (-1.5, 1.0), (0.2, 0.15), (0.0, 0.45)
_UNIT_RATE = 5.55  # bits per symbol: the most of 64-QAM
_SCATTER_DB = 0.9  # of the loss at that rate, from slot to slot
_LARGEST_LEVEL_DB = 8.0
_FORGETTING = 1e-3  # per block
_LEAST_CHANCE = 1e-2  # so that no single surprise moves the belief far


class Shifts(NamedTuple):
    """The belief about the 2 + MCS coefficients."""

    mean: Array
    covariance: Array

    @classmethod
    def start(cls, link: CodedLink, dtype: np.dtype) -> "Shifts":
        """The prior."""
        mean, deviation = np.array([_LOSS_DB, _SLOPE, *[_OWN_DB] * len(link.code_rate)], dtype).T
        return cls(jnp.asarray(mean), jnp.asarray(np.diag(deviation**2)))

    def applied(self, link: CodedLink, level_db: Array, margins: Margins) -> Margins:
        """Shift and widen `margins` `[1, MCS]`, at an SINR of `level_db` over the usual one."""
        features = _features(link, level_db)
        doubt = (jnp.dot(features, self.covariance, precision="highest") * features).sum(1)
        variance = doubt + (_SCATTER_DB * features[:, 0]) ** 2
        return Margins(
            margins.mean_db + (features * self.mean[None]).sum(1)[None],
            jnp.sqrt(margins.deviation_db**2 + variance[None]),
        )

    def learn(
        self, link: CodedLink, level_db: Array, mcs: Array, ack: Array, bler: Array, width_db: Array
    ) -> "Shifts":
        """Take in one block, whose `bler` was foretold on a curve that is `width_db` wide."""
        features = _features(link, level_db)[mcs]
        direction = (self.covariance * features[None]).sum(1)
        direction *= lax.rsqrt(width_db**2 + (direction * features).sum())
        bler = jnp.clip(bler, _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        density = norm.pdf(ndtri(bler))
        information = density**2 / (bler * (1 - bler))
        covariance = self.covariance - information * jnp.outer(direction, direction)
        prior = Shifts.start(link, bler.dtype).covariance
        return Shifts(
            self.mean + direction * density / jnp.where(ack, 1 - bler, -bler),
            covariance + _FORGETTING * (prior - covariance),
        )


def _features(link: CodedLink, level_db: Array) -> Array:
    """`[MCS, 2 + MCS]` what each coefficient adds to the margin of each MCS."""
    rate = (link.bits_per_symbol * link.code_rate / _UNIT_RATE).astype(level_db.dtype)[:, None]
    level_db = jnp.clip(level_db, -_LARGEST_LEVEL_DB, _LARGEST_LEVEL_DB)
    return jnp.hstack([rate, level_db * rate, np.eye(len(rate), dtype=rate.dtype)])
