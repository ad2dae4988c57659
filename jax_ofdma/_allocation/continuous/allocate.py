"""The continuous allocator, and its derivative from the optimality conditions."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI
from ..._numerics.fusion import stored
from ..._numerics.reductions import pick, ratio, total
from ..._numerics.surplus import tangent
from ..._support.checks import check_option
from .. import driver
from ..problem import (
    LEAST_GAIN,
    Inputs,
    Problem,
    gather_inputs,
    normalise,
    owned_cells,
    per_user,
    summarise,
)
from ..result import Allocation
from . import fast, paper
from .cells import BITS_PER_NAT, Cells, Solution

_METHODS = {"fast": fast.solve, "paper": paper.solve}


def describe_solution(problem: Problem, solution: Solution) -> dict[str, Array]:
    """A solution's per-subcarrier and per-user result fields."""
    power = solution.power * problem.budget
    user = jnp.where(power > 0, solution.user, -1)
    rate = jnp.where(power > 0, solution.rate * BITS_PER_NAT, 0)
    user_rate = per_user(rate, user, len(problem.weights))
    return {"user": user, "power": power, "rate": rate, "user_rate": user_rate}


@dataclasses.dataclass(frozen=True)
class ContinuousSolver:
    """A `driver.Solver` for (14)."""

    method: str

    def working_cells(self, cells: int, settings: None) -> int:
        return cells

    def solve(self, inputs: Inputs, settings: None) -> tuple[Allocation, tuple[Array, Array]]:
        problem = normalise(inputs)
        cells = Cells.of(problem)
        solution = _METHODS[self.method](cells)
        fields = describe_solution(problem, solution)
        usable = cells.peak > LEAST_GAIN
        level = jnp.where(problem.budget > 0, solution.level, 0)
        summary = summarise(
            problem,
            fields["user_rate"],
            jnp.where(usable & (problem.budget > 0), solution.bound * BITS_PER_NAT, 0),
            jnp.where(usable, cells.price(level) * BITS_PER_NAT, 0),
            solution.iterations,
        )
        return Allocation(**fields | summary), (level, cells.peak)

    def linearise(
        self, inputs: Inputs, settings: None, result: Allocation, notes: tuple[Array, Array]
    ) -> dict[str, Array]:
        """Hold the owners fixed, and move λ so that the powers (17) still meet the budget."""
        level, peak = notes
        problem = owned_cells(inputs, result.user, result.status)
        active = result.user >= 0
        weight = pick(problem.weights[:, None], jnp.maximum(result.user, 0))
        own = Cells(jnp.where(active, problem.gain, 0), problem.spread, weight, peak)
        headroom, gain = own.headroom(level), jnp.where(active, own.gain, 1)
        held = lax.stop_gradient((headroom, own.spread))
        at, widening = stored(tangent(*held)), own.spread - held[1]
        snr = at.snr + at.snr_by_headroom * (headroom - held[0]) + at.snr_by_spread * widening
        snr_per_level = at.snr_by_headroom * lax.stop_gradient(weight * own.gain / peak)
        spent, slope = total(ratio(snr, gain)), lax.stop_gradient(total(snr_per_level / gain))
        rise = (lax.stop_gradient(spent) - spent) / jnp.where(slope > 0, slope, jnp.inf)

        snr += snr_per_level * rise
        power = ratio(snr, gain) * problem.budget
        # At the optimum the rate rises with s at the cut-off t, and with κ as the surplus does.
        rate = at.surplus + at.surplus_by_spread * widening + snr / (1 + jnp.maximum(held[0], 0))
        rate *= BITS_PER_NAT
        user_rate = per_user(rate, result.user, len(problem.weights))
        price = own.price(level + rise) * BITS_PER_NAT
        summary = summarise(problem, user_rate, jnp.zeros_like(price), price, result.iterations)
        # With no budget nothing is active, yet the first watt is worth λ.
        first_watt = jnp.where(result.status == 0, result.multiplier, 0) * (
            inputs.budget == 0
        ).astype(price.dtype)
        objective = summary["objective"] + first_watt * problem.budget
        return {
            "power": power,
            "rate": rate,
            "user_rate": user_rate,
            "objective": objective,
            "bound": objective,
            "multiplier": summary["multiplier"],
        }


def allocate_continuous(
    csi: CSI, budget: Any, weights: Any = None, *, method: str = "fast"
) -> Allocation:
    """Maximise the weighted sum of ergodic rates E log₂(1 + pγ) under a power budget, (14).

    Args:
        csi: `[..., M, K]` channel knowledge.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]`, not negative and not normalised; by default 1/M.
        method: "fast", or "paper" for the algorithm as published.

    >>> result = allocate_continuous(CSI([[4.0, 1.0, 9.0], [2.0, 8.0, 3.0]], 0.1), budget=3.0)
    >>> print(result.user, f"{result.objective:.3f}")
    [0 1 0] 4.415
    """
    check_option("method", method, tuple(_METHODS))
    return driver.run(ContinuousSolver(method), gather_inputs(csi, budget, weights))
