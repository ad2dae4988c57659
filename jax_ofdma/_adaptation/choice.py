"""Choose each user's MCS on given PRBs, for the most bits that arrive less what they cost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .belief import Belief, Correction, Prediction
from .calibration import Calibration
from .margins import Margins, of_mcs
from .retransmissions import later_blers

LEAST_GOODPUT = 1e-2  # in bits; a block that is expected to deliver no more is not sent
_PRICE_BLOCKS = 50  # the price of a PRB is averaged over about this many
_PENALTY_STEP, _LARGEST_PENALTY = 0.3, 30.0
# A block that survives a burst does not show when it ends. HARQ makes it cheap to find that out.
_LIKELIEST_BURST = 0.2


class Terms(NamedTuple):
    """What a choice must respect. Arrays are `[M]`."""

    delay: int  # slots from a block to the first slot that can use its ACK
    transmissions: int = 1
    combining: str = "incremental"
    waiting: Array | None = None  # bits
    cap: Array | None = None  # on each block's BLER
    target: Array | None = None  # on a user's mean BLER


class Choice(NamedTuple):
    """Each user's block `[M]`."""

    mcs: Array  # -1 for none
    bler: Array  # of its first transmission
    goodput: Array  # the bits that are expected to arrive in the end
    capacity: Array  # the most bits per transmission that its PRBs could deliver
    least_bler: Array  # of any MCS
    prediction: Prediction


class Adaptation(NamedTuple):
    """What link adaptation remembers of each user `[M]`."""

    belief: Belief
    price: Array  # the bits that the user usually gets from a PRB, which a retransmission forgoes
    penalty: Array  # for a lost block, relative to its PRBs' worth; it holds the BLER to a target
    calibration: Calibration

    @classmethod
    def start(cls, users: int, dtype: np.dtype) -> "Adaptation":
        """The state before any block."""
        zeros = jnp.zeros(users, dtype)
        return cls(Belief.start(users, dtype), zeros, zeros, Calibration.start(dtype))

    def correction(self, terms: Terms) -> Correction:
        """How the coming slot is believed to differ from its forecast."""
        return self.belief.after(terms.delay).correction(is_careful=terms.cap is not None)

    def choose(
        self, terms: Terms, margins: Margins, size: Array, prbs: Array, later: Array
    ) -> tuple["Adaptation", Choice]:
        """Choose among blocks of `size` `[M, MCS]` on `prbs` `[M]` PRBs. A size of 0 is ruled out.

        The `margins` must be those of SNRs that were raised by the offset of `correction`. For
        `later`, see `later_blers`.
        """
        correction, count = self.correction(terms), jnp.maximum(prbs, 1).astype(size.dtype)
        bler = bold = correction.bler(margins)
        if terms.transmissions > 1:
            chance = jnp.minimum(correction.burst_chance, _LIKELIEST_BURST)
            bold = correction._replace(burst_chance=chance).bler(margins)
        later_ones = later_blers(terms.combining, terms.transmissions, margins, bold, size, later)
        *repeated, given_up = bold, *later_ones
        retransmissions = sum(repeated, 0 * bler)
        cautious = jnp.maximum(bler, self.calibration.applied(bler))
        if terms.cap is not None:
            size = jnp.where(cautious <= terms.cap[:, None], size, 0)
        capacity = (size * (1 - given_up) / (1 + retransmissions)).max(1)
        price = jnp.where(self.price > 0, self.price, capacity / count)

        carried = size if terms.waiting is None else jnp.minimum(size, terms.waiting[:, None])
        goodput = carried * (1 - given_up)
        worth = price * count
        # A retransmission that is expected to carry more than usual also displaces more.
        displaced = jnp.maximum(worth, later * capacity)
        cost = displaced[:, None] * retransmissions + (worth * self.penalty)[:, None] * bler
        is_useful = goodput > LEAST_GOODPUT
        best = jnp.where(is_useful, goodput - cost, -jnp.inf).argmax(1).astype(jnp.int32)
        is_sent = is_useful.any(1)
        mcs = jnp.where(is_sent, best, -1)

        prediction = self.belief.after(terms.delay).predict(
            of_mcs(margins.mean_db, mcs) - correction.offset_db, of_mcs(margins.deviation_db, mcs)
        )
        own_bler = jnp.where(is_sent, self.calibration.applied(prediction.mean_bler), 0)
        prediction, penalty = prediction._replace(mean_bler=own_bler), self.penalty
        if terms.target is not None:
            penalty += jnp.where(is_sent, _PENALTY_STEP * (own_bler - terms.target), 0)
        following = self._replace(
            price=jnp.where(
                is_sent, price + (capacity / count - price) / _PRICE_BLOCKS, self.price
            ),
            penalty=jnp.clip(penalty, 0, _LARGEST_PENALTY),
        )
        return following, Choice(
            mcs, own_bler, of_mcs(goodput, mcs), capacity, cautious.min(1), prediction
        )

    def learn(self, ack: Array, nack: Array, prediction: Prediction) -> "Adaptation":
        """Move on by one slot, with the fate `[M]` of the first transmissions that are heard of."""
        return self._replace(
            belief=self.belief.learn(ack, nack, prediction),
            calibration=self.calibration.learn(ack, nack, prediction.mean_bler),
        )
