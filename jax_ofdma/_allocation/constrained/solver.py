"""The constrained allocators' results, and their derivatives from the optimality conditions."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._xla.reductions import pick, ratio, total
from ..discrete.knapsack import owner_and_level
from ..discrete.objective import Levels
from ..discrete.table import cast
from ..problem import per_user
from ..result import ConstrainedAllocation, ConstrainedDiscreteAllocation
from ..status import Status
from .arguments import Arguments, Task, without_units
from .attempts import Found, Outcome, best_allocation, value_of
from .fill import Assignment
from .goal import least_quotient
from .offers import (
    MOST_POWER,
    ContinuousRates,
    DiscreteRates,
    Rates,
    goodput_surplus,
    summed_surplus,
    surplus_of,
)


def _discrete_cap(task: Task) -> Array:
    """`[M, K]`; an option that needs more than a whole budget cannot be sent either."""
    most = jnp.full_like(task.problem.gain, 1 if task.goal.budgets else MOST_POWER)
    return most if task.cap is None else jnp.minimum(task.cap, most)


def _objective_unit(task: Task) -> Array:
    """The caller's objective over `value_of`."""
    problem, power_unit = task.problem, task.power_unit[0]
    if not task.goal.budgets:
        return -power_unit
    if task.circuit_power is not None:
        return ratio(problem.weight_unit, jnp.where(power_unit > 0, power_unit, 1))
    of_ratios = total(problem.weights * task.goal.ratios)
    return problem.weight_unit * jnp.where(task.goal.has_ratios, of_ratios, 1)


def _figures(task: Task, user: Array, rate: Array, power: Array) -> dict[str, Array]:
    """The fields that have derivatives, with their units."""
    user_rate = per_user(rate, user, len(task.power_unit))
    return {
        "power": power * pick(task.power_unit[:, None], jnp.maximum(user, 0)),
        "rate": rate,
        "user_rate": user_rate,
        "objective": value_of(task, user_rate, total(power)) * _objective_unit(task),
    }


def _multipliers(task: Task, found: Found, objective: Array) -> tuple[Array, Array]:
    """The objective's slopes by the budgets `[M or 1]`, and what a bit more costs it `[M]`."""
    goal, (weights, prices) = task.goal, found.dual
    unit = jnp.where(goal.has_ratios, objective, jnp.abs(_objective_unit(task)))
    if task.circuit_power is not None:
        unit /= task.circuit_power + total(found.outcome.power)
        prices = jnp.maximum(prices - found.outcome.value, 0)
    budgets = task.power_unit[: len(prices)]
    of_power = prices * unit / jnp.where(budgets > 0, budgets, jnp.inf)
    return of_power if goal.budgets else jnp.ones_like(prices), (weights - goal.weights) * unit


def _reachable(task: Task, user_rate: Array) -> Array:
    """The share of the minimum rates; 0 if a user who has a ratio gets no rate."""
    is_left_out = (task.goal.ratios > 0) & (user_rate == 0)
    share = jnp.minimum(least_quotient(user_rate, task.goal.min_rates), 1)
    return jnp.where(is_left_out.any(), 0, share)


@dataclasses.dataclass(frozen=True)
class ConstrainedSolver:
    """A `driver.Solver` of `Arguments`. Its rates are continuous if it has no `objective`."""

    objective: str | None
    has_budget: bool = True

    def working_pairs(self, pairs: int, levels: Levels | None) -> int:
        options = 1 if levels is None else len(levels.table.bits)
        return 8 * pairs * options * (8 if self.objective == "goodput" else 1)

    def _prepare(self, given: Arguments, levels: Levels | None) -> tuple[Task, Any]:
        levels = cast(levels, given.cnr.dtype)
        return without_units(given, self.has_budget, 0 if levels is None else levels.status), levels

    def solve(self, given: Arguments, levels: Levels | None) -> tuple[Any, Outcome]:
        task, levels = self._prepare(given, levels)
        pairs, users = task.problem[:2], len(task.power_unit)
        if levels is None or self.objective is None:
            rates: Rates = ContinuousRates.of(*pairs, task.cap)
            found = best_allocation(task, rates)
        else:
            rates = DiscreteRates.of(levels, self.objective, *pairs, _discrete_cap(task))
            found = best_allocation(task, rates)
            if self.objective == "goodput":
                found = _with_free_powers(task, levels, rates, found)

        outcome = found.outcome
        user, option = owner_and_level(jnp.where(outcome.power > 0, outcome.row, 0), users)
        fields = _figures(task, user, outcome.rate, outcome.power)
        objective, reachable = fields["objective"], _reachable(task, fields["user_rate"])
        is_reached = (outcome.reached == 1) & (reachable > 0)
        status = task.problem.status
        status = jnp.where((status == 0) & ~is_reached, Status.UNREACHABLE.value, status)
        bound = jnp.maximum(found.bound, outcome.value) * _objective_unit(task)
        multiplier, rate_multiplier = _multipliers(task, found, objective)
        is_idle = (objective == 0) & ~(rates.is_usable.any(1) & (task.goal.weights > 0)).any()
        certificate = {
            "objective": objective,
            "bound": jnp.where(is_idle, 0, bound),
            "gap": jnp.where(is_idle | (bound == objective), 0, jnp.abs(bound / objective - 1)),
            "multiplier": multiplier[0] if given.budgets is None else multiplier,
            "rate_multiplier": rate_multiplier,
        }
        fields |= {name: jnp.where(status == 0, x, jnp.nan) for name, x in certificate.items()}
        reachable = jnp.where(
            task.problem.status == 0, jnp.where(is_reached, 1, reachable), jnp.nan
        )
        fields |= {
            "user": user,
            "iterations": found.steps,
            "status": status,
            "reachable": reachable,
        }
        if levels is None:
            return ConstrainedAllocation(**fields), outcome
        level = jnp.where(user >= 0, (option - 1) % len(levels.table.bits) + 1, 0)
        bits = jnp.pad(levels.table.bits, (1, 0))[level]
        return ConstrainedDiscreteAllocation(**fields, level=level, bits=bits), outcome

    def linearise(
        self, given: Arguments, levels: Levels | None, result: Any, outcome: Outcome
    ) -> dict[str, Array]:
        """Hold the owners fixed. Continuous powers keep the constraints, and levels stay."""
        task, levels = self._prepare(given, levels)
        owner, is_used = jnp.maximum(result.user, 0), result.user >= 0
        if levels is None or self.objective is None:
            rate, power = _continuous_near(task, outcome)
        else:
            own = (pick(x, owner)[None] for x in (*task.problem[:2], _discrete_cap(task)))
            option = jnp.maximum(owner_and_level(outcome.row, len(task.power_unit))[1] - 1, 0)
            rates = DiscreteRates.of(levels, self.objective, *own)
            rate, power = (pick(x[:, 0], option) for x in rates)
        fields = _figures(task, result.user, *(jnp.where(is_used, x, 0) for x in (rate, power)))
        return fields | {"bound": fields["objective"]}


def _continuous_near(task: Task, outcome: Outcome) -> tuple[Array, Array]:
    """Rates and powers `[K]` with their derivatives."""
    assert outcome.filling is not None
    user, users = outcome.row - 1, len(task.power_unit)
    rates = ContinuousRates.of(*task.problem[:2], task.cap)
    assignment = Assignment.of(rates, user, task.goal)
    if task.circuit_power is not None:
        # The price is the efficiency, whose derivative does not depend on that of the price.
        at_best = assignment._replace(goal=task.goal._replace(price=outcome.value))
        rate, power, _ = at_best.near(outcome.filling)
        price = value_of(task, per_user(rate, user, users), total(power))
        assignment = assignment._replace(goal=task.goal._replace(price=price))
    return assignment.near(outcome.filling)[:2]


def _with_free_powers(task: Task, levels: Levels, rates: DiscreteRates, found: Found) -> Found:
    """For goodput, raise the bound by the surplus that powers between the options could add."""
    exact = goodput_surplus(levels, *task.problem[:2], _discrete_cap(task), *found.dual)
    more = summed_surplus(exact) - summed_surplus(
        surplus_of(rates.offers(*found.dual), *found.dual)
    )
    more = jnp.maximum(more, 0)
    if task.circuit_power is not None:
        return found._replace(bound=found.bound + more / task.circuit_power)
    bound = jnp.where(task.goal.has_ratios, found.bound * jnp.exp(more), found.bound + more)
    return found._replace(bound=bound)
