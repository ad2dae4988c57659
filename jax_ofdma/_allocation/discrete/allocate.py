"""The discrete allocator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._channel.csi import CSI
from ..._numerics.reductions import exact_total, largest, pick, ratio, total
from ..._support.checks import check_count, check_option
from .. import driver
from ..problem import Inputs, Problem, gather_inputs, normalise, owned_cells, per_user, summarise
from ..result import DiscreteAllocation, Status
from . import dual, exchange, pareto
from .knapsack import Choice, Knapsack, owner_and_level
from .table import RateTable, cast, is_sound, resolve, snr_and_rate

OBJECTIVES = ("expected", "nominal")


def table_status(table: RateTable) -> Array:
    """The status that a table built from traced values gives its problems."""
    return jnp.where(is_sound(table), 0, Status.BAD_TABLE.value).astype(jnp.int32)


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


@dataclasses.dataclass(frozen=True)
class DiscreteSolver:
    """A `driver.Solver` for (37); its settings are the rate table."""

    objective: str
    method: str
    max_states: int = 0

    def working_cells(self, cells: int, table: RateTable) -> int:
        return cells * len(table.bits) // 2 + 256

    def solve(self, inputs: Inputs, table: RateTable) -> tuple[DiscreteAllocation, None]:
        table = cast(table, inputs.cnr.dtype)
        problem = normalise(inputs, table_status(table))
        knapsack = Knapsack.of(problem, table, self.objective)
        relaxation = (dual.golden_search if self.method == "paper" else dual.cutting_planes)(
            knapsack
        )
        price = relaxation.price
        bound = knapsack.dual(price)
        choice = dual.share_ties(knapsack, relaxation)
        if self.method != "paper":
            choice = exchange.spend_leftover(knapsack, choice, price)
        if self.method == "exact":
            choice, doubt = pareto.prove(knapsack, choice, price, self.max_states)
            bound = jnp.where(doubt > 0, total(choice.value) + doubt, 0)

        choice = choice._replace(power=choice.power / jnp.maximum(exact_total(choice.power), 1))
        fields = describe_choice(problem, table, choice)
        usable = total(largest(knapsack.value)) > 0
        bound, price = (jnp.where(usable, x, 0) for x in (bound, price))
        fields |= summarise(problem, fields["user_rate"], bound, price, relaxation.steps)
        return DiscreteAllocation(**fields), None

    def linearise(
        self, inputs: Inputs, table: RateTable, result: DiscreteAllocation, notes: None
    ) -> dict[str, Array]:
        """Hold owners and levels fixed; (33) and (34) still follow the channel."""
        problem = owned_cells(inputs, result.user, result.status)
        active = result.user >= 0
        index = jnp.maximum(result.level - 1, 0)
        snr, rate = snr_and_rate(
            cast(table, inputs.cnr.dtype), index, problem.spread, self.objective
        )
        power = jnp.where(active, ratio(snr, jnp.where(active, problem.gain, 1)), 0)
        rate = jnp.where(active, rate, 0)
        user_rate = per_user(rate, result.user, len(problem.weights))
        objective = total(problem.weights * user_rate) * problem.weight_unit
        return {
            "power": power * problem.budget,
            "rate": rate,
            "user_rate": user_rate,
            "objective": objective,
            "bound": objective,
        }


def allocate_discrete(
    csi: CSI,
    budget: Any,
    weights: Any = None,
    *,
    table: RateTable | None = None,
    objective: str = "expected",
    method: str = "fast",
    max_states: int = 2048,
) -> DiscreteAllocation:
    """Maximise the weighted sum rate under a budget and an average BER per subcarrier, (37).

    Args:
        csi: `[..., M, K]` channel knowledge.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]`, not negative and not normalised; by default 1/M.
        table: the levels and the BER target; by default `RateTable.qam()`.
        objective: "expected" is the paper's (34), which also credits levels that were not sent;
            "nominal" is the bits transmitted.
        method: "fast"; "paper" for the algorithm as published; or "exact", whose `gap` is 0
            where it has proved the optimum.
        max_states: the most partial allocations that "exact" keeps. If more are needed, it
            returns the best that it found, with the gap that is left.

    >>> result = allocate_discrete(CSI([[40.0, 1.0, 90.0], [2.0, 80.0, 3.0]], 0.1), budget=3.0)
    >>> print(result.user, result.bits)
    [0 1 0] [4. 4. 4.]
    """
    check_option("objective", objective, OBJECTIVES)
    check_option("method", method, ("fast", "paper", "exact"))
    check_count("max_states", max_states)
    solver = DiscreteSolver(objective, method, max_states if method == "exact" else 0)
    return driver.run(solver, gather_inputs(csi, budget, weights), resolve(table))
