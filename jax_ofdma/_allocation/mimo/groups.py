"""Choose the users who share each group of PRBs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import repeat_until_done
from .beams import Beams, alone, refine, shares
from .probes import Probes
from .vectors import TINY, add_up

# A group is closed once this many users have failed to improve it. More find slightly better
# groups, for a round of the search each.
_REFUSALS = 2
_REFINING_ROUNDS = 8  # the least number of rounds; fewer are faster, but leave the beams rougher
# The factors on the two terms of a newcomer's harm in `_prospects`. Lower ones try strong users
# first, and higher ones try users who are far from the members.
_TURN_COST, _LEAK_COST = 0.5, 0.7


class Groups(NamedTuple):
    """The groups so far."""

    beams: Beams
    weights: Array  # [M, G] what a member's bit is worth; 0 for other users
    carried: Array  # [M, G] the members' rates


class _Search(NamedTuple):
    groups: Groups
    untried: Array  # [M, G] the users whom each open group has not been offered to
    refusals: Array  # [G]
    round: Array


class Greedy(NamedTuple):
    """Groups that grow greedily, with the beams and powers of weighted MMSE.

    With a `regulariser`, which multiplies the noise, it uses zero-forcing and equal powers.
    """

    layers: Any
    regulariser: Any = None

    def prices(self, probes: Probes, beams: Beams, held: Array) -> tuple[Array, Array | None]:
        """The arguments of `refine`, for members whose bits are worth `held` `[M, G]`."""
        weights = probes.by_probe(held)
        if self.regulariser is not None:
            return shares(jnp.sign(weights)) / probes.by_probe(self.regulariser)[None], None
        # A priority is w·∂rate/∂ln(SINR) at powers that follow the weights. The last factor makes
        # it fall once the highest MCS is reached.
        snr = shares(weights) * beams.gain / beams.interference / probes.gap
        priorities = weights * snr / (1 + snr) / (1 + snr / probes.top_snr)
        return shares(priorities / beams.interference), priorities

    def search(self, probes: Probes) -> Groups:
        """Grow the groups from nothing."""

        def steer(beams: Beams, held: Array) -> Beams:
            return refine(probes.channels, beams, *self.prices(probes, beams, held))

        return grow_groups(probes, self.layers, alone(probes.channels), steer)


def grow_groups(
    probes: Probes, layers: Array, solo: Beams, steer: Callable[[Beams, Array], Beams]
) -> Groups:
    """Each round, every group tries the user who promises most, and keeps it if its rate rose.

    Args:
        probes: the users' channels and demands.
        layers: `[cells]` the most members of a group.
        solo: each user's beam if it were alone.
        steer: from the beams so far and the members' weights `[M, G]`, the members' new beams.
    """
    zeros, most_members = jnp.zeros_like(probes.weights), probes.for_groups(layers)

    # Each round also refines the beams of closed groups, which is worth about 1%. So a cell takes
    # some rounds in any case, and then stops with its own last group, whatever the other cells in
    # its batch do.
    users, antennas, _ = solo.direction.real.shape
    least_rounds = min(users, antennas + _REFUSALS, _REFINING_ROUNDS)

    def is_searching(state: _Search) -> Array:
        """`[cells]`."""
        has_offers = state.untried.reshape(-1, len(layers)).any(0)
        return has_offers | (state.round < least_rounds)

    def grow(state: _Search) -> _Search:
        now, untried, refusals, _ = state
        worth, harm = _prospects(probes, now, solo)
        useful = probes.offer(jnp.where(untried, worth, 0), harm, now.weights, now.carried)
        held = now.weights + probes.weights * useful
        beams = steer(now.beams, held)
        trial = Groups(beams, held, probes.rate(beams.sinr))
        rise = add_up(held * trial.carried - now.weights * now.carried, 0)
        is_better = materialise((rise > 0) & probes.for_groups(is_searching(state)))
        now = jax.tree.map(lambda new, old: _where(is_better, new, old), trial, now)
        refusals += jnp.where(
            is_better, 0, add_up(jnp.where(probes.is_new, jnp.sign(useful), 0), 0)
        )
        is_open = (refusals < _REFUSALS) & (add_up(useful, 0) > 0)
        is_open &= add_up(jnp.sign(now.weights), 0) < most_members
        return _Search(now, untried & (useful == 0) & is_open[None], refusals, state.round + 1)

    first_round = jnp.zeros((), jnp.int32)
    start = _Search(Groups(solo, zeros, zeros), probes.by_group(1) > 0, zeros[0], first_round)
    return repeat_until_done(lambda x: is_searching(x).any(), grow, start, probes.rounds).groups


def _where(by_group: Array, new: Array, old: Array) -> Array:
    condition = jnp.tile(by_group, new.shape[-1] // len(by_group))
    return jnp.where(lax.broadcast(condition, new.shape[:-1]), new, old)


def _prospects(probes: Probes, now: Groups, solo: Beams) -> tuple[Array, Array]:
    """Estimates `[M, G]` of the weighted rate that each user would get, and take from members."""
    beams, held = now.beams, probes.by_probe(now.weights)
    share = probes.weights / (probes.weights + add_up(now.weights, 0)[None] + TINY)
    share = probes.by_probe(share)
    slopes = held * beams.sinr / (probes.gap + beams.sinr)
    slope, price, members = [
        add_up(x, 0)[None] for x in (slopes, slopes / beams.interference, jnp.sign(held))
    ]
    # The harm is the members' weighted slope times the bits of SINR that they lose. `turn` is the
    # gain that they give up to null the newcomer, taken to be what it gives up to null them. `leak`
    # is the power and interference that it costs them.
    turn = jnp.log2(jnp.maximum(solo.gain / (beams.gain + TINY), 1)) / jnp.maximum(members, 1)
    leak = jnp.log2(1 + share / (1 - share + 1e-6) * beams.leak * price / (slope + TINY))
    return (
        probes.weights * probes.rate(share * beams.gain / beams.interference),
        probes.by_group(slope * (_TURN_COST * turn + _LEAK_COST * leak)),
    )
