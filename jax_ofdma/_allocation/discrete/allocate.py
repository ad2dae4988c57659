"""The discrete allocator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._channel.csi import CSI
from ..._support.checks import check_count, check_option
from ..._xla.reductions import ratio, total
from .. import driver
from ..constrained.allocate import solve_constrained
from ..constrained.arguments import gather, warn_of_user_budgets
from ..problem import Inputs, gather_inputs, normalise, owned_pairs, per_user, summarise
from ..result import DiscreteAllocation
from .goodput.solver import GoodputSolver
from .knapsack import Knapsack, describe_choice
from .methods import solve_knapsack
from .objective import Levels, resolve_levels
from .table import RateTable, cast, snr_and_rate


@dataclasses.dataclass(frozen=True)
class DiscreteSolver:
    """A `driver.Solver` for discrete rates at a BER target."""

    objective: str
    method: str
    max_states: int = 0

    def working_pairs(self, pairs: int, levels: Levels) -> int:
        return pairs * len(levels.table.bits) // 2 + 256

    def solve(self, inputs: Inputs, levels: Levels) -> tuple[DiscreteAllocation, None]:
        levels = cast(levels, inputs.cnr.dtype)
        table, problem = levels.table, normalise(inputs, levels.status)
        knapsack = Knapsack.of(problem, table, self.objective)
        choice, bound, price, steps = solve_knapsack(knapsack, self.method, self.max_states)
        fields = describe_choice(problem, table, choice)
        fields |= summarise(problem, fields["user_rate"], bound, price, steps)
        return DiscreteAllocation(**fields), None

    def linearise(
        self, inputs: Inputs, levels: Levels, result: DiscreteAllocation, notes: None
    ) -> dict[str, Array]:
        """Hold owners and levels fixed; their powers and rates still follow the channel."""
        problem = owned_pairs(inputs, result.user, result.status)
        active = result.user >= 0
        index = jnp.maximum(result.level - 1, 0)
        snr, rate = snr_and_rate(
            cast(levels.table, inputs.cnr.dtype), index, problem.error_share, self.objective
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
    min_rates: Any = None,
    ratios: Any = None,
    max_power: Any = None,
    *,
    table: RateTable | None = None,
    objective: str = "expected",
    method: str = "fast",
    max_states: int = 2048,
    packet_bits: Any = 100,
) -> DiscreteAllocation:
    """Choose each subcarrier's owner, level and power, for the highest weighted sum of rates.

    Let lₖ be the level of subcarrier k, and wₖ the weight of its owner. The problem is (equation
    37)::

        maximise    Σₖ wₖ · value of level lₖ at the power pₖ
        subject to  Σₖ pₖ ≤ budget

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        table: the levels and the BER target; by default `RateTable.qam()`.
        objective: the value of a level. For "nominal" it is the bits sent. For "expected" it is the
            paper's `average_rate`, which is not what a link carries. Both send a level at its
            `required_power`, and so hold the BER target. For "goodput" it is the bits that arrive
            in packets without an error; each power is chosen freely, and the target is ignored.
        method: "fast", "paper" for the algorithm as published, or "exact", whose `gap` is 0 where
            it has proved the optimum. For the objective "goodput", "exact" tries more alternatives
            but proves nothing.
        max_states: the most partial allocations that "exact" keeps. If it needs more, it returns
            the best allocation that it found, with the gap that is left.
        packet_bits: for "goodput", the length of a packet, which is sent on one subcarrier.
        min_rates, ratios, max_power: as in `allocate_continuous`. Rates are counted as the
            objective values them, and a user may get up to a level more than its ratio.

    Returns:
        A `DiscreteAllocation`, with rates in bit/s/Hz. With `min_rates`, `ratios` or `max_power`,
        it is a `ConstrainedDiscreteAllocation`.

    >>> result = allocate_discrete(CSI([[40.0, 1.0, 90.0], [2.0, 80.0, 3.0]], 0.1), budget=3.0)
    >>> print(result.user, result.bits)
    [0 1 0] [4. 4. 4.]
    """
    levels = resolve_levels(table, objective, packet_bits)
    check_option("method", method, ("fast", "paper", "exact"))
    check_count("max_states", max_states)
    warn_of_user_budgets(csi, budget)
    if not (min_rates is None and ratios is None and max_power is None):
        given = gather(
            csi, budget, weights, min_rates=min_rates, ratios=ratios, max_power=max_power
        )
        return solve_constrained(given, "discrete", table, objective, packet_bits, method=method)
    inputs = gather_inputs(csi, budget, weights)
    if objective == "goodput":
        return driver.run(GoodputSolver(method), inputs, levels)
    solver = DiscreteSolver(objective, method, max_states if method == "exact" else 0)
    return driver.run(solver, inputs, levels)
