"""One cell over time: a channel, traffic queues and an allocator, stepped by weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.discrete.table import RateTable
from .._allocation.priced import check_rates
from .._allocation.problem import is_valid
from .._allocation.result import Allocation
from .._allocation.scoring import score
from .._allocation.soft.allocate import soft_allocate_continuous, soft_allocate_discrete
from .._allocation.soft.straight_through import with_gradient_of
from .._allocation.status import Status, first_fault
from .._channel.csi import CSI
from .._numerics.tiling import tiled_under_vmap
from .._support.checks import as_real, check_count, check_positive, is_traced
from .._support.memory import explains_memory
from .traffic import Traffic


class SlotState(NamedTuple):
    """What a policy sees at the start of a slot.

    Attributes:
        csi: `[M, K]` the estimate for the coming slot.
        queue: `[M]` the bits waiting. Without traffic every buffer is full, and this is all 1.
        average_rate: `[M]` the bits served per slot, exponentially averaged.
        waited: `[M]` the slots since each user last had a positive weight.
        hidden: the simulation's own state, such as the true channel. A policy should not read it.
    """

    csi: CSI
    queue: Array
    average_rate: Array
    waited: Array
    hidden: Any


class SlotInfo(NamedTuple):
    """What happened in a slot.

    Attributes:
        allocation: the decision: an `Allocation`, or on a coded link a `Grant`.
        served, arrived: `[M]` bits.
        queue: `[M]` bits that were waiting when the slot began.
        reward: minus the bits left waiting; without traffic, the bits served.
    """

    allocation: Any
    served: Array
    arrived: Array
    queue: Array
    reward: Array


class ScheduleReport(NamedTuple):
    """Averages over a run.

    Attributes:
        throughput: `[M]` bits served per slot.
        delay: `[M]` slots that a bit waits, the one that serves it included, by Little's law on
            the arrivals; 0 where nothing arrived.
        mean_delay: the same over all users' bits.
        fairness: Jain's index of `throughput`, from 1/M to 1.
        backlog: `[M]` bits still waiting at the end; if it grows with the run, so does `delay`.
        failed: slots that could not be allocated or scored, in which nothing was served.
    """

    throughput: Array
    delay: Array
    mean_delay: Array
    fairness: Array
    backlog: Array
    failed: Array


Policy = Callable[[SlotState], Array]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "channel",
        "budget",
        "traffic",
        "table",
        "packet_bits",
        "averaging_slots",
        "temperature",
    ],
    meta_fields=["rates", "objective"],
)
@dataclasses.dataclass(frozen=True)
class Scheduler:
    """A cell with a channel, queues and an allocator, run slot by slot; a pytree.

    Its methods are pure, so they work in `lax.scan` and under `vmap`. In each slot you choose the
    users' weights. The slot serves the bits of one OFDM symbol, which are the `user_goodput` that
    `score` finds on the true channel.

    Attributes:
        channel: a `Channel` or a `Trace`.
        budget: the total power in each slot, in the unit of the noise power.
        traffic: a `Traffic`, or None for full buffers.
        rates, table, objective: as in `allocate_at_price`. The default objective is "nominal" here,
            because queues are served by the bits that are really sent.
        packet_bits: as in `score`, and for the objective "goodput".
        averaging_slots: the time constant of `SlotState.average_rate`.
        temperature: if given, the bits served keep their values, but have the gradients of the soft
            allocator's `score` at this temperature.
    """

    channel: Any
    budget: Any
    traffic: Traffic | None = None
    rates: str = "continuous"
    table: RateTable | None = None
    objective: str = "nominal"
    packet_bits: Any = 100
    averaging_slots: Any = 50.0
    temperature: Any = None

    def init(self, key: Array) -> SlotState:
        """Return the first `SlotState`, with empty queues and the first slot's channel.

        Args:
            key: a JAX random key.
        """
        check_rates(self.rates, self.table, self.objective)
        check_settings(self.budget, self.averaging_slots)
        start_key, step_key, traffic_key = jax.random.split(key, 3)
        source, draw = self.channel.step(step_key, self.channel.init(start_key))
        nothing = jnp.zeros(len(draw.true_cnr), draw.true_cnr.dtype)
        bursts = None if self.traffic is None else self.traffic.init(traffic_key, len(nothing))
        queue = nothing + 1 if self.traffic is None else nothing
        return SlotState(draw.csi, queue, nothing, nothing, (source, draw.true_cnr, bursts))

    def step(self, key: Array, state: SlotState, weights: Any) -> tuple[SlotState, SlotInfo]:
        """Serve one slot.

        Args:
            key: a JAX random key.
            state: the present `SlotState`.
            weights: `[M]` the users' weights in this slot. Users with empty queues get nothing.

        Returns:
            The next `SlotState`, and a `SlotInfo`.
        """
        source, true_cnr, bursts = state.hidden
        dtype = true_cnr.dtype
        weights = backlogged_weights(state, weights, dtype)
        allocation, carried = self._transmit(state.csi, true_cnr, weights)

        channel_key, traffic_key = jax.random.split(key)
        if self.traffic is None:
            served, arrived, queue, reward = (
                carried,
                jnp.zeros_like(carried),
                state.queue,
                carried.sum(),
            )
        else:
            bursts, arrived = self.traffic.step(traffic_key, bursts)
            served, arrived = jnp.minimum(carried, state.queue), arrived.astype(dtype)
            left = state.queue - served
            queue, reward = left + arrived, -left.sum()
        source, draw = self.channel.step(channel_key, source)
        average = state.average_rate + (served - state.average_rate) / jnp.asarray(
            self.averaging_slots, dtype
        )
        waited = jnp.where(weights > 0, 0, state.waited + 1)
        following = SlotState(draw.csi, queue, average, waited, (source, draw.true_cnr, bursts))
        return following, SlotInfo(allocation, served, arrived, state.queue, reward)

    def run(self, key: Array, policy: Policy, slots: int) -> ScheduleReport:
        """Follow a policy from the start, and average what happens.

        Args:
            key: a JAX random key. Use `vmap` over keys for independent runs.
            policy: a function from a `SlotState` to weights `[M]`.
            slots: the length of the run. Memory does not grow with it.

        Returns:
            A `ScheduleReport`.
        """
        check_count("slots", slots)
        return run_cells(self, key, lambda: self._run(key, policy, slots))

    def _run(self, key: Array, policy: Policy, slots: int) -> ScheduleReport:
        start_key, key = jax.random.split(key)
        start = self.init(start_key)

        def advance(carry: tuple[SlotState, Array, Array], slot: Array) -> tuple[Any, None]:
            state, means, failed = carry
            state, info = self.step(jax.random.fold_in(key, slot), state, policy(state))
            latest = jnp.stack([info.served, info.arrived, info.queue])
            means += (latest - means) / (slot + 1).astype(means.dtype)
            return (state, means, failed + (info.allocation.status != 0).astype(jnp.int32)), None

        carry = (
            start,
            jnp.zeros((3, *start.queue.shape), start.queue.dtype),
            jnp.zeros((), jnp.int32),
        )
        (end, (served, arrived, queue), failed), _ = lax.scan(
            advance, carry, jnp.arange(slots, dtype=jnp.int32)
        )
        return ScheduleReport(
            throughput=served,
            delay=quotient(queue, arrived),
            mean_delay=quotient(queue.sum(), arrived.sum()),
            fairness=jain_index(served),
            backlog=jnp.zeros_like(queue) if self.traffic is None else end.queue,
            failed=failed,
        )

    def _transmit(self, csi: CSI, true_cnr: Array, weights: Array) -> tuple[Allocation, Array]:
        hard: Any = allocate_continuous
        soft: Any = soft_allocate_continuous
        options = {}
        if self.rates == "discrete":
            hard, soft = allocate_discrete, soft_allocate_discrete
            options = {
                "table": self.table,
                "objective": self.objective,
                "packet_bits": self.packet_bits,
            }
        problem = (csi, self.budget, weights)
        allocation = hard(
            *(problem if self.temperature is None else lax.stop_gradient(problem)), **options
        )
        link: Any = {"table": self.table, "packet_bits": self.packet_bits}
        carried = score(allocation, true_cnr, **link).user_goodput
        unscored = ~jnp.isfinite(carried).all()
        status = first_fault({Status.BAD_CNR: unscored}, otherwise=allocation.status)
        carried = jnp.where(unscored, 0, carried)
        if self.temperature is not None:
            smooth = soft(*problem, temperature=self.temperature, **options)
            # Soft shares touch every cell, also those whose true channel is not known.
            known = jnp.where(is_valid(true_cnr) & ~unscored, true_cnr, 0)
            carried = with_gradient_of(carried, score(smooth, known, **link).user_goodput)
        return dataclasses.replace(allocation, status=status), carried


@explains_memory
def run_cells(scheduler: Any, key: Array, run: Callable[[], Any]) -> Any:
    """`run()`, in tiles of cells if `vmap` may be mapping over the scheduler or its key."""
    check_settings(scheduler.budget, scheduler.averaging_slots)
    return tiled_under_vmap(run) if is_traced(scheduler, key) else run()


def check_settings(budget: Any, averaging_slots: Any) -> None:
    """Raise if one of the settings that every scheduler has is wrong."""
    check_positive("averaging_slots minus 1", averaging_slots - 1, or_zero=True)
    if as_real("budget", budget).ndim:
        raise ValueError("budget must be one number: use vmap for several cells")


def backlogged_weights(state: SlotState, weights: Any, dtype: Any) -> Array:
    """A policy's `weights` `[M]`, checked, with 0 for the users whose queues are empty."""
    weights = as_real("weights", weights, dtype, group_axes=1)
    if weights.shape != state.queue.shape:
        raise ValueError(f"weights must have shape {state.queue.shape}, not {weights.shape}")
    return jnp.where(state.queue > 0, weights, 0)


def quotient(numerator: Array, denominator: Array) -> Array:
    """A ratio that is 0 where its denominator is."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def jain_index(rates: Array) -> Array:
    """From 1/M, when one of M users has everything, to 1."""
    return quotient(rates.mean() ** 2, (rates**2).mean())
