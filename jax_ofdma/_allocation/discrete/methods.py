"""The three ways to solve a knapsack."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.reductions import exact_total, largest, total
from . import dual, exchange, pareto
from .knapsack import Choice, Knapsack


class Solution(NamedTuple):
    """A feasible choice, an upper bound (0 once the choice is proved optimal), λ and its steps."""

    choice: Choice
    bound: Array
    price: Array
    steps: Array


def solve_knapsack(knapsack: Knapsack, method: str, max_states: int) -> Solution:
    """Solve by "fast", "paper" or "exact"."""
    relaxation = (dual.golden_search if method == "paper" else dual.cutting_planes)(knapsack)
    price = relaxation.price
    bound = knapsack.dual(price)
    choice = dual.share_ties(knapsack.take(relaxation.under), knapsack.take(relaxation.over))
    if method != "paper":
        choice = exchange.spend_leftover(knapsack, choice, price)
    if method == "exact":
        choice, open_gap = pareto.prove(knapsack, choice, price, max_states)
        bound = jnp.where(open_gap > 0, total(choice.value) + open_gap, 0)

    choice = choice._replace(power=choice.power / jnp.maximum(exact_total(choice.power), 1))
    usable = total(largest(knapsack.value)) > 0
    return Solution(
        choice, jnp.where(usable, bound, 0), jnp.where(usable, price, 0), relaxation.steps
    )
