"""How far each MCS is from failing, on the PRBs that a user has been given."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from .._coding import information
from .._coding.link import CodedLink, modulations, tables_of
from .._xla.reductions import count_true

# A block's quality is about SNR^0.4, so Δquality/quality = ΔSNR in dB/DB_PER_QUALITY.
DB_PER_QUALITY = 10 / math.log(10) / information.QUALITY_EXPONENT
_TRUSTED_BLERS = 1e-9, 1 - 1e-4  # outside these, float32 cannot turn a BLER back into a margin


def gaussian_tail(x: Array) -> Array:
    """The chance that a standard Gaussian exceeds `x`, to within 1e-7."""
    return 0.5 - 0.5 * lax.erf(x * 0.5**0.5)


class Margins(NamedTuple):
    """For each user and MCS `[M, MCS]`, a block is lost if a Gaussian margin comes out negative."""

    mean_db: Array
    deviation_db: Array  # from the forecast's error, and from the code's finite length

    @classmethod
    def of_quality(cls, link: CodedLink, prbs: Array, mean: Array, variance: Any) -> "Margins":
        """From the moments `[Q, M]` of the quality on `prbs` `[M]` PRBs, for each modulation."""
        tables = tables_of(link, mean.dtype)
        threshold, width = tables.threshold[prbs], tables.width[prbs]
        mean, variance = (
            modulations(link).per_mcs(jnp.broadcast_to(x, mean.shape)) for x in (mean, variance)
        )
        scale = DB_PER_QUALITY / threshold
        return cls(scale * (mean - threshold), scale * jnp.sqrt(variance + width**2))

    @classmethod
    def of_snr(cls, link: CodedLink, snr: Array, used: Array) -> "Margins":
        """For an `snr` `[M or 1, K]` that is known exactly, on the PRBs `used` `[M, K]`."""
        constants = modulations(link).constants.astype(snr.dtype)
        prbs = count_true(used)
        missing = information.shortfall(snr[None], constants[..., None, None])
        share = used.astype(snr.dtype) / jnp.maximum(prbs, 1).astype(snr.dtype)[:, None]
        missing = jnp.einsum("qmk,mk->qm", missing, share, precision="highest")
        quality = information.quality(missing, constants[..., None])
        return cls.of_quality(link, prbs, quality, jnp.zeros((), snr.dtype))

    def bler(self) -> Array:
        """The chance that each block is lost."""
        return gaussian_tail(self.mean_db / self.deviation_db)

    def matched_to(self, bler: Array) -> "Margins":
        """Move the means so that they give `bler`, which was found more exactly."""
        least, most = _TRUSTED_BLERS
        mean_db = -ndtri(jnp.clip(bler, least, most)) * self.deviation_db
        mean_db = jnp.where(bler < least, jnp.maximum(self.mean_db, mean_db), mean_db)
        mean_db = jnp.where(bler > most, jnp.minimum(self.mean_db, mean_db), mean_db)
        return self._replace(mean_db=mean_db)
