"""Hold each user's BLER to a cap or a target, without becoming more careful than that needs.

Under a tight limit nearly every block arrives. Such ACKs never rule out deep bursts or wide
scatter, so the belief would keep the MCS too low for good. A tight limit therefore weighs the
likeliest hypotheses more, and counts scatter and bursts only while too many blocks have been lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .belief import Belief, Correction

MOST_OVER_TARGET = 100  # no single block's BLER may exceed this many times the target
# After each block, penalty += step·(BLER/target − 1). With a larger step the mean BLER settles
# sooner, but the MCS swings more.
_PENALTY_STEP = 0.03
_LARGEST_PENALTY = 3.0  # penalty ≤ this/target
# The penalty falls by this step when it has ruled out every MCS. Otherwise that would never end.
_REFUSAL_STEP = 0.003
# Limits above the first lose enough blocks to learn from, and those under the second do not.
_LOOSE, _TIGHT = 0.05, 0.01
# Under a tight limit, the hypotheses' weights are raised to this power. A higher one gives higher
# MCSs on a clean link, but more losses before bursts are noticed.
_SHARPEST = 6.0
_LARGEST_DEBT = 30.0  # in lost blocks; it bounds how long a past outage keeps the MCS low


def lowest(cap: Array | None, target: Array | None) -> Array | None:
    """The lower of those that are given."""
    if cap is None or target is None:
        return target if cap is None else cap
    return jnp.minimum(cap, target)


def less_floor(limit: Array, floor: Array) -> Array:
    """What a limit leaves for avoidable losses.

    No MCS lowers the floor, and losses far under it cannot be told from it. So they get at least
    half of the floor, even though the limit is then missed.
    """
    return jnp.maximum(limit - floor, floor / 2)


def tightness(limit: Array) -> Array:
    """1 for a limit under which losses are too rare to learn from, and 0 for a loose one."""
    return jnp.clip((_LOOSE - limit) / (_LOOSE - _TIGHT), 0, 1)


class Limiter(NamedTuple):
    """`[M]` each."""

    penalty: Array  # for a lost block, relative to its PRBs' worth; it holds the BLER to a target
    debt: Array  # Σ (lost − limit/2) over the blocks so far, and at least 0

    @classmethod
    def start(cls, users: int, dtype: np.dtype) -> "Limiter":
        """Before any block."""
        return cls(jnp.zeros(users, dtype), jnp.ones(users, dtype))

    def trusted(self, belief: Belief, limit: Array | None) -> Belief:
        """The `belief` to go by."""
        if limit is None:
            return belief
        return belief.sharpened(1 + (_SHARPEST - 1) * tightness(limit))

    def relaxed(self, correction: Correction, limit: Array | None) -> Correction:
        """Under a tight limit, scale the scatter and the bursts' depth by min(debt, 1)."""
        if limit is None:
            return correction
        kept = 1 - tightness(limit) * jnp.maximum(1 - self.debt, 0)
        return correction._replace(
            scatter_db=kept * correction.scatter_db, depth_db=kept * correction.depth_db
        )

    def after_block(
        self, is_offered: Array, is_sent: Array, bler: Array, target: Array, floor: Array
    ) -> "Limiter":
        """Move the penalty, after blocks that are expected to have this `bler`."""
        excess = jnp.maximum(bler - floor, 0) / less_floor(target, floor) - 1
        step = _PENALTY_STEP * jnp.minimum(excess, MOST_OVER_TARGET)
        step = jnp.where(is_sent, step, -_REFUSAL_STEP)
        # A tight target needs a penalty of thousands, so there the steps grow with the penalty.
        step *= 1 + tightness(target) * self.penalty
        penalty = jnp.clip(self.penalty + step, 0, _LARGEST_PENALTY / target)
        return self._replace(penalty=jnp.where(is_offered, penalty, self.penalty))

    def learn(self, limit: Array | None, ack: Array, nack: Array, floor: Array) -> "Limiter":
        """Take in the fate of first transmissions."""
        if limit is None:
            return self
        allowed = jnp.where(ack | nack, jnp.maximum(limit / 2, floor), 0)
        debt = self.debt + nack.astype(allowed.dtype) - allowed
        return self._replace(debt=jnp.clip(debt, 0, _LARGEST_DEBT))
