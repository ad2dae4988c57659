"""Hybrid ARQ: the blocks that are on their way or wait to be sent again, and their decoding."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._coding import combining, decoding
from ..._coding.link import CodedLink, tables_of
from ..._support.checks import check_option
from ..ranges import check_count_field

_AVERAGED_RETRANSMISSIONS = 50


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HARQ:
    """Hybrid ARQ: a lost block is sent again, and the receiver combines what it has heard.

    A retransmission goes before all new blocks, and keeps its size and its MCS. The bits of a block
    that is given up return to the queue.

    Attributes:
        transmissions: the most that a block gets, from 1 to 8. With 1 there is no combining.
        combining: "incremental" or "chase", as in `CodedLink.combined_bler`.
        processes: the most blocks of a user that may be unacknowledged at a time.
    """

    transmissions: int = 4
    combining: str = "incremental"
    processes: int = 16

    def __post_init__(self) -> None:
        check_count_field(self, "transmissions", "HARQ's ")
        check_option("HARQ's combining", self.combining, combining.COMBININGS)
        check_count_field(self, "processes", "HARQ's ")


class Block(NamedTuple):
    """A transport block of each user `[M]`, or of each process and user `[P, M]`."""

    transmissions: Array  # so far; 0 where there is no block
    wait: Array  # the slots until the base station hears of the last transmission
    is_decoded: Array
    mcs: Array
    prbs: Array  # of the first transmission, like the next
    groups: Array
    chance: Array  # it is lost as long as its BLER is above this, so no transmission undoes another
    received: combining.Received

    def groups_to_repeat(self) -> Array:
        """The groups of PRBs that a retransmission takes; 0 where there is no block."""
        return jnp.where(self.transmissions > 0, self.groups, 0)


class Processes(NamedTuple):
    """The state of HARQ."""

    blocks: Block  # [P, M]
    failure_share: Array  # [M] of recent retransmissions

    @classmethod
    def start(cls, harq: HARQ, count: int, users: int, prbs: int, dtype: Any) -> "Processes":
        """`count` free processes for each user."""
        whole, real = (jnp.zeros((count, users), x) for x in (jnp.int32, dtype))
        received = combining.nothing_received(harq.combining, (count, users), prbs, dtype)
        blocks = Block(whole, whole, whole > 0, whole, whole, whole, real, received)
        return cls(blocks, real[0] + 0.1)

    def known_lost(self) -> Array:
        """`[P, M]` the blocks that wait for a retransmission."""
        return (self.blocks.transmissions > 0) & (self.blocks.wait == 0)

    def turn(self) -> Array:
        """`[P, M]` the process that each user would use now: a lost block's, or else a free one."""
        lost = self.known_lost()
        is_ready = jnp.where(lost.any(0, keepdims=True), lost, self.blocks.transmissions == 0)
        index = jnp.arange(len(lost), dtype=jnp.int32)[:, None]
        return index == jnp.where(is_ready, index, len(lost)).min(0, keepdims=True)

    def block(self, turn: Array) -> Block:
        """The block `[M]` in each user's process."""

        def read(values: Array) -> Array:
            chosen = jnp.where(_along(turn, values), values, jnp.zeros_like(values))
            return chosen.any(0) if values.dtype == bool else chosen.sum(0, dtype=values.dtype)

        return jax.tree.map(read, self.blocks)

    def with_block(self, turn: Array, block: Block) -> "Processes":
        """The state once `block` `[M]` has been sent in the processes `turn` `[P, M]`."""
        blocks = jax.tree.map(
            lambda old, new: jnp.where(_along(turn, old), new[None], old), self.blocks, block
        )
        change = (~block.is_decoded).astype(self.failure_share.dtype) - self.failure_share
        is_repeated = turn.any(0) & (block.transmissions > 1)
        change = jnp.where(is_repeated, change / _AVERAGED_RETRANSMISSIONS, 0)
        return Processes(blocks, self.failure_share + change)

    def one_slot_later(self, harq: HARQ) -> tuple["Processes", Array]:
        """Free the processes that are heard to be done. Also return those `[P, M]` given up."""
        blocks = self.blocks
        is_heard = blocks.wait == 1
        is_given_up = is_heard & ~blocks.is_decoded & (blocks.transmissions >= harq.transmissions)
        is_done = is_given_up | (is_heard & blocks.is_decoded)
        blocks = blocks._replace(
            transmissions=jnp.where(is_done, 0, blocks.transmissions),
            wait=jnp.maximum(blocks.wait - 1, 0),
        )
        return self._replace(blocks=blocks), is_given_up


def _along(turn: Array, values: Array) -> Array:
    return turn.reshape(turn.shape + (1,) * (values.ndim - turn.ndim))


def transmit(harq: HARQ, link: CodedLink, block: Block, sinr: Array, used: Array) -> Block:
    """Send each user's `block` at `sinr` `[M or 1, K]` on the PRBs `used`, and decode it."""
    tables, received = tables_of(link, sinr.dtype), block.received
    if harq.transmissions == 1:
        missing = decoding.mean_shortfall(sinr, used, tables.constants[:, block.mcs])
    else:
        buffer = jnp.where(block.transmissions[:, None] > 0, received.buffer, 0)
        received = combining.receive(
            tables,
            harq.combining,
            received._replace(buffer=buffer),
            mcs=block.mcs,
            first_prbs=block.prbs,
            number=block.transmissions,
            snr=sinr,
            used=used,
        )
        missing = received.shortfall
    bler = decoding.error_rate_at(tables, block.mcs, block.prbs, missing)
    return block._replace(
        transmissions=block.transmissions + 1, is_decoded=block.chance >= bler, received=received
    )
