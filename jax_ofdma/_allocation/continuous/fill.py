"""Spend exactly the budget on an assignment, and improve one that leaves a duality gap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.loops import choose, repeat_while
from ..._numerics.reductions import best_row, total
from .cells import Cells, Response

_MAX_LEVEL_STEPS = 30
_REASSIGN_ABOVE_GAP = 1e-5
_MAX_REASSIGNMENTS = 8


class Filling(NamedTuple):
    """An assignment's response at one level."""

    user: Array  # [K]
    level: Array
    surplus: Array  # [K]
    power: Array  # [K]
    unspent: Array  # 0 if nobody can take any power
    following: Array  # Newton's next level

    @classmethod
    def of(cls, level: Array, user: Array, response: Response) -> "Filling":
        """From the `[K]` response of `user` at `level`."""
        slope = total(response.slope)
        unspent = jnp.where(slope > 0, 1 - total(response.power), 0)
        following = jnp.maximum(level + unspent / jnp.where(slope > 0, slope, 1), level / 16)
        return cls(user, level, response.surplus, response.power, unspent, following)

    @classmethod
    def blank(cls, user: Array, level: Array) -> "Filling":
        """The state before a first look at `level`."""
        nothing = jnp.zeros(user.shape, level.dtype)
        return cls(user, level, nothing, nothing, jnp.ones_like(level), level)

    def value(self, cells: Cells) -> Array:
        """The assignment's Lagrangian: its objective, once balanced."""
        return total(self.surplus) + cells.price(self.level) * jnp.sign(total(self.power))


def is_balanced(filling: Filling) -> Array:
    """Whether the power left over may be scaled away, which costs its square."""
    # Finite differences in float64 would see float32's slack.
    return jnp.abs(filling.unspent) <= (1e-3 if filling.level.dtype == jnp.float32 else 1e-11)


def fill(cells: Cells, user: Array, level: Array) -> Filling:
    """Balance a fixed assignment, by Newton's method from `level`."""
    own = cells.assigned(user)
    return repeat_while(
        lambda filling: ~is_balanced(filling),
        lambda filling: Filling.of(filling.following, user, own.respond(filling.following)),
        Filling.blank(user, level),
        _MAX_LEVEL_STEPS,
    )[0]


def _best_takeover(cells: Cells, current: Filling, tried: Array) -> Array:
    """The flat index of the untried cell that promises most as its subcarrier's owner."""
    options = cells.respond(current.level)
    is_held = jnp.arange(len(tried), dtype=jnp.int32)[:, None] == current.user
    held_slope = jnp.where(is_held, options.slope, 0).sum(0)
    # As in water-filling, moving the level by a fraction r to make room costs W(r − ln(1 + r)).
    slope = jnp.maximum(total(held_slope) + options.slope - held_slope, 1e-30)
    move = jnp.maximum((current.power - options.power) / slope / (1 + current.level), -0.9)
    loss = slope * cells.peak * (move - jnp.log1p(move)) + current.surplus - options.surplus
    promise = 1 / jnp.maximum(1 + loss / current.value(cells), 1e-3)
    return best_row(jnp.where(tried | is_held | (options.power == 0), 0, promise).ravel())


def reassign(cells: Cells, filling: Filling, bound: Array) -> Filling:
    """While `bound` leaves room, try giving one subcarrier to another user."""

    def attempt(state: tuple[Filling, Array]) -> tuple[Filling, Array]:
        current, tried = state
        taker, subcarrier = jnp.divmod(_best_takeover(cells, current, tried), len(current.user))
        trial = fill(cells, current.user.at[subcarrier].set(taker), current.level)
        better = is_balanced(trial) & (trial.value(cells) > current.value(cells) * (1 + 2e-7))
        return choose(better, trial, current), tried.at[taker, subcarrier].set(True) & ~better

    (best, _), _ = repeat_while(
        lambda state: bound > state[0].value(cells) * (1 + _REASSIGN_ABOVE_GAP),
        attempt,
        (filling, jnp.zeros(cells.gain.shape, bool)),
        _MAX_REASSIGNMENTS,
    )
    return best
