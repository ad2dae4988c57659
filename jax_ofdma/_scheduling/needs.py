"""Meet guaranteed rates and shares of the PRBs, by scaling a policy's weights.

Each is a constraint on a mean over slots. Its debt is the sum of what has been missed so far, and a
weight is multiplied by exp(step·debt). That is a Lagrange multiplier found by subgradient steps: it
grows until the constraint holds, and falls back to 1 where it is slack.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .classes import UserClass, for_users

# The steps for a slot's worth of a guaranteed rate, and of the whole band. Larger ones meet a
# constraint within fewer slots, but leave the rule less freedom to wait for a good channel.
_RATE_STEP, _SHARE_STEP = 0.02, 0.3
_STRICT = 14.0  # a factor of e¹⁴ is strict priority, so a debt that cannot be paid stops there
# Less weight limits no class that has the band to itself. So one that is this many slots of the
# whole band over its greatest share gets no new block.
_LARGEST_EXCESS = 5.0


class Debts(NamedTuple):
    """`[M]` each; those of a share are the same for a class's users."""

    rate: Array  # in slots of the guaranteed rate
    share: Array  # in slots of the whole band, like the next
    excess: Array  # over the greatest share

    def log_factors(self, classes: Sequence[UserClass]) -> Array:
        """`[M]` the logarithm of each weight's factor, the largest of which is 1."""
        found = _RATE_STEP * self.rate + _SHARE_STEP * (self.share - self.excess)
        if (priority := for_users(classes, "priority", 1, found.dtype)) is not None:
            found += jnp.log(priority)
        return found - found.max()

    @property
    def may_send(self) -> Array:
        """`[M]` False for the users of a class that is too far over its greatest share."""
        return self.excess <= _LARGEST_EXCESS

    def after(
        self, classes: Sequence[UserClass], served: Array, left: Array, prb_share: Array
    ) -> "Debts":
        """After a slot in which users were `served` bits on `prb_share` `[M]`, with some `left`."""
        rate, share, excess = self
        number = np.repeat(np.arange(len(classes)), [each.users for each in classes])
        is_same_class = number[:, None] == number[None]
        # With several antennas, a share is of the layers that are sent.
        prb_share /= jnp.maximum(prb_share.sum(), 1)
        used = jnp.where(is_same_class, prb_share[None], 0).sum(1)
        if (guaranteed := for_users(classes, "guaranteed_rate", 0, served.dtype)) is not None:
            missed = jnp.minimum(guaranteed - served, left) / jnp.maximum(guaranteed, 1e-9)
            rate = jnp.clip(rate + missed, 0, _STRICT / _RATE_STEP)
        if (least := for_users(classes, "min_share", 0, served.dtype)) is not None:
            has_bits = (is_same_class & (left > 0)[None]).any(1)
            share = jnp.clip(share + jnp.where(has_bits, least, 0) - used, 0, _STRICT / _SHARE_STEP)
        if (most := for_users(classes, "max_share", 1, served.dtype)) is not None:
            excess = jnp.maximum(excess + used - most, 0)
        return Debts(rate, share, excess)
