"""The arguments of the constrained allocators: checked, and stripped of their units."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI, compact_fields
from ..._support.checks import as_argument, as_numbers
from ..._xla.reductions import ratio
from ..problem import Inputs, Problem, as_weights, is_valid, line_up, normalise, unmasked
from ..status import Status, first_fault, is_positive
from .goal import Goal


class Arguments(NamedTuple):
    """An allocator's `Inputs`, and its constraints. What a problem does not have is None."""

    cnr: Array
    error: Array
    mask: Array | None
    budget: Array  # 1 where there is no common budget
    weights: Array | None
    min_rates: Array | None  # [..., M], like the next two
    ratios: Array | None
    budgets: Array | None
    max_power: Array | None  # [..., K]
    circuit_power: Array | None  # [...]


def warn_of_user_budgets(csi: CSI, budget: Any) -> None:
    """Warn if one problem is given as many budgets as it has users."""
    if type(budget) is float or not isinstance(csi, CSI) or csi.cnr.ndim > 2:
        return
    if len(csi.cnr) > 1 and as_numbers("budget", budget).shape == csi.cnr.shape[:1]:
        warnings.warn(
            f"this solves {len(csi.cnr)} downlink problems, one for each budget. For a budget of "
            "each user, call allocate_uplink. If you meant it, give the CSI a batch axis",
            stacklevel=3,
        )


def _along(name: str, values: Any, dtype: Any, size: int, unit: str) -> Any:
    """One value, or one for each `unit`, as `[..., size]`."""
    if values is None:
        return None
    values = as_argument(name, values, dtype, group_axes=1)
    if values.ndim and values.shape[-1] != size:
        raise ValueError(
            f"{name} must be one number or have shape [..., {size}], one per {unit}, "
            f"not {values.shape}"
        )
    return values if values.ndim else jnp.full(size, values)


def gather(
    csi: CSI,
    budget: Any = 1.0,
    weights: Any = None,
    *,
    max_power: Any = None,
    circuit_power: Any = None,
    **by_user: Any,
) -> Arguments:
    """Check shapes and types, and line up the batch axes. `by_user` are the other `Arguments`."""
    cnr, error, mask = compact_fields(csi)
    dtype, (users, subcarriers) = cnr.dtype, cnr.shape[-2:]
    if weights is not None and by_user.get("ratios") is not None:
        raise ValueError("give either weights or ratios: each says how users share the rate")
    if circuit_power is not None:
        circuit_power = as_argument("circuit_power", circuit_power, dtype)
    return Arguments(
        *line_up(
            csi=(cnr, 2),
            error=(error, 2),
            mask=(mask, 2),
            budget=(as_argument("budget", budget, dtype), 0),
            weights=(as_weights(weights, users, dtype), 1),
            **{
                name: (_along(name, by_user.get(name), dtype, users, "user"), 1)
                for name in ("min_rates", "ratios", "budgets")
            },
            max_power=(_along("max_power", max_power, dtype, subcarriers, "subcarrier"), 1),
            circuit_power=(circuit_power, 0),
        )
    )


class Task(NamedTuple):
    """One problem in units that make its budgets 1."""

    problem: Problem
    goal: Goal
    cap: Array | None  # [M, K] the most power
    circuit_power: Array | None
    power_unit: Array  # [M]


def _status(given: Arguments, otherwise: Any) -> Array:
    def is_bad(values: Array | None, is_good: Any = is_valid) -> Any:
        return values is not None and ~is_good(values).all()

    bad_ratios = is_bad(given.ratios) | is_bad(given.ratios, lambda x: x.max() > 0)
    bad_cap = is_bad(given.max_power, lambda x: x >= 0)
    faults = {
        Status.BAD_BUDGET: is_bad(given.budgets),
        Status.BAD_RATES: is_bad(given.min_rates) | bad_ratios,
        Status.BAD_POWER: bad_cap | is_bad(given.circuit_power, is_positive),
    }
    return first_fault(faults, otherwise)


def _unit_without_budget(inputs: Inputs, min_rates: Array) -> Array:
    """The power that gives the weakest user who needs a rate an SNR of 1."""
    cnr, error, _ = unmasked(inputs)
    best = lax.stop_gradient(cnr + error).max(1)
    weakest = jnp.where((min_rates > 0) & (best > 1e-12 * best.max()), best, best.max()).min()
    return jnp.where(is_positive(weakest), 1 / weakest, 1)


def without_units(given: Arguments, has_budget: bool, status: Any) -> Task:
    """The `Task` of unbatched arguments; `status` is a fault that the caller found."""
    status, zeros = _status(given, status), jnp.zeros(len(given.cnr), given.cnr.dtype)
    min_rates, ratios, budgets = (
        zeros if x is None else jnp.where(status == 0, x, 0)
        for x in (given.min_rates, given.ratios, given.budgets)
    )
    inputs = Inputs(*given[:5])
    if not has_budget:
        inputs = inputs._replace(budget=_unit_without_budget(inputs, min_rates))
    if given.budgets is None:
        problem = normalise(inputs, status)
        unit = problem.budget + zeros
    else:
        top = lax.stop_gradient(jnp.where(budgets.max() > 0, budgets.max(), 1))
        problem, unit = normalise(inputs._replace(budget=top), status), budgets
        problem = problem._replace(gain=problem.gain * (budgets / top)[:, None])
    problem = problem._replace(gain=jnp.where(unit[:, None] > 0, problem.gain, 0))

    safe_unit, is_sound = jnp.where(unit > 0, unit, 1), problem.status == 0
    cap, circuit_power = given.max_power, given.circuit_power
    if cap is not None:
        is_limited = is_sound & (cap[None] < 1e18 * safe_unit[:, None])
        cap = ratio(jnp.where(is_limited, cap[None], 0), safe_unit[:, None])
        cap = jnp.where(is_limited, cap, 1e18)
    if circuit_power is not None:
        circuit_power = ratio(jnp.where(is_sound, circuit_power, 1), safe_unit[0])
    goal = Goal(
        problem.weights if has_budget and given.ratios is None else zeros,
        min_rates,
        ratios / lax.stop_gradient(jnp.where(ratios.max() > 0, ratios.max(), 1)),
        jnp.full((), not has_budget, zeros.dtype),
        len(zeros) if given.budgets is not None else int(has_budget),
        given.min_rates is not None or given.ratios is not None,
    )
    return Task(problem, goal, cap, circuit_power, unit)
