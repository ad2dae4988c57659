"""Feed a `Predictor` from reports whose period is not known, and of which some are lost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.loops import choose
from .holding import Holding
from .predictor import LIMITS_DB, Outlook, Predictor

_GAPS = 8  # the period is the shortest of this many gaps between reports
_UNKNOWN = 2**24  # stands for a gap that has not been seen yet
_HELD_DEVIATION = 0.01  # of an SINR that has not jumped, relative to it


class Tracker(NamedTuple):
    """One user's predictor, slot by slot."""

    predictor: Predictor
    gaps: Array  # slots between the last reports; the first is still open
    age: Array  # slots since the predictor's newest entry
    holding: Holding
    last: Array  # [B] the newest linear report

    @classmethod
    def start(cls, subbands: int, horizon: int, dtype: np.dtype) -> "Tracker":
        """For outlooks of up to `horizon` slots."""
        predictor = Predictor.start(subbands, max(horizon, 1), dtype)
        gaps = jnp.full(1 + _GAPS, _UNKNOWN, dtype)
        return cls(predictor, gaps, jnp.zeros((), dtype), Holding.start(dtype), predictor.usual)

    def step(self, sinr_db: Array) -> "Tracker":
        """Move on by one slot, with its report `[B]`. That is NaN if there is none."""
        gaps, age, period = self.gaps.at[0].add(1), self.age + 1, self.gaps[1:].min()
        has_come = ~jnp.isnan(sinr_db).all()
        is_lost = age + 1 >= 1.5 * period  # any later report would belong to the next period
        guesses = self.predictor.outlook(jnp.ones_like(age)).mean, self.last
        return Tracker(
            choose(has_come | is_lost, self.predictor.with_report(sinr_db), self.predictor),
            jnp.where(has_come, jnp.roll(gaps, 1).at[0].set(0), gaps),
            jnp.where(has_come, 0, jnp.where(is_lost, age - period, age)),
            choose(has_come, self.holding.with_report(sinr_db, *guesses), self.holding),
            jnp.where(jnp.isnan(sinr_db), self.last, 10 ** (jnp.clip(sinr_db, *LIMITS_DB) / 10)),
        )

    def outlook(self, horizon: int) -> Outlook:
        """The SINRs `horizon` slots after that of the last `step`."""
        ahead = self._periods(horizon)
        square = jnp.minimum(self.holding.square * jnp.maximum(ahead, 1), 1)
        held = Outlook(self.last, self.last**2 * (square + 1e-10))
        return choose(self.holding.is_held, held, self.predictor.outlook(ahead))

    def outlook_with_jumps(self, horizon: int) -> tuple[Outlook, Array]:
        """The same as a mixture: the SINRs unless they jump, and the chance that they do."""
        ahead = self._periods(horizon)
        stays = (1 - self.holding.jump_chance) ** (ahead + self.predictor.missed)
        held = Outlook(self.last, (_HELD_DEVIATION * self.last) ** 2), 1 - stays
        return choose(self.holding.is_held, held, (self.predictor.outlook(ahead), 0 * stays))

    def _periods(self, horizon: int) -> Array:
        period = self.gaps[1:].min()
        return (horizon + self.age) / jnp.where(period < _UNKNOWN, period, 1)
