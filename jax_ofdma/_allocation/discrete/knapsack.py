"""The discrete problem (equation 37) as a knapsack: one option a subcarrier, and one budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.fusion import materialise
from ..._xla.reductions import best_row, exact_total, largest, pick, total
from ..problem import Problem, per_user
from .table import RateTable, snr_and_rate

CAPACITY = 1 + 5e-7  # what fits exactly must not be lost to rounding; the excess is scaled away


class Choice(NamedTuple):
    """One option on each subcarrier."""

    row: Array  # [K]
    power: Array  # [K]
    value: Array  # [K]

    @property
    def slack(self) -> Array:
        """The power left, negative when over budget."""
        return CAPACITY - exact_total(self.power)


class Knapsack(NamedTuple):
    """Options `[1 + L·M, K]`: row 0 is idle; row 1 + l·M + m is user m at level l + 1."""

    power: Array  # fraction of the budget
    value: Array  # weighted rate

    @classmethod
    def of(
        cls, problem: Problem, table: RateTable, objective: str, limit: float = CAPACITY
    ) -> "Knapsack":
        """Each option's required power and rate; those that need over `limit` are worthless."""
        gain, error_share = problem.gain[None], problem.error_share[None]
        index = jnp.arange(len(table.bits), dtype=jnp.int32)[:, None, None]
        snr, rate = snr_and_rate(table, index, error_share, objective)
        weights = jnp.where(problem.budget > 0, problem.weights, 0)[None, :, None]
        useful = (snr <= gain * limit) & (weights > 0)
        return cls.with_idle(
            jnp.where(useful, snr / gain, 2 * limit),
            jnp.where(useful, weights * rate, 0),
        )

    @classmethod
    def with_idle(cls, power: Array, value: Array) -> "Knapsack":
        """From options `[..., K]`, with the idle row put before them."""
        rows = (x.reshape(-1, x.shape[-1]) for x in (power, value))
        return cls(*materialise([jnp.pad(x, ((1, 0), (0, 0))) for x in rows]))

    def take(self, row: Array) -> Choice:
        """The options that `row` `[K]` names."""
        return Choice(row, pick(self.power, row), pick(self.value, row))

    def changes_from(self, choice: Choice) -> tuple[Array, Array]:
        """The power and value `[rows, K]` that each option has beyond the chosen one."""
        return self.power - choice.power[None], self.value - choice.value[None]

    def best_rows(self, price: Array) -> Array:
        """On each subcarrier, the option with the most w·R̄ − λp (equations 39 to 42)."""
        surplus = self.value - price * self.power
        return best_row(surplus if len(surplus) <= 8 else materialise(surplus))

    def dual(self, price: Array) -> Array:
        """The dual bound (equation 38), which holds at any price."""
        return price * CAPACITY + total(largest(self.value - price * self.power))

    def most_valuable(self) -> Array:
        """The best rows if power were free; among equals, the one that needs least."""
        is_best = (self.value >= largest(self.value)[None]) & (self.value > 0)
        return best_row(jnp.where(is_best, 1 / self.power, 0))


def owner_and_level(row: Array, users: int) -> tuple[Array, Array]:
    """`user` (-1 if idle) and `level` (0 if idle) of each row."""
    level = (row + users - 1) // users
    return jnp.where(row > 0, row - 1 - (level - 1) * users, -1), level


def describe_choice(problem: Problem, table: RateTable, choice: Choice) -> dict[str, Array]:
    """A choice's per-subcarrier and per-user result fields."""
    users = len(problem.weights)
    user, level = owner_and_level(choice.row, users)
    weight = pick(problem.weights[:, None], jnp.maximum(user, 0))
    rate = choice.value / jnp.where(user >= 0, weight, 1)
    bits = pick(jnp.pad(table.bits, (1, 0))[:, None], level)
    # Undo the rounding of weighting and unweighting, so that whole rates stay whole.
    rate = jnp.where(choice.value == weight * bits, bits, rate)
    return {
        "user": user,
        "power": choice.power * problem.budget,
        "rate": rate,
        "user_rate": per_user(rate, user, users),
        "level": level,
        "bits": bits,
    }
