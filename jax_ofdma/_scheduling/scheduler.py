"""A cell over time. In each slot a policy sets weights, and an allocator serves the queues."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from .._allocation.discrete.table import RateTable
from .base import BaseScheduler
from .loop import Loop
from .measurements import ScheduleReport, report
from .network.transport import network_of
from .runs import follow_policy
from .slots import Policy
from .symbols import SymbolTransport
from .traffic import Traffic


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
class Scheduler(BaseScheduler):
    """A cell with a channel, queues and an allocator, run slot by slot; a pytree.

    Its methods are pure, so they work in `lax.scan` and under `vmap`. In each slot you choose the
    users' weights. The slot serves the bits of one OFDM symbol, which are the `user_goodput` that
    `score` finds on the true channel.

    Attributes:
        channel: a `Channel`, a `Trace` or another `ChannelSource`, of one antenna.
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

    def run(self, key: Array, policy: Policy, slots: int) -> ScheduleReport:
        """Follow a policy from the start, and average what happens.

        Args:
            key: a JAX random key. Use `vmap` over keys for independent runs.
            policy: a function from a `SlotState` to weights `[M]`.
            slots: the length of the run. Memory does not grow with it.

        Returns:
            A `ScheduleReport`.
        """
        return report(ScheduleReport, follow_policy(self, key, policy, slots))

    def _loop(self) -> Loop:
        if network_of(self.channel) is not None:
            raise ValueError("a Scheduler has one cell: a NetworkChannel needs a CodedScheduler")
        transport = SymbolTransport(
            self.budget, self.rates, self.table, self.objective, self.packet_bits, self.temperature
        )
        return Loop(self.channel, transport, self.traffic, self.budget, self.averaging_slots)
