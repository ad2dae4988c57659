"""The slot loop of both schedulers: a channel, a transport that sends bits over it, and queues."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._allocation.soft.straight_through import with_gradient_of
from .._support.checks import as_real, check_positive
from .queues import admitted_bits, at_head, one_slot_older
from .slots import Hidden, SlotInfo, SlotState
from .traffic import Traffic


class Service(NamedTuple):
    """What a transport did in one slot. Bits are `[M, A]`, by age."""

    allocation: Any
    served: Array
    queue: Array | None  # what is left, and what came back
    held: Array  # as in `Hidden`
    credited: Array  # [M] the bits that count towards the average rate
    counts: dict[str, Array]  # [M] each; a run averages them
    blocks: Callable[[], dict[str, Array]] | None = None  # their fields of a `SlotLog`

    def with_gradient_of(
        self, bits: Array, queue: Array | None, risk: Array | None = None
    ) -> "Service":
        """The same values, with the derivatives of sending `bits` `[M]` from `queue`.

        `risk` `[M, A]` is the chance that a bit of each age misses its deadline though it is sent.
        """
        fixed = lax.stop_gradient(self)
        served, left = bits[:, None], None
        if queue is not None and fixed.queue is not None:
            left = at_head(fixed.queue, queue.sum(1) - jnp.minimum(bits, queue.sum(1)))
            served = queue - left
            if risk is not None:
                served, left = served * (1 - risk), left.at[:, -1].add((served * risk).sum(1))
            left = with_gradient_of(fixed.queue, left)
        return fixed._replace(
            served=with_gradient_of(fixed.served, served),
            queue=left,
            credited=with_gradient_of(fixed.credited, bits),
        )


class Transport(Protocol):
    """Decides what is sent in a slot, and finds out what arrives."""

    @property
    def is_random(self) -> bool:
        """Whether `init` and `serve` need a key."""

    @property
    def processes(self) -> int:
        """The blocks of a user that can be undelivered outside its queue."""

    @property
    def counted(self) -> tuple[str, ...]:
        """The names in `Service.counts`."""

    def observe(self, key: Array, channel: Any, state: Any) -> tuple[Any, Any]:
        """Advance the channel. What is returned beside its state has a `csi`."""

    def init(self, key: Array, state: SlotState) -> Any:
        """The transport's first state."""

    def serve(
        self, key: Any, state: SlotState, weights: Array, queue: Array | None
    ) -> tuple[Any, Service]:
        """Serve `queue` `[M, A]`, which is None for full buffers."""

    def known_lost(self, transport_state: Any, held: Array) -> Array:
        """The bits `[M]` of `held` that the base station knows it must send again."""


class Loop(NamedTuple):
    """A cell's parts. `ages` is A, if the ages of bits are kept though they have no deadline."""

    channel: Any
    transport: Transport
    traffic: Traffic | None
    budget: Any
    averaging_slots: Any
    ages: int = 1

    def check(self) -> None:
        """Raise if one of the settings that every scheduler has is wrong."""
        check_positive("averaging_slots minus 1", self.averaging_slots - 1, or_zero=True)
        if as_real("budget", self.budget).ndim:
            raise ValueError("budget must be one number: use vmap for several cells")

    def init(self, key: Array) -> SlotState:
        """Return the state before any user has been served."""
        self.check()
        start_key, step_key, traffic_key = jax.random.split(key, 3)
        channel_state, seen = self.transport.observe(
            step_key, self.channel, self.channel.init(start_key)
        )
        zeros = jnp.zeros(len(seen.true_cnr), seen.true_cnr.dtype)
        queue, bursts, by_age = zeros + 1, None, None
        if self.traffic is not None:
            queue, bursts = zeros, self.traffic.init(traffic_key, len(zeros))
            if self.traffic.deadline_slots or self.ages > 1:
                by_age = jnp.tile(zeros[:, None], self.traffic.deadline_slots or self.ages)
        held = jnp.tile(
            zeros[:, None] if by_age is None else by_age, (self.transport.processes, 1, 1)
        )
        hidden = Hidden(channel_state, seen, bursts, by_age, held, zeros, zeros, None)
        state = SlotState(seen.csi, queue, zeros, zeros, hidden)
        own = self.transport.init(jax.random.fold_in(traffic_key, 1), state)
        return state._replace(hidden=hidden._replace(transport_state=own))

    def step(
        self, key: Array, state: SlotState, weights: Any
    ) -> tuple[SlotState, SlotInfo, Service]:
        """Serve one slot, let new bits arrive, and advance the channel."""
        hidden, dtype = state.hidden, state.queue.dtype
        weights = _backlogged_weights(state, weights)
        channel_key, traffic_key, *own_key = jax.random.split(key, 2 + self.transport.is_random)
        queue = state.queue[:, None] if hidden.queue_by_age is None else hidden.queue_by_age
        own, service = self.transport.serve(
            own_key[0] if own_key else None, state, weights, None if self.traffic is None else queue
        )
        served = service.served.sum(-1)

        if self.traffic is None:
            following = state._replace(hidden=hidden._replace(held=service.held))
            info = SlotInfo(service.allocation, served, 0 * served, state.queue, served.sum())
        else:
            following, arrived = _after_arrivals(traffic_key, self.traffic, state, service)
            waiting = undelivered(state)
            info = SlotInfo(service.allocation, served, arrived, waiting, (served - waiting).sum())

        channel_state, seen = self.transport.observe(
            channel_key, self.channel, hidden.channel_state
        )
        change = (service.credited - state.average_rate) / jnp.asarray(self.averaging_slots, dtype)
        following = following._replace(
            csi=seen.csi,
            average_rate=state.average_rate + change,
            waited=jnp.where(weights > 0, 0, state.waited + 1),
            hidden=following.hidden._replace(
                channel_state=channel_state,
                observation=seen,
                retransmitting=self.transport.known_lost(own, following.hidden.held),
                transport_state=own,
            ),
        )
        return following, info, service


def undelivered(state: SlotState) -> Array:
    """Return the bits `[M]` that are queued, or were sent and lost."""
    return state.queue + state.hidden.held.sum((0, 2))


def _backlogged_weights(state: SlotState, weights: Any) -> Array:
    """Check a policy's `weights` `[M]`, and set them to 0 for the users whose queues are empty."""
    weights = as_real("weights", weights, state.queue.dtype, group_axes=1)
    if weights.shape != state.queue.shape:
        raise ValueError(f"weights must have shape {state.queue.shape}, not {weights.shape}")
    return jnp.where(state.queue > 0, weights, 0)


def _after_arrivals(
    key: Array, traffic: Traffic, state: SlotState, service: Service
) -> tuple[SlotState, Array]:
    """Return `state` with the next slot's queues, and the bits `[M]` that arrived."""
    assert service.queue is not None  # there is traffic
    bursts, arrived = traffic.step(key, state.hidden.bursts)
    arrived = arrived.astype(state.queue.dtype)
    queue, late = one_slot_older(service.queue, traffic)
    held, late_held = one_slot_older(service.held, traffic)
    admitted = admitted_bits(arrived, queue.sum(-1) + held.sum((0, 2)), traffic)
    queue = queue.at[:, 0].add(admitted)
    hidden = state.hidden._replace(
        bursts=bursts,
        queue_by_age=None if state.hidden.queue_by_age is None else queue,
        held=held,
        dropped=late + late_held.sum(0) + (arrived - admitted),
    )
    return state._replace(queue=queue.sum(-1), hidden=hidden), arrived
