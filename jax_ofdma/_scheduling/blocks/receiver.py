"""The real link, where it differs from what the pilots show."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._coding.link import CodedLink
from .. import ranges
from ..bursts import first_bursts, next_bursts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Receiver:
    """Ways in which the real link differs from the base station's model; a pytree.

    No rule sees these. Each number may also be `[M]`.

    Attributes:
        offset_db: the real SINR over the one that the pilots show.
        interference_db: if given, each user has a neighbouring cell that sends in bursts on all
            PRBs. This is its power over the noise.
        interference_activity, interference_slots: the share of the time that a neighbour sends,
            and the mean length of its bursts.
        link: the real decoder, as a `CodedLink` that differs from the cell's only in `gap_db`.
        missed_grants: if given, the chance that a user misses the grant of a transmission, and so
            hears nothing of it. The base station takes the silence for a NACK.
        lost_acks: if given, the chance that an ACK is lost, and taken for a NACK. A block's bits
            count as served only once an ACK for them has come.
    """

    offset_db: Any = 0.0
    interference_db: Any = None
    interference_activity: Any = 0.3
    interference_slots: Any = 10.0
    link: CodedLink | None = None
    missed_grants: Any = None
    lost_acks: Any = None


def start(receiver: Receiver, key: Array, link: CodedLink, users: int) -> Array | None:
    """Check the settings, and draw `[M]` whose neighbour is sending."""
    ranges.check_per_user_fields(receiver, ranges.RECEIVER, users)
    own = receiver.link
    if own is not None and len({jax.tree.structure(x) for x in (own, link)}) > 1:
        raise ValueError(f"a receiver's link may differ from {link} only in gap_db, but is {own}")
    if receiver.interference_db is None:
        return None
    return first_bursts(key, users, receiver.interference_activity)


class Reception(NamedTuple):
    """What the users really get of one slot."""

    sinr: Array  # [M, K] linear; 0 for a user who missed its grant
    can_ack: Array  # [M] False where the grant was missed or the ACK is lost
    neighbour_is_on: Array | None  # [M] the state for the next slot


def hear(
    receiver: Receiver, key: Array, is_on: Array | None, signal: Array, interference: Array | None
) -> Reception:
    """Apply the real link to what a radio gives: SINR = g·signal/(1 + g·interference).

    g is the offset, over 1 plus the neighbour's power while that `is_on`.
    """
    users, dtype = len(signal), signal.dtype
    burst_key, grant_key, ack_key = (jax.random.fold_in(key, stream) for stream in (2, 3, 4))
    gain = 10 ** (jnp.asarray(receiver.offset_db, dtype) / 10)
    if is_on is not None:
        bursts = receiver.interference_activity, receiver.interference_slots
        is_on = next_bursts(burst_key, is_on, *bursts)
        gain /= 1 + jnp.where(is_on, 10 ** (jnp.asarray(receiver.interference_db, dtype) / 10), 0)
    gain = gain.reshape(-1, 1)
    sinr = signal * gain if interference is None else signal * gain / (1 + interference * gain)

    can_ack = jnp.ones(users, bool)
    if receiver.missed_grants is not None:
        can_ack = ~jax.random.bernoulli(grant_key, receiver.missed_grants, (users,))
        sinr = jnp.where(can_ack[:, None], sinr, 0 * sinr)  # NaN, which marks a gap, must stay
    if receiver.lost_acks is not None:
        can_ack &= ~jax.random.bernoulli(ack_key, receiver.lost_acks, (users,))
    return Reception(sinr, can_ack, is_on)
