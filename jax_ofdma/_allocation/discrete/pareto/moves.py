"""The changes to the dual solution that are worth trying, and what they can still add."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..knapsack import Choice, Knapsack

MAX_STAGES = 256  # subcarriers freed; the bound covers the rest


class Start(NamedTuple):
    """The dual solution, with λ, the power that it leaves, and the least change that counts."""

    choice: Choice
    price: Array
    slack: Array
    tolerance: Array


class Moves(NamedTuple):
    """Changes from the dual solution `[stages, rows]`, a stage being one subcarrier."""

    power: Array
    value: Array
    cost: Array  # the reduced cost; infinite for a move that cannot help
    start: Array  # [stages] the dual solution's row
    # From each stage on, the least cost of a move, of a unit of power spent, and of one saved.
    outlook: Array  # [stages + 1, 3]
    slack: Array
    price: Array
    tolerance: Array

    def is_covered(self, stage: Array, row: Array) -> Array:
        """`[rows]`: the moves with no less power and no more value than that to `row`.

        They cost no less than it, and need not be tried after it.
        """
        power, value = self.power[stage], self.value[stage]
        return ~((power < power[row]) | (value > value[row]))

    def could_beat(self, cost: Array, known: Array) -> Array:
        """Whether an allocation with a move of this `cost` could add more than `known`."""
        return self.price * self.slack - cost > known + self.tolerance

    def reach(self, power: Array, value: Array, stage: Array | int) -> Array:
        """The most that states can be worth after one or more moves from `stage` on."""
        cost, spend, save = self.outlook[stage]
        left = self.slack - power
        # Power left unused is lost at λ, so spending it never needs to cost more.
        penalty = jnp.where(left >= 0, left * jnp.minimum(spend, self.price), -left * save)
        worth = value + self.price * left - jnp.maximum(penalty, cost)
        return jnp.where(power < jnp.inf, worth, -jnp.inf)


def list_moves(knapsack: Knapsack, start: Start, known: Array) -> tuple[Moves, Array]:
    """The moves that could improve `start` by more than `known`, and each stage's subcarrier."""
    base, price, slack, tolerance = start
    power, value = knapsack.changes_from(base)
    cost = jnp.maximum(price * power - value, 0)
    cost = jnp.where(((value > 0) | (power < 0)) & (price * slack - cost > known), cost, jnp.inf)
    units = jnp.stack([jnp.ones_like(power), power, -power], -1)
    least = jnp.where(units > 0, cost[..., None] / units, jnp.inf).min(0)
    stages = min(len(least), MAX_STAGES)
    order = lax.top_k(-least[:, 0], stages)[1]
    is_ahead = jnp.arange(stages)[:, None, None] >= jnp.arange(stages + 1)[None, :, None]
    outlook = jnp.where(is_ahead, least[order][:, None], jnp.inf).min(0)
    if stages < len(least):
        outlook = jnp.minimum(outlook, least.at[order].set(jnp.inf).min(0)[None])
    power, value, cost, row = (x[..., order].T for x in (power, value, cost, base.row))
    return Moves(power, value, cost, row, outlook, slack, price, tolerance), order


class Path(NamedTuple):
    """The way back from the best state to the first stage."""

    stage: Array
    origin: Array  # the state's parent, and the row that it took
    rows: Array  # [stages] those found so far
