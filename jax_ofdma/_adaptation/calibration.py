"""Correct the BLERs that are reported, by how the losses so far compare with those predicted.

The belief has few hypotheses and Gaussian tails, so it can be off on average even once it has
settled. One factor on the odds of a loss, shared by all users, takes that out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The factor is averaged over about this many losses. More make it steadier, but slower.
_REMEMBERED_LOSSES = 12.0
# It is also averaged over at least this many slots, since ACKs come late and it would overshoot.
_REMEMBERED_SLOTS = 8
_LARGEST_LOG_ODDS = 2.0


class Calibration(NamedTuple):
    """The logarithm of that factor."""

    log_odds: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Calibration":
        """No correction."""
        return cls(jnp.zeros((), dtype))

    def applied(self, bler: Array) -> Array:
        """The corrected `bler`."""
        odds = jnp.exp(self.log_odds) * bler
        return odds / (odds + (1 - bler))

    def learn(self, ack: Array, nack: Array, reported: Array) -> "Calibration":
        """Add (losses − Σ `reported`)/information to the log-odds, which is a Newton step."""
        reported = jnp.where(ack | nack, reported, 0)
        information = _REMEMBERED_LOSSES + _REMEMBERED_SLOTS * (reported * (1 - reported)).sum()
        log_odds = self.log_odds + (nack.astype(reported.dtype) - reported).sum() / information
        return Calibration(jnp.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
