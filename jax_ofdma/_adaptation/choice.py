"""Choose each user's MCS on given PRBs, for the most bits that arrive less what they cost.

    value = bits·P(it arrives in the end) − displaced·E[retransmissions] − penalty·BLER

Here `displaced` is the bits that the block's PRBs could carry in a later slot, and the penalty
holds the mean BLER to a target.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .belief import Belief, Correction, Prediction
from .calibration import Calibration
from .limits import MOST_OVER_TARGET, Limiter, less_floor, lowest, tightness
from .margins import Margins
from .mcs import best_mcs, expected_bits, of_mcs
from .outage import Outage
from .retransmissions import later_blers

# The price of a PRB is averaged over this many blocks. Fewer follow the load, but also each fade.
_PRICE_BLOCKS = 50
# With HARQ, the MCS is chosen as if a burst were at most this likely. An MCS that is low enough to
# survive a burst gives no sign when it ends, and HARQ recovers the blocks that finding out loses.
_LIKELIEST_BURST = 0.2
# For gradients, an MCS whose value is this share under the best is 1/e times as likely. A smaller
# share gives less bias, but more noise.
_SOFTNESS = 0.03


class Terms(NamedTuple):
    """What a choice must respect. Arrays are `[M]`."""

    delay: int  # slots from a block to the first slot that can use its ACK
    transmissions: int = 1
    combining: str = "incremental"
    waiting: Array | None = None  # bits
    cap: Array | None = None  # on each block's BLER
    target: Array | None = None  # on a user's mean BLER

    @property
    def limit(self) -> Array | None:
        """The lower of the cap and the target."""
        return lowest(self.cap, self.target)


class Choice(NamedTuple):
    """Each user's block `[M]`."""

    mcs: Array  # -1 for none
    bler: Array  # of its first transmission
    goodput: Array  # the bits that are expected to arrive in the end
    capacity: Array  # the largest size·P(it arrives)/E[transmissions] of any MCS
    least_bler: Array  # of any MCS
    prediction: Prediction
    scores: Array  # [M, MCS] whose softmax is a smooth form of the choice


class Adaptation(NamedTuple):
    """What link adaptation remembers of each user `[M]`."""

    belief: Belief
    price: Array  # the bits that the user usually gets from a PRB, which a retransmission forgoes
    limiter: Limiter
    calibration: Calibration
    outage: Outage

    @classmethod
    def start(cls, users: int, dtype: np.dtype) -> "Adaptation":
        """The state before any block."""
        zeros = jnp.zeros(users, dtype)
        parts = Limiter.start(users, dtype), Calibration.start(dtype), Outage.start(users)
        return cls(Belief.start(users, dtype), zeros, *parts)

    def _belief(self, terms: Terms) -> Belief:
        """The belief about the coming slot, which lies `terms.delay` after the last ACK."""
        return self.limiter.trusted(self.belief.after(terms.delay), terms.limit)

    def correction(self, terms: Terms) -> Correction:
        """How the coming slot is believed to differ from its forecast."""
        correction = self._belief(terms).correction(is_careful=terms.cap is not None)
        return self.limiter.relaxed(correction, terms.limit)

    def choose(
        self, terms: Terms, margins: Margins, size: Array, prbs: Array, later: Array
    ) -> tuple["Adaptation", Choice]:
        """Choose among blocks of `size` `[M, MCS]` on `prbs` `[M]` PRBs. A size of 0 is ruled out.

        The `margins` must be those of SNRs that were raised by the offset of `correction`. For
        `later`, see `later_blers`.
        """
        is_offered = (size > 0).any(1)
        correction, count = self.correction(terms), jnp.maximum(prbs, 1).astype(size.dtype)
        bler = explored = correction.bler(margins)
        if terms.transmissions > 1:
            chance = jnp.minimum(correction.burst_chance, _LIKELIEST_BURST)
            explored = correction._replace(burst_chance=chance).bler(margins)
        later_ones = later_blers(
            terms.combining, terms.transmissions, margins, explored, size, later
        )
        *repeated, given_up = explored, *later_ones
        retransmissions = sum(repeated, 0 * bler)
        cautious = jnp.maximum(bler, self.calibration.applied(bler))
        belief = self._belief(terms)
        if terms.cap is not None:
            size = jnp.where(cautious <= less_floor(terms.cap, belief.floor())[:, None], size, 0)
        if terms.target is not None:
            size = jnp.where(cautious <= MOST_OVER_TARGET * terms.target[:, None], size, 0)
        capacity = (size * (1 - given_up) / (1 + retransmissions)).max(1)
        price = jnp.where(self.price > 0, self.price, capacity / count)

        goodput = expected_bits(size, given_up, terms.waiting)
        worth = price * count
        # On a channel that is better than usual, the PRBs are worth more than their mean price.
        displaced = jnp.maximum(worth, later * capacity)
        penalty = (worth * self.limiter.penalty)[:, None] * bler
        is_allowed: Array | bool = True
        if terms.target is not None:  # in a fade, only sending nothing can meet a tight target
            is_allowed = goodput > tightness(terms.target)[:, None] * penalty
        cost = displaced[:, None] * retransmissions + penalty
        mcs = best_mcs(goodput, is_allowed, cost)
        unit = _SOFTNESS * (lax.stop_gradient(goodput).max(1, keepdims=True) + 1)
        scores = jnp.where(is_allowed & (size > 0), (goodput - cost) / unit, -1e9)
        is_sent = mcs >= 0

        prediction = belief.predict(
            of_mcs(margins.mean_db, mcs) - correction.offset_db, of_mcs(margins.deviation_db, mcs)
        )
        own_bler = jnp.where(is_sent, self.calibration.applied(prediction.mean_bler), 0)
        prediction, limiter = prediction._replace(mean_bler=own_bler), self.limiter
        if terms.target is not None:
            limiter = limiter.after_block(
                is_offered, is_sent, own_bler, terms.target, belief.floor()
            )
        following = self._replace(
            price=jnp.where(
                is_sent, price + (capacity / count - price) / _PRICE_BLOCKS, self.price
            ),
            limiter=limiter,
            outage=self.outage.after_block(is_sent),
        )
        return following, Choice(
            mcs, own_bler, of_mcs(goodput, mcs), capacity, cautious.min(1), prediction, scores
        )

    def learn(
        self, limit: Array | None, ack: Array, nack: Array, prediction: Prediction
    ) -> "Adaptation":
        """Move on by one slot, with the fate `[M]` of the first transmissions that are heard of."""
        return self._replace(
            belief=self.belief.learn(ack, nack, prediction),
            limiter=self.limiter.learn(limit, ack, nack, self.belief.floor()),
            calibration=self.calibration.learn(ack, nack, prediction.mean_bler),
        )
