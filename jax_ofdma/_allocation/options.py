"""The knapsack solver, open to any table of options."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.checks import as_mask, as_numbers, as_real, check_count, check_option
from .._xla.reductions import largest, pick, total
from . import driver
from .discrete.knapsack import CAPACITY, Knapsack
from .discrete.methods import solve_knapsack
from .problem import certificate, is_valid, line_up
from .result import OptionAllocation
from .status import Status, first_fault


class _Options(NamedTuple):
    power: Array  # [..., N, K]
    value: Array  # [..., N, K]
    mask: Array | None
    budget: Array  # [...]


def _chosen(table: Array, choice: Array) -> Array:
    return jnp.where(choice >= 0, pick(table, jnp.maximum(choice, 0)), 0)


@dataclasses.dataclass(frozen=True)
class _OptionSolver:
    """A `driver.Solver` of `_Options`."""

    method: str
    max_states: int

    def working_pairs(self, entries: int, settings: None) -> int:
        return entries // 2 + 256

    def solve(self, options: _Options, settings: None) -> tuple[OptionAllocation, None]:
        power, value, mask, budget = options
        if mask is not None:
            power, value = jnp.where(mask, power, 0), jnp.where(mask, value, 0)
        is_sound = (power >= 0) & (value < jnp.inf)
        status = first_fault({Status.BAD_BUDGET: ~is_valid(budget), Status.BAD_OPTION: ~is_sound})
        power_unit = jnp.where(budget > 0, budget, 1)
        useful = (power <= budget * CAPACITY) & (value > 0) & (status == 0)
        value = jnp.where(useful, value, 0)
        value_unit = jnp.where(useful.any(), largest(largest(value)), 1)
        knapsack = Knapsack.with_idle(jnp.where(useful, power / power_unit, 2), value / value_unit)

        found, bound, price, steps = solve_knapsack(knapsack, self.method, self.max_states)
        choice = found.row - 1
        figures = certificate(total(found.value), bound, price, value_unit, budget, status)
        return OptionAllocation(
            choice, _chosen(power, choice), _chosen(value, choice), iterations=steps, **figures
        ), None

    def linearise(
        self, options: _Options, settings: None, result: OptionAllocation, notes: None
    ) -> dict[str, Array]:
        """Hold the choice fixed."""
        power, value = (_chosen(table, result.choice) for table in (options.power, options.value))
        return {"power": power, "value": value, "objective": total(value), "bound": total(value)}


def allocate_options(
    power: Any,
    value: Any,
    budget: Any,
    *,
    method: str = "fast",
    max_states: int = 2048,
    mask: Any = None,
) -> OptionAllocation:
    """Take at most one of N options on each subcarrier, for the most value within a budget.

    With nₖ for the option that subcarrier k takes, the problem is::

        maximise    Σₖ value[nₖ, k]
        subject to  Σₖ power[nₖ, k] ≤ budget

    `power`, `value` and `mask` broadcast against each other.

    Args:
        power: `[..., N, K]` what each option costs, in the budget's unit; not negative.
        value: `[..., N, K]` what it is worth, in any unit. An option whose power is infinite, or
            whose value is not positive, is never taken.
        budget: `[...]` total power.
        method, max_states: as in `allocate_discrete`; the method is "fast", "paper" or "exact".
        mask: True where an option may be taken. Whatever the other options hold is ignored.

    Returns:
        An `OptionAllocation`.

    >>> result = allocate_options([[1, 1], [3, 2]], [[2, 2], [5, 3]], budget=4)
    >>> print(result.choice, result.objective)
    [1 0] 7.0
    """
    check_option("method", method, ("fast", "paper", "exact"))
    check_count("max_states", max_states)
    value = as_real("value", value, group_axes=2)
    power = as_real("power", power, value.dtype, group_axes=2)
    try:
        shape = jnp.broadcast_shapes(power.shape, value.shape)
    except ValueError:
        raise ValueError(f"power {power.shape} and value {value.shape} do not broadcast") from None
    if min(power.ndim, value.ndim) < 2 or 0 in shape[-2:]:
        raise ValueError(
            "power and value must have shape [..., options, subcarriers] with at least one of "
            f"each, not {power.shape} and {value.shape}"
        )
    power, value = (jnp.broadcast_to(x, x.shape[:-2] + shape[-2:]) for x in (power, value))
    if mask is not None:
        mask = as_numbers("mask", mask)
        mask = jnp.asarray(as_mask(mask, mask.shape[:-2] + shape[-2:]))
    arguments = line_up(
        power=(power, 2),
        value=(value, 2),
        mask=(mask, 2),
        budget=(as_real("budget", budget, value.dtype), 0),
    )
    return driver.run(
        _OptionSolver(method, max_states if method == "exact" else 0), _Options(*arguments)
    )
