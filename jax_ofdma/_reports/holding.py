"""Notice reports that hold their value and then jump, as a phone's logs do.

A least-squares predictor is drawn towards the mean by the jumps, and so is wrong in every slot. The
last report is exactly right in most.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The reports that are averaged, and those before the first verdict. Fewer give it sooner, but it is
# then more often wrong.
_MEMORY, _LEAST_REPORTS = 200, 8
_LARGEST_DB = 10.0  # errors are clipped at this
_JUMP_DB = 0.25  # a larger change between two reports is a jump
# Coarse reports of slow fading also repeat. They are told apart by a predictor whose squared error
# is under this share of the last report's.
_PREDICTABLE = 0.9


class Holding(NamedTuple):
    """Running means over the reports, each compared with what was known one report earlier."""

    reports: Array
    predictor_error: Array  # of √|error in dB|, which favours a forecast that is mostly exact
    last_error: Array  # the same for the last report
    jump_chance: Array  # from one report to the next
    square: Array  # of min((report/last report − 1)², 1)
    predictor_square: Array  # the same with the prediction in place of the last report

    @classmethod
    def start(cls, dtype: np.dtype) -> "Holding":
        """Before any report."""
        return cls(*jnp.zeros(6, dtype))

    def with_report(self, sinr_db: Array, predicted: Array, last: Array) -> "Holding":
        """Compare a report `[B]`, of which some may be NaN, with two linear guesses."""
        missed_db, change_db = (
            jnp.clip(sinr_db - 10 * jnp.log10(x), -_LARGEST_DB, _LARGEST_DB)
            for x in (predicted, last)
        )
        latest = (
            jnp.sqrt(abs(missed_db)),
            jnp.sqrt(abs(change_db)),
            (abs(change_db) > _JUMP_DB).astype(last.dtype),
            *(jnp.minimum((10 ** (x / 10) - 1) ** 2, 1) for x in (change_db, missed_db)),
        )
        reports, is_known = jnp.minimum(self.reports + 1, _MEMORY), ~jnp.isnan(sinr_db)
        means = (
            old + (jnp.mean(new, where=is_known) - old) / reports
            for old, new in zip(self[1:], latest, strict=True)
        )
        return Holding(reports, *means)

    @property
    def is_held(self) -> Array:
        """Whether the last report is the better forecast."""
        is_predictable = self.predictor_square < _PREDICTABLE * self.square
        is_often_exact = self.last_error < self.predictor_error
        return (self.reports > _LEAST_REPORTS) & is_often_exact & ~is_predictable
