"""Learn from ACKs how each MCS fares, when a report gives one SINR for the whole band.

The report hides the band's weak PRBs. They cost the more, the higher the MCS, and the further the
SINR lies under its usual level, since a fade of the strongest path leaves a rougher channel. A real
decoder also differs from ours at each MCS. So a block's margin is shifted by

    its relative rate × (a + b × level) + c × level + its MCS's own term,

in dB, where level is the forecast SINR over its usual value. c is negative if part of the level is
noise. The coefficients have one Gaussian belief, which each ACK moves by a step of Fisher scoring.
An MCS may also not work at all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._adaptation.margins import Margins
from .._coding.link import CodedLink

# The prior's mean and deviation of a, b and c, and of each MCS's own term.
_LOSS_DB, _SLOPE, _NOISE, _OWN_DB = (-1.5, 1.0), (0.2, 0.15), (0.0, 0.15), (0.0, 0.6)
_UNIT_RATE = 5.55  # bits per symbol: the most of 64-QAM
_SCATTER_DB = 0.9  # the deviation of the shift at that rate, from slot to slot
_LARGEST_LEVEL_DB = 8.0
# Each block moves the belief this share of the way back to the prior. That keeps it from running
# away together with the posterior's offset, but limits how exact it gets.
_FORGETTING = 1e-3
# The chance that an MCS is broken at first, that it breaks in a block, and that it mends in one.
_FIRST_BROKEN, _BREAKING, _MENDING = 2e-3, 1e-8, 1e-3


class Shifts(NamedTuple):
    """The belief about the 3 + MCS coefficients."""

    mean: Array
    covariance: Array
    broken: Array  # [MCS] the chance that an MCS loses every block

    @classmethod
    def start(cls, link: CodedLink, dtype: np.dtype) -> "Shifts":
        """The prior."""
        mean, deviation = np.array(
            [_LOSS_DB, _SLOPE, _NOISE, *[_OWN_DB] * len(link.code_rate)], dtype
        ).T
        broken = jnp.full(len(link.code_rate), _FIRST_BROKEN, dtype)
        return cls(jnp.asarray(mean), jnp.asarray(np.diag(deviation**2)), broken)

    def applied(self, link: CodedLink, level_db: Array, margins: Margins) -> Margins:
        """Shift and widen `margins` `[1, MCS]`, at an SINR of `level_db` over the usual one."""
        features = _features(link, level_db)
        return Margins(
            margins.mean_db + (features * self.mean[None]).sum(1)[None],
            jnp.hypot(margins.deviation_db, _SCATTER_DB * features[None, :, 0]),
        )

    def learn(
        self, link: CodedLink, level_db: Array, mcs: Array, ack: Array, chance: Array, slope: Array
    ) -> "Shifts":
        """Take in a block that had this `chance` of arriving, which rises by `slope` for 1 dB."""
        features, broken = _features(link, level_db)[mcs], self.broken[mcs]
        lost = 1 - (1 - broken) * chance + 1e-6
        slope *= 1 - broken
        score = slope / jnp.where(ack, 1 - lost + 2e-6, -lost)
        information = jnp.maximum(slope**2 / (lost * (1 - lost) + 2e-6), score**2 / 4)
        direction = (self.covariance * features[None]).sum(1)
        gain = 1 / (1 + information * (direction * features).sum())
        mean = self.mean + gain * score * direction
        covariance = self.covariance - gain * information * jnp.outer(direction, direction)
        broken = self.broken.at[mcs].set(jnp.where(ack, 0, broken / lost))
        prior = Shifts.start(link, chance.dtype)
        return Shifts(
            mean + _FORGETTING / 2 * (prior.mean - mean),
            covariance + _FORGETTING * (prior.covariance - covariance),
            broken * (1 - _MENDING) + _BREAKING,
        )


def _features(link: CodedLink, level_db: Array) -> Array:
    """`[MCS, 3 + MCS]` what each coefficient adds to the margin of each MCS."""
    rate = (link.bits_per_symbol * link.code_rate / _UNIT_RATE).astype(level_db.dtype)[:, None]
    level_db = jnp.clip(level_db, -_LARGEST_LEVEL_DB, _LARGEST_LEVEL_DB)
    return jnp.hstack(
        [rate, level_db * rate, level_db + 0 * rate, np.eye(len(rate), dtype=rate.dtype)]
    )
