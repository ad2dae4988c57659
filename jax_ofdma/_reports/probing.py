"""Try higher MCSs after a long run of ACKs.

On a steady link whose reports are too low, every block arrives, and so no ACK shows how much room
there is. The longer the run, the more is added to the margins, until a block is lost. If that
found nothing, the next try waits twice as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_WAITS = 32.0, 512.0  # the least and the most ACKs before a try
_STEP_DB, _LARGEST_DB = 0.1, 10.0
_FINDING_DB = 2.0  # about two MCSs


class Probing(NamedTuple):
    """Two counts of ACKs."""

    run: Array  # since the last NACK
    wait: Array

    @classmethod
    def start(cls, dtype: np.dtype) -> "Probing":
        """Before any ACK."""
        return cls(jnp.zeros((), dtype), jnp.full((), _WAITS[0], dtype))

    def boost_db(self, delay: int) -> Array:
        """What is added to the margins. It rises slowly if a NACK takes long to stop it."""
        return jnp.clip((self.run - self.wait) * (_STEP_DB / delay**0.5), 0, _LARGEST_DB)

    def learn(self, ack: Array, delay: int) -> "Probing":
        """Take in the fate of one block."""
        boost_db = self.boost_db(delay)
        wait = jnp.where(boost_db > _FINDING_DB, _WAITS[0], jnp.minimum(2 * self.wait, _WAITS[1]))
        return Probing(
            jnp.where(ack, self.run + 1, 0), jnp.where(ack | (boost_db == 0), self.wait, wait)
        )
