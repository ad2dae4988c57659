"""What the allocators return."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Allocation:
    """A decision for each problem of a batch; a pytree.

    Attributes:
        user: `[..., K]` the owner of each subcarrier, or -1 where it is idle.
        power: `[..., K]` the power of each subcarrier, in the budget's unit.
        rate: `[..., K]` its rate in bit/s/Hz under the chosen objective, unweighted.
        user_rate: `[..., M]` `rate` summed over each user's subcarriers.
        objective: `[...]` the weighted sum of `user_rate`.
        bound: `[...]` an upper bound on the best possible objective.
        gap: `[...]` (bound − objective)/objective, or 0 where nothing can be sent.
        multiplier: `[...]` the price of power λ, in units of the objective per unit of power.
        iterations: `[...]` the steps of the search for that price.
        status: `[...]` a `Status` code, which is 0 where the problem was solved.
    """

    user: Array
    power: Array
    rate: Array
    user_rate: Array
    objective: Array
    bound: Array
    gap: Array
    multiplier: Array
    iterations: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiscreteAllocation(Allocation):
    """An `Allocation` with a level on each subcarrier. It has these two fields more.

    Attributes:
        level: `[..., K]` the row of the rate table, counted from 1; 0 where idle.
        bits: `[..., K]` the bits sent per symbol.
    """

    level: Array
    bits: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedAllocation(Allocation):
    """An `Allocation` under more constraints than one budget. It has these two fields more.

    The multipliers are those that give the `bound`, and have no gradients. In the uplink,
    `multiplier` is `[..., M]`.

    Attributes:
        rate_multiplier: `[..., M]` what one more bit of a user's needed rate costs the objective.
        reachable: `[...]` 1 if every user has its minimum rate. If the status is `UNREACHABLE`, it
            is the share of those rates that this allocation gives to all.
    """

    rate_multiplier: Array
    reachable: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedDiscreteAllocation(ConstrainedAllocation, DiscreteAllocation):
    """A `ConstrainedAllocation` that is also a `DiscreteAllocation`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkAllocation:
    """A decision for each of a network's C cells; a pytree.

    Attributes:
        user: `[..., C, K]` the owner of each subcarrier, as an index into all M users, or -1.
        power: `[..., C, K]` in the budget's unit.
        rate: `[..., C, K]` the expected rate in bit/s/Hz, unweighted.
        multiplier: `[..., C]` the price of each cell's power; 0 where some of it is left.
        max_snr: `[...]` the one that was given, or infinity. `score` applies it too.
        user_rate, objective, iterations, status: as in `Allocation`.
    """

    user: Array
    power: Array
    rate: Array
    user_rate: Array
    objective: Array
    multiplier: Array
    max_snr: Array
    iterations: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftAllocation:
    """A time-shared allocation, smooth in every input; a pytree.

    Attributes:
        share: `[..., M, K]` fraction of each subcarrier that each user holds.
        power: `[..., K]` mean power over the shares, in the budget's unit.
        rate: `[..., K]` mean rate over the shares, bit/s/Hz.
        cell_power: `[..., M, K]` each user's part of `power`.
        user_rate, objective, bound, gap, multiplier, iterations, status: as in `Allocation`.
    """

    share: Array
    power: Array
    rate: Array
    cell_power: Array
    user_rate: Array
    objective: Array
    bound: Array
    gap: Array
    multiplier: Array
    iterations: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptionAllocation:
    """The options that `allocate_options` took; a pytree.

    Attributes:
        choice: `[..., K]` index of the option on each subcarrier, -1 where idle.
        power, value: `[..., K]` of that option; 0 where idle.
        objective: `[...]` the sum of `value`.
        bound, gap, multiplier, iterations, status: as in `Allocation`.
    """

    choice: Array
    power: Array
    value: Array
    objective: Array
    bound: Array
    gap: Array
    multiplier: Array
    iterations: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grant:
    """One slot's transport blocks on a coded link; a pytree.

    Attributes:
        user: `[..., K]` owner of each PRB, -1 where idle. A group has one owner.
        mcs: `[..., M]` index into the link's MCS table, -1 where nothing is sent.
        block_size: `[..., M]` bits of each transport block.
        bler: `[..., M]` the chance that it is lost, given the forecast; 0 where nothing is sent.
        goodput: `[..., M]` the bits expected to arrive.
        objective: `[...]` weighted sum of `goodput`.
        status: `[...]` a `Status` code.
        power: `[..., K]` of each PRB, 0 where idle.
        data_bits: `[..., M]` those in each block. They are fewer than its size if fewer wait.
    """

    user: Array
    mcs: Array
    block_size: Array
    bler: Array
    goodput: Array
    objective: Array
    status: Array
    power: Any = None
    data_bits: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftGrant:
    """A time-shared `Grant`, smooth in every input; a pytree.

    Attributes:
        share: `[..., M, K]` fraction of each PRB that each user holds.
        bler, goodput, objective, status: as in `Grant`, averaged over a soft choice of MCS.
        power: `[..., K]` of each PRB.
        data_bits: `[..., M, MCS]` the bits that each user sends with each MCS, times that MCS's
            share of the choice.
    """

    share: Array
    bler: Array
    goodput: Array
    objective: Array
    status: Array
    power: Any = None
    data_bits: Any = None


def raise_for_status(result: Any) -> None:
    """Raise `ValueError` if any problem failed, naming each cause. Call it outside `jit`.

    Args:
        result: the result of any allocator.
    """
    status = np.asarray(result.status)
    causes = []
    for code in np.unique(status[status != Status.SOLVED]):
        failed = np.argwhere(status == code)
        place = f"{len(failed)} of {status.size} problems, first at index {failed[0].tolist()}: "
        causes.append((place if status.ndim else "") + Status(code).message)
    if causes:
        raise ValueError("; ".join(causes))
