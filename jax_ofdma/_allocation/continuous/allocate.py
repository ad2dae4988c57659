"""The continuous allocator, and its derivative from the optimality conditions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._channel.csi import CSI
from ..._numerics.surplus import tangent
from ..._support.checks import check_option
from ..._xla.fusion import materialise
from ..._xla.reductions import pick, ratio, total
from ..._xla.selective import only_where
from .. import driver
from ..constrained.allocate import solve_constrained
from ..constrained.arguments import gather, warn_of_user_budgets
from ..problem import (
    LEAST_GAIN,
    Inputs,
    Problem,
    gather_inputs,
    normalise,
    owned_pairs,
    per_user,
    summarise,
)
from ..result import Allocation
from . import full, paper, screen
from .pairs import BITS_PER_NAT, Pairs, Solution


def describe_solution(problem: Problem, solution: Solution) -> dict[str, Array]:
    """A solution's per-subcarrier and per-user result fields."""
    power = solution.power * problem.budget
    user = jnp.where(power > 0, solution.user, -1)
    rate = jnp.where(power > 0, solution.rate * BITS_PER_NAT, 0)
    user_rate = per_user(rate, user, len(problem.weights))
    return {"user": user, "power": power, "rate": rate, "user_rate": user_rate}


def _group_size(problems: int, cnr: Array) -> int:
    """How many open problems like `cnr` `[M, K]` to search at once."""
    # Few subcarriers leave more of them open, and float64's tighter balance leaves nearly all.
    one_in = 1 if cnr.dtype == jnp.float64 else 96 if cnr.shape[1] > 16 else 16
    worth_a_turn = min(2**12 // cnr.size, problems // 8)
    return min(max(problems // one_in, worth_a_turn), 2**21 // cnr.size)


class _Notes(NamedTuple):
    """The water level, its unit, and whether the problem needs no more work."""

    water_level: Array
    peak: Array
    settled: Array

    @property
    def price(self) -> Array:
        return self.peak / (1 + self.water_level)


def _report(problem: Problem, solution: Solution, settled: Array) -> tuple[Allocation, _Notes]:
    fields = describe_solution(problem, solution)
    usable = solution.peak > LEAST_GAIN
    notes = _Notes(jnp.where(problem.budget > 0, solution.water_level, 0), solution.peak, settled)
    summary = summarise(
        problem,
        fields["user_rate"],
        jnp.where(usable & (problem.budget > 0), solution.bound * BITS_PER_NAT, 0),
        jnp.where(usable, notes.price * BITS_PER_NAT, 0),
        solution.iterations,
    )
    return Allocation(**fields | summary), notes


def _search_fully(inputs: Inputs, price: Array) -> tuple[Allocation, _Notes]:
    problem = normalise(inputs)
    return _report(problem, full.solve(Pairs.of(problem), price), jnp.ones((), bool))


class _Solver:
    """What the two methods share of a `driver.Solver`."""

    def working_pairs(self, pairs: int, settings: None) -> int:
        return pairs

    def linearise(
        self, inputs: Inputs, settings: None, result: Allocation, notes: _Notes
    ) -> dict[str, Array]:
        """Hold the owners fixed, and move λ so that the best powers still meet the budget."""
        water_level, peak, _ = notes
        problem = owned_pairs(inputs, result.user, result.status)
        active = result.user >= 0
        weight = pick(problem.weights[:, None], jnp.maximum(result.user, 0))
        own = Pairs(jnp.where(active, problem.gain, 0), problem.error_share, weight, peak)
        headroom, gain = own.headroom(water_level), jnp.where(active, own.gain, 1)
        held = lax.stop_gradient((headroom, own.error_share))
        at, widening = materialise(tangent(*held)), own.error_share - held[1]
        snr = at.snr + at.snr_by_headroom * (headroom - held[0]) + at.snr_by_error_share * widening
        snr_per_water_level = at.snr_by_headroom * lax.stop_gradient(weight * own.gain / peak)
        spent, slope = total(ratio(snr, gain)), lax.stop_gradient(total(snr_per_water_level / gain))
        rise = (lax.stop_gradient(spent) - spent) / jnp.where(slope > 0, slope, jnp.inf)

        snr += snr_per_water_level * rise
        power = ratio(snr, gain) * problem.budget
        # At the optimum the rate rises with s at the cut-off t, and with κ as the surplus does.
        rate = (
            at.surplus + at.surplus_by_error_share * widening + snr / (1 + jnp.maximum(held[0], 0))
        )
        rate *= BITS_PER_NAT
        user_rate = per_user(rate, result.user, len(problem.weights))
        price = own.price(water_level + rise) * BITS_PER_NAT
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


class _PaperSolver(_Solver):
    def solve(self, inputs: Inputs, settings: None) -> tuple[Allocation, _Notes]:
        problem = normalise(inputs)
        return _report(problem, paper.solve(Pairs.of(problem)), jnp.ones((), bool))


class _FastSolver(_Solver):
    def solve(self, inputs: Inputs, settings: None) -> tuple[Allocation, _Notes]:
        return _report(*screen.solve(inputs))

    def retry(self, inputs: Inputs, result: Allocation, notes: _Notes) -> tuple[Allocation, _Notes]:
        return only_where(
            ~notes.settled,
            _search_fully,
            (inputs, notes.price),
            (result, notes),
            group=lambda size: _group_size(size, inputs.cnr),
        )


_SOLVERS: dict[str, driver.Solver] = {"fast": _FastSolver(), "paper": _PaperSolver()}


def allocate_continuous(
    csi: CSI,
    budget: Any,
    weights: Any = None,
    min_rates: Any = None,
    ratios: Any = None,
    max_power: Any = None,
    *,
    method: str = "fast",
) -> Allocation:
    """Choose each subcarrier's owner and power, for the highest weighted sum of expected rates.

    Let wₖ and γₖ be the weight and the true CNR of the owner of subcarrier k, and E the mean over
    the estimate's error. The problem is (equation 14)::

        maximise    Σₖ wₖ · E log₂(1 + pₖγₖ)
        subject to  Σₖ pₖ ≤ budget

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        min_rates: `[..., M]` the least `user_rate` of each user, in bit/s/Hz.
        ratios: `[..., M]` in place of weights. Each user gets t times its ratio, or its minimum
            rate if that is more, for the largest t. The objective is t·Σ ratios/M.
        max_power: `[..., K]` the most power of each subcarrier, in the budget's unit.
        method: "fast", or "paper" for the algorithm as published.

    Returns:
        An `Allocation`, with rates in bit/s/Hz. With `min_rates`, `ratios` or `max_power`, it is a
        `ConstrainedAllocation`.

    >>> result = allocate_continuous(CSI([[4.0, 1.0, 9.0], [2.0, 8.0, 3.0]], 0.1), budget=3.0)
    >>> print(result.user, f"{result.objective:.3f}")
    [0 1 0] 4.415
    """
    check_option("method", method, tuple(_SOLVERS))
    warn_of_user_budgets(csi, budget)
    if min_rates is None and ratios is None and max_power is None:
        return driver.run(_SOLVERS[method], gather_inputs(csi, budget, weights))
    given = gather(csi, budget, weights, min_rates=min_rates, ratios=ratios, max_power=max_power)
    return solve_constrained(given, method=method)
