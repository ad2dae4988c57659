"""What a search for groups sees, and how it offers groups to users.

A group of PRBs is cut into stretches of a few PRBs, and one probe stands for each. An axis of P
probes counts stretches, then groups, then cells; an axis of G groups counts only the last two.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla.reductions import best_row
from .beams import Channels
from .vectors import TINY, add_up


class Probes(NamedTuple):
    """The users' channels and demands."""

    channels: Channels
    prbs: Array  # [M, P] the usable PRBs that each probe stands for
    gap: Array  # [M, P] a PRB carries log₂(1 + SINR/gap) bits per symbol
    weights: Array  # [M, G] at most 1
    room: Array | None  # [M, cells] each user's waiting bits, over the symbols of a PRB
    needed: Array | None  # [M, cells] the groups of each user's retransmission, or 0
    least_snr: float  # under this SINR/gap, no MCS works and the rate falls to 0
    top_snr: float  # above this SINR/gap, the highest MCS limits the rate

    @property
    def rounds(self) -> int:
        """The most users that a group is offered to.

        At most A join, and few are refused: with 80 users, 8 antennas and HARQ, 16 were enough.
        """
        users, antennas, _ = self.channels.mean.real.shape
        return min(users, 2 * antennas + 4)

    def by_group(self, values: Any) -> Array:
        """Sum `[M, P]` over each group's usable PRBs, into `[M, G]`."""
        users, groups = self.weights.shape
        return add_up((self.prbs * values).reshape(users, -1, groups), 1)

    def by_probe(self, values: Array) -> Array:
        """Repeat `[..., G]`, or `[..., cells]`, into `[..., P]`."""
        return jnp.tile(values, self.prbs.shape[1] // values.shape[-1])

    def for_groups(self, values: Array) -> Array:
        """Repeat `[..., cells]` into `[..., G]`."""
        return jnp.tile(values, self.weights.shape[1] // values.shape[-1])

    def rate(self, sinr: Array) -> Array:
        """`[M, G]` bits per symbol at `sinr` `[M, P]`, summed over PRBs."""
        snr = jnp.minimum(sinr / self.gap, self.top_snr)
        return self.by_group(jnp.log2(1 + snr) * snr**2 / (snr**2 + self.least_snr**2 + TINY))

    def offer(self, worth: Array, harm: Array, held: Array, carried: Array) -> Array:
        """Offer each group to the user whose `worth` `[M, G]` most exceeds its `harm`.

        The users who still lack groups that they need choose first. `held` and `carried` are the
        members' weights and rates so far.

        Returns:
            `[M, G]` the part of the group that this user has bits for; 0 for other users.
        """
        if self.needed is None:
            return self._to_the_best(worth, harm, carried)
        shape = (len(worth), -1, self.needed.shape[1])
        lacking = self.needed - jnp.sign(held).reshape(shape).sum(1)
        taken = _choose_in_turn(_gain(worth, harm).reshape(shape), lacking).reshape(worth.shape)
        is_free = (add_up(taken, 0) == 0)[None] & self.is_new
        return taken + self._to_the_best(jnp.where(is_free, worth, 0), harm, carried)

    @property
    def is_new(self) -> Array:
        """`[M, G]` True for the users who need no set number of groups."""
        return self.weights >= 0 if self.needed is None else self.for_groups(self.needed) == 0

    def _to_the_best(self, worth: Array, harm: Array, carried: Array) -> Array:
        users = jnp.arange(len(worth), dtype=jnp.int32)[:, None]

        def part(useful: Array, worth: Array, harm: Array) -> Array:
            return jnp.where(
                users == best_row(_gain(useful, harm))[None], useful / (worth + TINY), 0
            )

        if self.room is None:
            return part(worth, worth, harm)

        def in_turn(left: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
            weights, worth, harm = group
            taken = part(jnp.clip(weights * left, 0, worth), worth, harm)
            return left - taken * worth / (weights + TINY), taken

        shape = (len(worth), -1, self.room.shape[1])
        groups = tuple(x.reshape(shape).swapaxes(0, 1) for x in (self.weights, worth, harm))
        taken = lax.scan(in_turn, self.room - carried.reshape(shape).sum(1), groups)[1]
        return taken.swapaxes(0, 1).reshape(worth.shape)


def _gain(worth: Array, harm: Array) -> Array:
    """`worth` `[M, G]` less `harm`, raised so that it is above 0 just where `worth` is."""
    return jnp.where(worth > 0, worth + (add_up(harm, 0)[None] - harm), 0)


def _choose_in_turn(gain: Array, counts: Array) -> Array:
    """1 where each user takes its `counts` `[M, cells]` best free groups; `[M, groups, cells]`."""
    is_earlier = np.tri(gain.shape[1], k=-1, dtype=bool).T[..., None]

    def take(is_free: Array, user: tuple[Array, Array]) -> tuple[Array, Array]:
        own = jnp.where(is_free, user[0], 0)
        is_better = jnp.where(is_earlier, own[:, None] >= own[None], own[:, None] > own[None])
        is_taken = (own > 0) & (add_up(is_better.astype(own.dtype), 0) < user[1][None])
        return is_free & ~is_taken, is_taken.astype(own.dtype)

    return lax.scan(take, gain[0] >= 0, (gain, counts))[1]
