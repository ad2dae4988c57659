"""One uncoded slot: an allocator sends one OFDM symbol, which is scored on the true channel."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.discrete.objective import check_rates
from .._allocation.discrete.table import RateTable
from .._allocation.problem import is_valid
from .._allocation.result import Allocation
from .._allocation.scoring import score
from .._allocation.soft.allocate import soft_allocate_continuous, soft_allocate_discrete
from .._allocation.soft.straight_through import with_gradient_of
from .._allocation.status import Status, first_fault
from .._channel.csi import CSI
from .._channel.observation import Draw
from .._channel.source import next_draw
from .loop import Demand, Service
from .queues import oldest_bits
from .slots import SlotState


@dataclasses.dataclass(frozen=True)
class SymbolTransport:
    """A `loop.Transport` with the settings of a `Scheduler`. It has no state and holds no bits."""

    budget: Any
    rates: str
    table: RateTable | None
    objective: str
    packet_bits: Any
    temperature: Any

    is_random = False  # the bits served are the mean over the noise
    processes = 0
    counted = ()

    def observe(self, key: Array, channel: Any, state: Any) -> tuple[Any, Draw]:
        """Advance the channel."""
        return next_draw(channel, key, state)

    def init(self, key: Array, state: SlotState) -> None:
        """Check the settings."""
        check_rates(self.rates, self.table, self.objective)

    def serve(self, key: None, state: SlotState, demand: Demand) -> tuple[None, Service]:
        """Serve one slot."""
        weights, scores, queue = demand
        if scores is not None:
            raise ValueError(
                f"weights must have shape {weights.shape}, not {scores.shape}: "
                "only a CodedScheduler takes scores"
            )
        allocation, carried = self._transmit(state.csi, state.hidden.observation.true_cnr, weights)
        served = carried[:, None] if queue is None else oldest_bits(queue, carried)
        left = None if queue is None else queue - served
        return None, Service(allocation, served, left, state.hidden.held, served.sum(-1), {}, {})

    def known_lost(self, transport_state: None, held: Array) -> Array:
        """`[M]` zeros."""
        return held.sum((0, 2))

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
