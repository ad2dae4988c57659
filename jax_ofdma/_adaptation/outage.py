"""Leave out a user who decodes nothing, and try it again ever more rarely.

CQI 0 does not say how weak a user is, and losses that the belief expected do not move it. So a fair
policy would keep giving such a user its share of the band.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The lost transmissions in a row at the lowest MCS before the first pause. Fewer waste less of the
# band, but also pause users who are only in a long fade.
_PATIENCE = 24
_LONGEST_PAUSE = 400  # in slots; a user whose channel returns may wait this long to be found


class Outage(NamedTuple):
    """Counts `[M]`."""

    lost: Array  # transmissions at the lowest MCS, since the last that was decoded
    pause: Array  # the slots for which no new block is sent

    @classmethod
    def start(cls, users: int) -> "Outage":
        """Before any block."""
        return cls(*jnp.zeros((2, users), jnp.int32))

    def after_block(self, is_sent: Array) -> "Outage":
        """Start a pause that grows with the square of the losses beyond `_PATIENCE`."""
        pause = jnp.minimum(jnp.maximum(self.lost - _PATIENCE, 0) ** 2, _LONGEST_PAUSE)
        return self._replace(pause=jnp.where(is_sent, pause, self.pause))

    def learn(self, is_decoded: Array, is_lowest: Array) -> "Outage":
        """Move on by one slot, with the fate of any transmission, and whether it had MCS 0."""
        lost = jnp.minimum(self.lost + is_lowest.astype(jnp.int32), _LONGEST_PAUSE)
        return Outage(
            *(jnp.where(is_decoded, 0, x) for x in (lost, jnp.maximum(self.pause - 1, 0)))
        )
