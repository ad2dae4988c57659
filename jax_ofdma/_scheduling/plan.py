"""A long-run plan, and how it allocates a slot."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from .._allocation.discrete.objective import Levels, resolve_levels
from .._allocation.discrete.table import RateTable
from .._allocation.priced import allocate_at_price
from .._allocation.result import Allocation
from .._channel.csi import CSI
from .prices import ACCEPTED_MISS
from .ties import mask_losers


class RateModel(NamedTuple):
    """The arguments of `allocate_at_price` that say which rate a power gives."""

    rates: str
    table: RateTable | None
    objective: str
    packet_bits: Any

    def levels(self) -> Levels:
        """Return the levels of discrete rates."""
        return resolve_levels(self.table, self.objective, self.packet_bits)

    def allocate(self, csi: CSI, multiplier: Any, weights: Any, dither: Any = None) -> Allocation:
        """Allocate at the given price. A `dither` first breaks ties between users."""
        if dither is not None:
            csi = mask_losers(csi, multiplier, weights, dither, self.levels(), self.objective)
        return allocate_at_price(csi, multiplier, weights, **self._asdict())


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "weights",
        "multiplier",
        "user_rate",
        "rate_error",
        "power",
        "miss",
        "reachable",
        "table",
        "packet_bits",
        "dither",
    ],
    meta_fields=["rates", "objective"],
)
@dataclasses.dataclass(frozen=True)
class LongRunPlan:
    """Weights and a price of power that meet a goal on average; a pytree.

    Attributes:
        weights: `[M]` the users' weights, which add up to 1.
        multiplier: the price of power λ that goes with these weights.
        user_rate: `[M]` the mean rates on the draws given, in bit/s/Hz summed over subcarriers.
        rate_error: `[M]` their standard errors, if the draws are independent.
        power: the mean total power on those draws.
        miss: the largest relative distance from the budget, from an optimality condition, or from
            the reachable part of a minimum rate.
        reachable: the largest fraction, up to 1, of `min_rates` that all users can have at once. If
            it is below 1, the plan gives everyone that fraction.
        table, rates, objective, packet_bits: as they were given to `plan_long_run`.
        dither: None, or the relative size of the pseudo-random changes by which `allocate` breaks
            ties between users.
    """

    weights: Array
    multiplier: Array
    user_rate: Array
    rate_error: Array
    power: Array
    miss: Array
    reachable: Array
    table: RateTable | None
    rates: str
    objective: str
    packet_bits: Any = 100
    dither: Any = None

    @property
    def status(self) -> str:
        """One of "met", "unreachable" and "not converged" (as with few or identical draws)."""
        if self.reachable < 1:
            return "unreachable"
        return "met" if self.miss <= ACCEPTED_MISS else "not converged"

    def allocate(self, csi: CSI) -> Allocation:
        """Allocate slots by the plan. Each slot spends the power that suits its channel.

        Args:
            csi: `[..., M, K]` the estimated CNRs and their errors, as a `CSI`.

        Returns:
            An `Allocation`, or for discrete rates a `DiscreteAllocation`.
        """
        model = RateModel(self.rates, self.table, self.objective, self.packet_bits)
        return model.allocate(csi, self.multiplier, self.weights, self.dither)
