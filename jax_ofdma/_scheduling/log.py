"""What happened in each slot of a coded cell's run."""

import dataclasses

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SlotLog:
    """Each user's block in each slot, from `CodedScheduler.log`; a pytree.

    Attributes:
        mcs: `[slots, M]` the block's MCS, or -1 where the user was sent nothing.
        prbs: `[slots, M]` the number of PRBs that it was sent on.
        block_size: `[slots, M]` its bits.
        transmission: `[slots, M]` 1 for a new block, 2 or more for a retransmission, 0 for none.
        decoded: `[slots, M]` whether the user has the block after this transmission.
        sinr_db: `[slots, M]` the true SINR of this transmission, or NaN for none. It is that of a
            flat channel with the mean Shannon rate of the block's PRBs.
        queue: `[slots, M]` the bits that were undelivered when the slot began. Without traffic
            every buffer is full, and this is all 1.
        served: `[slots, M]` the bits that were delivered.
        status: `[slots]` a `Status` code, which is not 0 where the slot failed.
    """

    mcs: Array
    prbs: Array
    block_size: Array
    transmission: Array
    decoded: Array
    sinr_db: Array
    queue: Array
    served: Array
    status: Array
