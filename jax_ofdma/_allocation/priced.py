"""Allocation at a given price of power λ, for a budget that binds only on average."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._channel.csi import CSI
from . import driver
from .continuous.allocate import describe_solution
from .continuous.pairs import BITS_PER_NAT, Pairs, Solution
from .discrete.goodput.options import Options
from .discrete.goodput.refine import evaluate
from .discrete.knapsack import Knapsack, describe_choice
from .discrete.objective import Levels, check_rates, resolve_levels
from .discrete.table import RateTable, cast
from .problem import Inputs, Problem, gather_inputs, normalise, summarise
from .result import Allocation, DiscreteAllocation
from .status import Status, first_fault, is_positive

_MOST_COST = 1e6  # of an option's power, over the largest weight; no rate is worth this much


def knapsack_at_unit_price(problem: Problem, levels: Levels, objective: str) -> Knapsack:
    """The options of a problem whose unit of power costs 1."""
    if objective == "goodput":
        return Options.of(problem, levels).knapsack(jnp.zeros_like(problem.budget))
    return Knapsack.of(problem, levels.table, objective, _MOST_COST)


@dataclasses.dataclass(frozen=True)
class _PricedSolver:
    """A `driver.Solver` whose inputs hold λ in place of the budget."""

    objective: str | None

    def working_pairs(self, pairs: int, settings: Any) -> int:
        return pairs

    def solve(self, inputs: Inputs, levels: Levels | None) -> tuple[Allocation, None]:
        multiplier = inputs.budget
        valid = is_positive(multiplier)
        status = first_fault({Status.BAD_MULTIPLIER: ~valid})
        if levels is not None:
            levels = cast(levels, multiplier.dtype)
            status = jnp.maximum(status, levels.status)  # the higher code is reported
        # Measure power in the unit that makes its price 1.
        weight_unit = normalise(inputs._replace(budget=jnp.zeros_like(multiplier))).weight_unit
        problem = normalise(
            inputs._replace(budget=jnp.where(valid, weight_unit / multiplier, 0)), status
        )
        price, steps = jnp.ones_like(multiplier), jnp.zeros((), jnp.int32)
        kind: Any = Allocation
        if levels is None or self.objective is None:
            pairs = Pairs.of(problem)
            water_level = pairs.peak * BITS_PER_NAT - 1
            user, _ = pairs.best_users(water_level)
            _, rate, power = pairs.assigned(user).offer(water_level)
            fields = describe_solution(
                problem, Solution(user, power, rate, water_level, price, steps, pairs.peak)
            )
        else:
            knapsack = knapsack_at_unit_price(problem, levels, self.objective)
            choice = knapsack.take(knapsack.best_rows(price))
            if self.objective == "goodput":
                choice = evaluate(problem, levels, choice.row, choice.power)
            kind, fields = DiscreteAllocation, describe_choice(problem, levels.table, choice)
        # Whatever power it spends, the allocation is optimal for that budget.
        fields |= summarise(problem, fields["user_rate"], 0 * price, price, steps)
        return kind(**fields), None

    def linearise(
        self, inputs: Inputs, settings: Any, result: Any, notes: None
    ) -> dict[str, Array]:
        raise ValueError(
            "allocate_at_price has no gradient: use a soft allocator, or stop_gradient"
        )


def allocate_at_price(
    csi: CSI,
    multiplier: Any,
    weights: Any = None,
    *,
    rates: str = "continuous",
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
) -> Allocation:
    """Allocate at a given price of power, with no budget and so with no search.

    Each subcarrier is solved alone (equations 19 and 39 to 42). There is no gradient. ::

        maximise  weight · rate − multiplier · power

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        multiplier: `[...]` the price λ > 0, in weighted bit/s/Hz per unit of power.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        rates: "continuous" or "discrete".
        table, objective, packet_bits: for discrete rates, as in `allocate_discrete`.

    Returns:
        An `Allocation`, or for discrete rates a `DiscreteAllocation`.
    """
    check_rates(rates, table, objective)
    inputs = gather_inputs(csi, multiplier, weights, "multiplier")
    if rates == "discrete":
        return driver.run(
            _PricedSolver(objective), inputs, resolve_levels(table, objective, packet_bits)
        )
    return driver.run(_PricedSolver(None), inputs)
