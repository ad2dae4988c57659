"""The soft allocators, and their derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI
from ..._xla.reductions import exact_total, total
from .. import driver
from ..discrete.objective import Levels, resolve_levels
from ..discrete.table import RateTable, cast
from ..problem import (
    LEAST_GAIN,
    Inputs,
    Problem,
    as_temperature,
    gather_inputs,
    normalise,
    summarise,
)
from ..result import SoftAllocation
from ..status import Status, first_fault, is_positive
from .options import OptionCurve, continuous_options, discrete_options
from .result import SoftDiscreteAllocation
from .shares import Shares, Smoothing, find_water_level, power_spent, share_out


class _Notes(NamedTuple):
    """What the derivative needs to know of the search."""

    water_level: Array
    binding: Array  # whether the whole budget is spent


@dataclasses.dataclass(frozen=True)
class _SoftSolver:
    """A `driver.Solver`; its settings are the temperature and, for discrete rates, the levels."""

    objective: str | None

    def working_pairs(self, pairs: int, settings: Any) -> int:
        return pairs * 4

    def _set_up(
        self, inputs: Inputs, settings: Any
    ) -> tuple[Problem, OptionCurve, Callable[[Array], Shares]]:
        temperature, levels = settings
        valid = is_positive(temperature)
        status = first_fault({Status.BAD_TEMPERATURE: ~valid})
        if levels is not None:
            levels = cast(levels, inputs.cnr.dtype)
            status = jnp.maximum(status, levels.status)  # the higher code is reported
        problem = normalise(inputs, status)
        # The problem's gains are 0 where they are masked.
        usable = (problem.budget > 0) & (problem.weights[:, None] * problem.gain > LEAST_GAIN)
        smoothing = Smoothing.of(jnp.where(valid, temperature, 1), problem.weights, usable)
        if self.objective is None:
            curve = continuous_options(problem, usable)
        else:
            curve = discrete_options(problem, usable, levels, self.objective)
        # With nobody to serve, a search would only hold up the rest of its batch.
        curve = curve._replace(highest=jnp.where(usable.any(), curve.highest, curve.lowest))
        return problem, curve, lambda x: share_out(curve.at(x), smoothing, levels is not None)

    def _fields(self, problem: Problem, mix: Shares, steps: Array) -> dict[str, Array]:
        rate, power = mix.rate.sum(0), mix.power * problem.budget
        user_rate = total(rate)
        usable = (problem.weights[:, None] * problem.gain > LEAST_GAIN).any() & (problem.budget > 0)
        bound = jnp.where(usable & (user_rate.sum() > 0), mix.dual, 0)
        price = jnp.where(usable, mix.price, 0)
        by_level = (
            {} if self.objective is None else {"level_share": mix.share, "level_power": power}
        )
        return {
            "share": mix.share.sum(0),
            "cell_power": power.sum(0),
            "power": power.sum((0, 1)),
            "rate": rate.sum(0),
            **by_level,
            **summarise(problem, user_rate, bound, price, steps),
        }

    def solve(self, inputs: Inputs, settings: Any) -> tuple[SoftAllocation, _Notes]:
        problem, curve, shares_at = self._set_up(inputs, settings)
        bracket, steps = find_water_level(shares_at, curve)
        # Near zero temperature the power can jump within the bracket, so its ends are blended.
        ends = jax.vmap(shares_at)(jnp.stack([bracket.low, bracket.high]))
        under, over = power_spent(ends)
        blend = jnp.clip(jnp.where(over > under, (1 - under) / (over - under), 0), 0, 1)
        mix = jax.tree.map(lambda x: x[0] + blend * (x[1] - x[0]), ends)
        fit = 1 / jnp.maximum(exact_total(mix.power.sum((0, 1))), 1)
        mix = mix._replace(share=fit * mix.share, rate=fit * mix.rate, power=fit * mix.power)
        fields = self._fields(problem, mix, steps)
        notes = _Notes(bracket.water_level, binding=over > 1 - 1e-4)
        if self.objective is None:
            return SoftAllocation(**fields), notes
        _, levels = settings
        bits = levels.table.bits.astype(inputs.cnr.dtype)
        return SoftDiscreteAllocation(**fields, level_bits=bits), notes

    def linearise(
        self, inputs: Inputs, settings: Any, result: SoftAllocation, notes: _Notes
    ) -> dict[str, Array]:
        """Move the water level so that the budget, if it binds, is still met."""
        water_level, binding = notes
        problem, _, shares_at = self._set_up(inputs, settings)
        mix, change = jax.jvp(shares_at, (water_level,), (water_level,))
        change = lax.stop_gradient(change)
        spent, slope = power_spent(mix), power_spent(change)
        rise = (lax.stop_gradient(spent) - spent) / jnp.where(binding & (slope > 0), slope, jnp.inf)
        mix = jax.tree.map(lambda x, dx: x + rise * dx, mix, change)
        fields = self._fields(problem, mix, result.iterations)
        return {name: x for name, x in fields.items() if name not in ("iterations", "status")}


def _run(
    objective: str | None,
    csi: CSI,
    budget: Any,
    weights: Any,
    temperature: Any,
    levels: Levels | None,
) -> Any:
    inputs = gather_inputs(csi, budget, weights)
    temperature = as_temperature(temperature, inputs.cnr.dtype)
    return driver.run(_SoftSolver(objective), inputs, (temperature, levels))


def soft_allocate_continuous(
    csi: CSI, budget: Any, weights: Any = None, *, temperature: Any
) -> SoftAllocation:
    """Solve the problem of `allocate_continuous` with users sharing each subcarrier in time.

    The gradients of the result see users trade subcarriers. A user's share grows with its surplus
    s, which is its weighted rate less the cost of its power. At the temperature T::

        share ∝ s^(1 + 1/T) · exp(s/τ),   where τ = T · Σw²/Σw

    The objective is at most τK ln M below the tightest dual bound.

    Args:
        csi, budget, weights: as in `allocate_continuous`.
        temperature: T, one positive number in bit/s/Hz. From 0.05 to 0.5 is a good start.

    Returns:
        A `SoftAllocation`.
    """
    return _run(None, csi, budget, weights, temperature, None)


def soft_allocate_discrete(
    csi: CSI,
    budget: Any,
    weights: Any = None,
    *,
    temperature: Any,
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
) -> SoftDiscreteAllocation:
    """Solve the problem of `allocate_discrete` with users and levels sharing each subcarrier.

    A subcarrier may also be idle for part of the time. The objective is at most τK ln(1 + ML) below
    the tightest dual bound, with τ as in `soft_allocate_continuous`.

    Args:
        csi, budget, weights, table, objective, packet_bits: as in `allocate_discrete`.
        temperature: as in `soft_allocate_continuous`.

    Returns:
        A `SoftDiscreteAllocation`.
    """
    levels = resolve_levels(table, objective, packet_bits)
    return _run(objective, csi, budget, weights, temperature, levels)
