"""The soft allocators, and their derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI
from ..._numerics.reductions import exact_total, ratio, total
from ..._support.checks import as_real, check_positive
from .. import driver
from ..discrete.objective import Levels, resolve_levels
from ..discrete.table import RateTable, cast
from ..problem import LEAST_GAIN, Inputs, Problem, gather_inputs, normalise, summarise
from ..result import SoftAllocation, Status
from .market import Market, Mix, clear, continuous_market, discrete_market, power_spent, share_out


@dataclasses.dataclass(frozen=True)
class _SoftSolver:
    """A `driver.Solver`; its settings are the temperature and, for discrete rates, the levels."""

    objective: str | None

    def working_cells(self, cells: int, settings: Any) -> int:
        return cells * 4

    def _set_up(self, inputs: Inputs, settings: Any) -> tuple[Problem, Market, Array]:
        temperature, levels = settings
        valid = (temperature > 0) & (temperature < jnp.inf)
        status = jnp.where(valid, 0, Status.BAD_TEMPERATURE.value).astype(jnp.int32)
        if levels is not None:
            levels = cast(levels, inputs.cnr.dtype)
            status = jnp.maximum(status, levels.status)
        problem = normalise(inputs, status)
        # A mean weight that is smooth, and that users of zero weight do not change.
        typical = ratio(
            jnp.maximum(total(problem.weights**2), 1e-3), jnp.maximum(total(problem.weights), 1e-3)
        )
        # Any colder, and the rounding of a surplus would overflow its exponential.
        tau = jnp.maximum(
            jnp.where(valid, temperature, 1) * typical, 8 * jnp.finfo(typical.dtype).eps
        )
        usable = jnp.broadcast_to(
            (problem.budget > 0) & (problem.weights.max() > 0), problem.gain.shape
        )
        if inputs.mask is not None:
            usable &= inputs.mask
        if self.objective is None:
            return problem, continuous_market(problem, usable), tau
        return problem, discrete_market(problem, usable, levels, self.objective, tau), tau

    def _fields(self, problem: Problem, mix: Mix, steps: Array) -> dict[str, Array]:
        user_rate = total(mix.rate)
        usable = (problem.weights[:, None] * problem.gain > LEAST_GAIN).any() & (problem.budget > 0)
        bound = jnp.where(usable & (user_rate.sum() > 0), mix.dual, 0)
        price = jnp.where(usable, mix.price, 0)
        return {
            "share": mix.share,
            "cell_power": mix.power * problem.budget,
            "power": mix.power.sum(0) * problem.budget,
            "rate": mix.rate.sum(0),
            **summarise(problem, user_rate, bound, price, steps),
        }

    def solve(self, inputs: Inputs, settings: Any) -> tuple[SoftAllocation, tuple[Array, Array]]:
        problem, market, tau = self._set_up(inputs, settings)
        level, low, high, steps = clear(market, tau)
        # Near zero temperature the power can jump between neighbouring floats: blend the two.
        ends = jax.vmap(lambda x: share_out(market.menu(x), tau))(jnp.stack([low, high]))
        under, over = power_spent(ends)
        blend = jnp.clip(jnp.where(over > under, (1 - under) / (over - under), 0), 0, 1)
        mix = jax.tree.map(lambda x: x[0] + blend * (x[1] - x[0]), ends)
        fit = 1 / jnp.maximum(exact_total(mix.power.sum(0)), 1)
        mix = mix._replace(share=fit * mix.share, rate=fit * mix.rate, power=fit * mix.power)
        return SoftAllocation(**self._fields(problem, mix, steps)), (level, over > 1 - 1e-4)

    def linearise(
        self, inputs: Inputs, settings: Any, result: SoftAllocation, notes: tuple[Array, Array]
    ) -> dict[str, Array]:
        """Move the level so that the budget, if it binds, is still met."""
        level, binding = notes
        problem, market, tau = self._set_up(inputs, settings)
        mix, per_level = jax.jvp(lambda x: share_out(market.menu(x), tau), (level,), (level,))
        per_level = lax.stop_gradient(per_level)
        spent, slope = power_spent(mix), power_spent(per_level)
        rise = (lax.stop_gradient(spent) - spent) / jnp.where(binding & (slope > 0), slope, jnp.inf)
        mix = jax.tree.map(lambda x, change: x + rise * change, mix, per_level)
        fields = self._fields(problem, mix, result.iterations)
        return {name: x for name, x in fields.items() if name not in ("iterations", "status")}


def _run(
    objective: str | None,
    csi: CSI,
    budget: Any,
    weights: Any,
    temperature: Any,
    levels: Levels | None,
) -> SoftAllocation:
    inputs = gather_inputs(csi, budget, weights)
    check_positive("temperature", temperature)
    temperature = as_real("temperature", temperature, inputs.cnr.dtype)
    if temperature.ndim:
        raise ValueError(f"temperature must be one number, not of shape {temperature.shape}")
    return driver.run(_SoftSolver(objective), inputs, (temperature, levels))


def soft_allocate_continuous(
    csi: CSI, budget: Any, weights: Any = None, *, temperature: Any
) -> SoftAllocation:
    """`allocate_continuous` with soft shares, whose gradients see users trading subcarriers.

    `temperature` is in bit/s/Hz, whatever the units: τ = temperature · Σw²/Σw. The objective
    is at most τK ln M under the dual optimum.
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
) -> SoftAllocation:
    """`allocate_discrete` with soft shares of users, levels and idleness.

    `temperature` is as in `soft_allocate_continuous`. The objective is at most τK ln(1 + ML)
    under the optimum of (38).
    """
    levels = resolve_levels(table, objective, packet_bits)
    return _run(objective, csi, budget, weights, temperature, levels)
