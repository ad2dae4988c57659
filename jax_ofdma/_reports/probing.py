"""Now and then, try a higher MCS than the best one.

While every block arrives, no ACK shows how much room there is. So after enough such blocks, one is
sent some MCSs higher. If it arrives, another follows at once. If not, the wait grows. Losses that
no MCS can avoid do not hold a probe back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.loops import choose

# The least and the most blocks without a loss between two probes, and the wait's factor after a
# lost probe. Shorter waits find a better MCS sooner, but each probe that fails loses a block.
_WAITS, _GROWTH = (40.0, 150.0), 1.5
_LONGEST_WAIT = 300  # a probe is sent after this many blocks even if some were lost
_STEPS = 1, 2, 4, 1, 6, 3  # the MCSs that probes add, in turn; long steps pass MCSs that are broken


class Probing(NamedTuple):
    """When the next probe is due."""

    calm_blocks: Array  # since the last probe, or the last loss that the MCS is to blame for
    blocks: Array  # since the last probe
    wait: Array
    turn: Array  # in `_STEPS`
    has_arrived: Array  # whether the last probe did; its step then gets a second try after a loss

    @classmethod
    def start(cls, dtype: np.dtype) -> "Probing":
        """Before any block."""
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero + _WAITS[0], jnp.zeros((), jnp.int32), zero > 0)

    def advance(self, has_room: Array) -> tuple["Probing", Array]:
        """Count a block. Also return the MCSs to add to it, which are 0 unless a probe is due."""
        is_due = (self.calm_blocks >= self.wait) | (self.blocks >= _LONGEST_WAIT)
        calm_blocks, blocks = (jnp.where(is_due | ~has_room, 0, x + 1) for x in self[:2])
        steps = jnp.where(is_due, jnp.array(_STEPS, jnp.int32)[self.turn], 0)
        return self._replace(calm_blocks=calm_blocks, blocks=blocks), steps

    def learn(self, is_probe: Array, ack: Array, blame: Array) -> "Probing":
        """Take in a block's fate. `blame` is the chance that its MCS caused a loss."""
        wait = jnp.clip(jnp.where(ack, self.wait / _GROWTH, self.wait * _GROWTH), *_WAITS)
        turn = jnp.where(ack | self.has_arrived, self.turn, (self.turn + 1) % len(_STEPS))
        probed = Probing(jnp.where(ack, wait, 0), self.blocks, wait, turn, ack)
        usual = self._replace(calm_blocks=self.calm_blocks * jnp.where(ack, 1, 1 - blame))
        return choose(is_probe, probed, usual)
