"""The real link, where it differs from what the pilots show."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._coding.link import CodedLink
from ..._support.checks import check_setting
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
    """

    offset_db: Any = 0.0
    interference_db: Any = None
    interference_activity: Any = 0.3
    interference_slots: Any = 10.0
    link: CodedLink | None = None


def start(receiver: Receiver, key: Array, link: CodedLink, users: int) -> Array | None:
    """Check the settings, and draw `[M]` whose neighbour is sending."""
    check_setting("offset_db", receiver.offset_db, users, least=-200, most=200)
    own = receiver.link
    if own is not None and len({jax.tree.structure(x) for x in (own, link)}) > 1:
        raise ValueError(f"a receiver's link may differ from {link} only in gap_db, but is {own}")
    if receiver.interference_db is None:
        return None
    activity = receiver.interference_activity
    check_setting("interference_db", receiver.interference_db, users, least=-200, most=200)
    check_setting("interference_activity", activity, users, least=1e-9, most=1)
    check_setting("interference_slots", receiver.interference_slots, users, least=1)
    return first_bursts(key, users, activity)


def step(
    receiver: Receiver, key: Array, is_on: Array | None, snr: Array, leak: Array | None = None
) -> tuple[Any, Array]:
    """Return whose neighbour is sending now, and the real SINR `[M, K]` where pilots show `snr`.

    `leak` `[M, K]` is what they show of other users' beams, over the noise.
    """
    gain = 10 ** (jnp.asarray(receiver.offset_db, snr.dtype) / 10)
    if is_on is not None:
        is_on = next_bursts(key, is_on, receiver.interference_activity, receiver.interference_slots)
        interference = 10 ** (jnp.asarray(receiver.interference_db, snr.dtype) / 10)
        gain /= 1 + jnp.where(is_on, interference, 0)
    gain = gain.reshape(-1, 1)
    return is_on, snr * gain if leak is None else snr * gain / (1 + leak * gain)
