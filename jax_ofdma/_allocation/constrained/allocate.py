"""The uplink, least power and most efficiency."""

from typing import Any

from ..._channel.csi import CSI
from .. import driver
from ..discrete.objective import check_rates, resolve_levels
from ..discrete.table import RateTable
from .arguments import Arguments, gather
from .solver import ConstrainedSolver


def solve_constrained(
    given: Arguments,
    rates: str = "continuous",
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
    *,
    has_budget: bool = True,
    method: str = "fast",
) -> Any:
    """Solve a batch of problems, with the options of the public allocators."""
    check_rates(rates, table, objective)
    if method != "fast":
        raise ValueError(f'a problem with more limits needs method="fast", not {method!r}')
    if rates == "continuous":
        return driver.run(ConstrainedSolver(None, has_budget), given)
    levels = resolve_levels(table, objective, packet_bits)
    return driver.run(ConstrainedSolver(objective, has_budget), given, levels)


def minimise_power(
    csi: CSI,
    min_rates: Any,
    rates: str = "continuous",
    *,
    max_power: Any = None,
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
) -> Any:
    """Give each user its minimum expected rate, with the least total power.

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        min_rates: `[..., M]` in bit/s/Hz, summed over a user's subcarriers.
        max_power: `[..., K]` the most power of each subcarrier, in the unit of the noise power.
        rates: "continuous" or "discrete".
        table, objective, packet_bits: for discrete rates, as in `allocate_discrete`.

    Returns:
        A `ConstrainedAllocation`. Its `objective` is the total power, and its `bound` lies below.

    >>> result = minimise_power(CSI([[4.0, 1.0, 9.0], [2.0, 8.0, 3.0]], 0.1), min_rates=[3, 2])
    >>> print(result.user, *(f"{rate:.3f}" for rate in result.user_rate))
    [0 1 0] 3.000 2.000
    """
    if min_rates is None:
        raise ValueError("minimise_power needs min_rates: without them, no power is needed")
    given = gather(csi, min_rates=min_rates, max_power=max_power)
    return solve_constrained(given, rates, table, objective, packet_bits, has_budget=False)


def allocate_uplink(
    csi: CSI,
    budgets: Any,
    weights: Any = None,
    rates: str = "continuous",
    *,
    min_rates: Any = None,
    max_power: Any = None,
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
) -> Any:
    """Maximise the weighted sum of expected rates, when each user has a budget of its own.

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        budgets: `[..., M]` each user's total power, in the unit of the noise power.
        weights, min_rates, max_power: as in `allocate_continuous`.
        rates: "continuous" or "discrete".
        table, objective, packet_bits: for discrete rates, as in `allocate_discrete`.

    Returns:
        A `ConstrainedAllocation`, whose `multiplier` is `[..., M]`.
    """
    if budgets is None:
        raise ValueError("allocate_uplink needs budgets, one for each user")
    given = gather(csi, weights=weights, budgets=budgets, min_rates=min_rates, max_power=max_power)
    return solve_constrained(given, rates, table, objective, packet_bits)


def maximise_efficiency(
    csi: CSI,
    budget: Any,
    circuit_power: Any,
    weights: Any = None,
    rates: str = "continuous",
    *,
    min_rates: Any = None,
    max_power: Any = None,
    table: RateTable | None = None,
    objective: str = "expected",
    packet_bits: Any = 100,
) -> Any:
    """Maximise the bits per joule: the weighted sum of expected rates, over all the power used.

    Args:
        csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.
        budget, weights, min_rates, max_power: as in `allocate_continuous`.
        circuit_power: `[...]` what is used whatever is sent; above 0, and in the budget's unit.
            For an amplifier of efficiency η, give η times the real circuit power.
        rates: "continuous" or "discrete".
        table, objective, packet_bits: for discrete rates, as in `allocate_discrete`.

    Returns:
        A `ConstrainedAllocation`, whose `objective` is Σ weight·rate/(circuit_power + Σ power).
    """
    if circuit_power is None:
        raise ValueError("maximise_efficiency needs a circuit_power above 0")
    limits = {"min_rates": min_rates, "max_power": max_power, "circuit_power": circuit_power}
    given = gather(csi, budget, weights, **limits)
    return solve_constrained(given, rates, table, objective, packet_bits)
