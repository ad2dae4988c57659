"""A cell over time. In each slot a policy sets weights, and an allocator serves the queues."""

import dataclasses
import functools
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
from .runs import ScheduleReport, follow_policy
from .slots import (
    Policy,
    SlotInfo,
    SlotState,
    backlogged_weights,
    check_settings,
    first_state,
    record_service,
)
from .traffic import Traffic


class _Hidden(NamedTuple):
    """The part of a `SlotState` that a policy does not see."""

    channel_state: Any
    true_cnr: Array  # [M, K]
    bursts: Array | None  # [M] whether each traffic source is on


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
        channel_state, draw = self.channel.step(step_key, self.channel.init(start_key))
        nothing = jnp.zeros(len(draw.true_cnr), draw.true_cnr.dtype)
        bursts = None if self.traffic is None else self.traffic.init(traffic_key, len(nothing))
        hidden = _Hidden(channel_state, draw.true_cnr, bursts)
        return first_state(draw.csi, nothing, hidden, full_buffers=self.traffic is None)

    def step(self, key: Array, state: SlotState, weights: Any) -> tuple[SlotState, SlotInfo]:
        """Serve one slot.

        Args:
            key: a JAX random key.
            state: the present `SlotState`.
            weights: `[M]` the users' weights in this slot. Users with empty queues get nothing.

        Returns:
            The next `SlotState`, and a `SlotInfo`.
        """
        channel_state, true_cnr, bursts = state.hidden
        dtype = true_cnr.dtype
        weights = backlogged_weights(state, weights, dtype)
        allocation, carried = self._transmit(state.csi, true_cnr, weights)

        channel_key, traffic_key = jax.random.split(key)
        if self.traffic is None:
            served, arrived = carried, jnp.zeros_like(carried)
            queue, reward = state.queue, carried.sum()
        else:
            bursts, arrived = self.traffic.step(traffic_key, bursts)
            served, arrived = jnp.minimum(carried, state.queue), arrived.astype(dtype)
            left = state.queue - served
            queue, reward = left + arrived, -left.sum()
        channel_state, draw = self.channel.step(channel_key, channel_state)
        following = record_service(state, weights, served, self.averaging_slots)._replace(
            csi=draw.csi, queue=queue, hidden=_Hidden(channel_state, draw.true_cnr, bursts)
        )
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
        return follow_policy(self, key, policy, slots)[0]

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
            # Soft shares touch every pair, also those whose true channel is not known.
            known = jnp.where(is_valid(true_cnr) & ~unscored, true_cnr, 0)
            carried = with_gradient_of(carried, score(smooth, known, **link).user_goodput)
        return dataclasses.replace(allocation, status=status), carried
