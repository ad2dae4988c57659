"""What is asked of an allocation, with budgets of 1 and weights of at most 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.reductions import total, total_of_rows


class Goal(NamedTuple):
    """Maximise Σ weights·rate − price·Σ power, or else the factor t of the `ratios`.

    Each user must get the rate max(`min_rates`, t·`ratios`). Either all weights or all ratios are
    0. The last two fields are static.
    """

    weights: Array  # [M], like the next two
    min_rates: Array
    ratios: Array
    price: Array
    budgets: int  # 0, or 1 that all users share, or M for the uplink
    has_needs: bool  # whether minimum rates or ratios were given

    @property
    def has_ratios(self) -> Array:
        """Whether t is what is maximised."""
        return (self.ratios > 0).any()

    @property
    def is_needy(self) -> Array:
        """`[M]` who must get some rate."""
        return (self.min_rates > 0) | (self.ratios > 0)

    @property
    def is_uplink(self) -> bool:
        """Whether users have budgets of their own."""
        return self.budgets > 1

    def by_budget(self, values: Array) -> Array:
        """Sum `[M, ...]` over the users who share a budget, to `[M or 1, ...]`."""
        return values if self.is_uplink else total_of_rows(values)[None]

    def needs(self, factor: Any) -> Array:
        """`[M]` the least rates at t = `factor`."""
        return jnp.maximum(self.min_rates, factor * self.ratios)

    def best_factor(self, weights: Array) -> Array:
        """The t that maximises ln t − Σ `weights`·needs(t); 0 without ratios."""
        # Above its threshold, a user needs t·ratio. The best t makes Σ weight·t·ratio of those 1.
        threshold = jnp.where(self.ratios > 0, self.min_rates / self.ratios, jnp.inf)
        is_below = threshold[None] <= threshold[:, None]
        rising = total(jnp.where(is_below, (weights * self.ratios)[None], 0))
        return jnp.where(self.has_ratios, jnp.maximum(threshold, 1 / rising).min(), 0)

    def factor_of(self, user_rate: Array) -> Array:
        """The t that rates `[M]` reach; 0 without ratios."""
        return jnp.where(self.has_ratios, least_quotient(user_rate, self.ratios), 0)


def least_quotient(rates: Array, asked: Array) -> Array:
    """The least of `rates`/`asked` `[M]` over the users who ask for any; infinite if none does."""
    return jnp.where(asked > 0, rates / jnp.where(asked > 0, asked, 1), jnp.inf).min()
