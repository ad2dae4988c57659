"""Spend exactly the budget on an assignment, and improve one that leaves a duality gap."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla.loops import choose, repeat_while
from ..._xla.reductions import exact_total, total
from ..problem import ownership
from .pairs import Pairs, Response, Solution

_MAX_STEPS = 30


class Filling(NamedTuple):
    """An assignment's response at one water level."""

    user: Array  # [K]
    water_level: Array
    surplus: Array  # [K]
    power: Array  # [K]
    unspent: Array  # 0 if nobody can take any power
    following: Array  # Newton's next water level

    @classmethod
    def of(cls, water_level: Array, user: Array, response: Response) -> "Filling":
        """From the `[K]` response of `user` at `water_level`."""
        slope = total(response.slope)
        unspent = jnp.where(slope > 0, 1 - total(response.power), 0)
        following = jnp.maximum(
            water_level + unspent / jnp.where(slope > 0, slope, 1), water_level / 16
        )
        return cls(user, water_level, response.surplus, response.power, unspent, following)

    @classmethod
    def blank(cls, user: Array, water_level: Array) -> "Filling":
        """The state before a first look at `water_level`."""
        nothing = jnp.zeros(user.shape, water_level.dtype)
        return cls(user, water_level, nothing, nothing, jnp.ones_like(water_level), water_level)

    def value(self, pairs: Pairs) -> Array:
        """The assignment's Lagrangian: its objective, once balanced."""
        return total(self.surplus) + pairs.price(self.water_level) * jnp.sign(total(self.power))


def is_balanced(filling: Filling) -> Array:
    """Whether the power left over may be scaled away, which costs its square."""
    # Finite differences in float64 would see float32's slack.
    return jnp.abs(filling.unspent) <= (1e-3 if filling.water_level.dtype == jnp.float32 else 1e-11)


def fill(pairs: Pairs, user: Array, water_level: Array) -> Filling:
    """Balance a fixed assignment, by Newton's method from `water_level`."""
    own = pairs.assigned(user)
    return repeat_while(
        lambda filling: ~is_balanced(filling),
        lambda filling: Filling.of(filling.following, user, own.respond(filling.following)),
        Filling.blank(user, water_level),
        _MAX_STEPS,
    )[0]


def spend_exactly(own: Pairs, filling: Filling, bound: Array, steps: Array) -> Solution:
    """Scale a balanced filling's powers to the budget; its rates follow at the price of power."""
    power = filling.power / jnp.maximum(exact_total(filling.power), 0.5)
    value = filling.surplus + own.price(filling.water_level) * power
    rate = value / jnp.where(own.weight > 0, own.weight, 1)
    return Solution(filling.user, power, rate, filling.following, bound, steps, own.peak)


def reassign(pairs: Pairs, filling: Filling) -> Filling:
    """Try every combination of the few cheapest changes of owner, and keep the best."""
    users, subcarriers = pairs.gain.shape
    count = min(6 if subcarriers <= 8 else 4, (users - 1) * subcarriers)
    # Among idle pairs, the one nearest its cut-off comes first: the water may rise to it.
    lag = jnp.minimum(pairs.headroom(filling.water_level), 0) * filling.surplus.sum() * 1e-3
    merit = pairs.respond(filling.water_level).surplus + lag
    base = jnp.where(filling.power > 0, filling.user, merit.argmax(0).astype(jnp.int32))
    is_held = ownership(base, users)
    _, moves = lax.top_k(jnp.where(is_held, -jnp.inf, merit - merit.max(0)[None]).ravel(), count)
    taker, subcarrier = jnp.divmod(moves, subcarriers)

    def attempt(made: Array) -> tuple[Filling, Array]:
        user = base.at[jnp.where(made, subcarrier, subcarriers)].set(taker, mode="drop")
        trial = fill(pairs, user, filling.water_level)
        return trial, jnp.where(is_balanced(trial), trial.value(pairs), 0)

    combinations = np.array(list(itertools.product([False, True], repeat=count)), bool)
    trials, values = jax.vmap(attempt)(jnp.asarray(combinations))
    best = values.argmax()
    better = values[best] > filling.value(pairs) * (1 + 1e-6)
    return choose(better, jax.tree.map(lambda leaf: leaf[best], trials), filling)
