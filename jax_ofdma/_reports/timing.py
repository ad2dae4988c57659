"""Feed a `Predictor` from reports whose period is not known, and of which some are lost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.loops import choose
from .predictor import Outlook, Predictor

_GAPS = 8  # the period is the shortest of this many gaps between reports
_UNKNOWN = 2**24


class Tracker(NamedTuple):
    """One user's predictor, slot by slot."""

    predictor: Predictor
    gaps: Array  # slots between the last reports; the first is still open
    age: Array  # slots since the predictor's newest entry

    @classmethod
    def start(cls, subbands: int, horizon: int, dtype: np.dtype) -> "Tracker":
        """For outlooks of up to `horizon` slots."""
        predictor = Predictor.start(subbands, max(horizon, 1), dtype)
        return cls(predictor, jnp.full(1 + _GAPS, _UNKNOWN, dtype), jnp.zeros((), dtype))

    def step(self, sinr_db: Array) -> "Tracker":
        """Move on by one slot, with its report `[B]`. That is NaN if there is none."""
        gaps, age, period = self.gaps.at[0].add(1), self.age + 1, self.gaps[1:].min()
        has_come = ~jnp.isnan(sinr_db).all()
        is_lost = age + 1 >= 1.5 * period  # a later report would be nearer to the next turn
        return Tracker(
            choose(has_come | is_lost, self.predictor.with_report(sinr_db), self.predictor),
            jnp.where(has_come, jnp.roll(gaps, 1).at[0].set(0), gaps),
            jnp.where(has_come, 0, jnp.where(is_lost, age - period, age)),
        )

    def outlook(self, horizon: int) -> Outlook:
        """The SINRs `horizon` slots after that of the last `step`."""
        period = self.gaps[1:].min()
        return self.predictor.outlook(
            (horizon + self.age) / jnp.where(period < _UNKNOWN, period, 1)
        )
