"""The slot loop of both schedulers: a channel, a transport that sends bits over it, and queues."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._allocation.soft.straight_through import with_gradient_of
from .._support.checks import as_real, check_positive
from .classes import UserClass
from .needs import Debts
from .queues import at_head, one_slot_older
from .slots import Hidden, SlotInfo, SlotState
from .sources import Sources
from .traffic import Traffic

_FULL_BUFFER = 2.0**22  # bits; more than any block holds, and few enough for float32 to count


class Demand(NamedTuple):
    """What a transport is asked to serve in one slot."""

    weights: Array  # [M]; 0 for users who may not be sent new bits
    scores: Array | None  # [M, K], if the policy gave them
    queue: Array | None  # [M, ages], or None if all buffers are full


class Service(NamedTuple):
    """What a transport did in one slot. Bits are `[M, ages]`."""

    allocation: Any
    served: Array
    queue: Array | None  # what is left, and what came back
    held: Array  # as in `Hidden`
    credited: Array  # [M] the bits that count towards the average rate
    counts: dict[str, Array]  # [M] each; a run averages them
    logged: dict[str, Array]  # [M] each; the fields of a `SlotLog` that describe blocks

    def with_gradient_of(
        self, bits: Array, queue: Array | None, risk: Array | None = None
    ) -> "Service":
        """The same values, with the derivatives of sending `bits` `[M]` from `queue`.

        `risk` `[M, ages]` is the chance that a bit misses its deadline though it is sent.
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

    def serve(self, key: Any, state: SlotState, demand: Demand) -> tuple[Any, Service]:
        """Serve one slot."""

    def known_lost(self, transport_state: Any, held: Array) -> Array:
        """The bits `[M]` of `held` that the base station knows it must send again."""


class Loop(NamedTuple):
    """A cell's parts. Bits with no deadline are told apart by this many `ages`."""

    channel: Any
    transport: Transport
    traffic: Traffic | None
    budget: Any
    averaging_slots: Any
    ages: int = 1
    classes: tuple[UserClass, ...] = ()  # in place of `traffic`
    cell: Array | None = None  # [M] in a network

    def sources(self, users: int) -> Sources | None:
        """The cell's traffic, or None if every buffer is full."""
        classes = self.classes or (UserClass(users, self.traffic),)
        if (count := sum(each.users for each in classes)) != users:
            raise ValueError(f"the classes have {count} users in all, but the channel has {users}")
        return Sources(classes) if any(each.traffic is not None for each in classes) else None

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
        held = jnp.zeros((self.transport.processes, len(zeros), 1), zeros.dtype)
        hidden, queue = Hidden(channel_state, seen, None, None, held, zeros, zeros, None), zeros + 1
        if sources := self.sources(len(zeros)):
            ages, is_full = sources.ages(self.ages), sources.is_full
            has_deadline, queue = np.isfinite(sources.deadlines).any(), jnp.where(is_full, 1, zeros)
            hidden = hidden._replace(
                bursts=sources.init(traffic_key),
                queue_by_age=jnp.tile(zeros[:, None], ages) if has_deadline or ages > 1 else None,
                held=jnp.tile(held, ages),
                deadline_slots=jnp.asarray(sources.deadlines, zeros.dtype)
                if has_deadline
                else None,
                is_full=jnp.asarray(is_full) if is_full.any() else None,
            )
        hidden = hidden._replace(cell=self.cell)
        if self.classes:
            hidden = hidden._replace(debts=Debts(zeros, zeros, zeros))
        state = SlotState(seen.csi, queue, zeros, zeros, hidden)
        own = self.transport.init(jax.random.fold_in(traffic_key, 1), state)
        return state._replace(hidden=hidden._replace(transport_state=own))

    def step(
        self, key: Array, state: SlotState, weights: Any
    ) -> tuple[SlotState, SlotInfo, Service]:
        """Serve one slot, let new bits arrive, and advance the channel."""
        hidden, dtype, sources = state.hidden, state.queue.dtype, self.sources(len(state.queue))
        weights, scores = _weights_and_scores(state, weights)
        channel_key, traffic_key, *own_key = jax.random.split(key, 2 + self.transport.is_random)
        demand = Demand(weights, scores, None if sources is None else _queue_to_serve(state))
        if self.classes:
            demand = _with_needs(demand, hidden.debts, self.classes)
        own, service = self.transport.serve(own_key[0] if own_key else None, state, demand)
        served = service.served.sum(-1)

        if sources is None:
            following = state._replace(hidden=hidden._replace(held=service.held))
            info = SlotInfo(service.allocation, served, 0 * served, state.queue, served.sum())
        else:
            following, arrived = _after_arrivals(traffic_key, sources, state, service)
            waiting = undelivered(state)
            info = SlotInfo(service.allocation, served, arrived, waiting, (served - waiting).sum())
        debts = hidden.debts
        if self.classes:
            left = served + _FULL_BUFFER if service.queue is None else service.queue.sum(-1)
            debts = debts.after(self.classes, served, left, service.counts["prb_share"])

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
                debts=debts,
            ),
        )
        return following, info, service


def undelivered(state: SlotState) -> Array:
    """Return the bits `[M]` that are queued, or were sent and lost; 0 for a full buffer."""
    return jnp.where(state.has_full_buffer, 0, state.queue + state.hidden.held.sum((0, 2)))


def _weights_and_scores(state: SlotState, given: Any) -> tuple[Array, Array | None]:
    """Check what a policy has `given`. Users with empty queues get a weight of 0."""
    given = as_real("weights", given, state.queue.dtype, group_axes=1)
    if given.shape == state.csi.cnr.shape:
        return (state.queue > 0).astype(given.dtype), given
    if given.shape != state.queue.shape:
        raise ValueError(
            f"weights must have shape {state.queue.shape}, not {given.shape}; "
            f"a coded cell also takes scores of shape {state.csi.cnr.shape}"
        )
    return jnp.where(state.queue > 0, given, 0), None


def _queue_to_serve(state: SlotState) -> Array:
    """`[M, ages]`, in which a full buffer has plenty of new bits."""
    hidden = state.hidden
    queue = state.queue[:, None] if hidden.queue_by_age is None else hidden.queue_by_age
    if hidden.is_full is None:
        return queue
    return queue.at[:, 0].set(jnp.where(hidden.is_full, _FULL_BUFFER, queue[:, 0]))


def _with_needs(demand: Demand, debts: Debts, classes: tuple[UserClass, ...]) -> Demand:
    log_factors, (weights, scores, queue) = debts.log_factors(classes), demand
    # A weight that is not valid stays so, and one that is positive must not underflow.
    scaled = jnp.where(weights > 0, jnp.maximum(weights * jnp.exp(log_factors), 1e-30), weights)
    scores = None if scores is None else scores + log_factors[:, None]
    return Demand(jnp.where(debts.may_send, scaled, 0), scores, queue)


def _after_arrivals(
    key: Array, sources: Sources, state: SlotState, service: Service
) -> tuple[SlotState, Array]:
    """Return `state` with the next slot's queues, and the bits `[M]` that arrived."""
    assert service.queue is not None  # there is traffic
    left = jnp.where(sources.is_full[:, None], 0, service.queue)
    queue, late = one_slot_older(left, sources.deadlines)
    held, late_held = one_slot_older(service.held, sources.deadlines)
    waiting = queue.sum(-1) + held.sum((0, 2))
    bursts, arrived, admitted = sources.step(key, state.hidden.bursts, waiting)
    queue = queue.at[:, 0].add(admitted)
    hidden = state.hidden._replace(
        bursts=bursts,
        queue_by_age=None if state.hidden.queue_by_age is None else queue,
        held=held,
        dropped=late + late_held.sum(0) + (arrived - admitted),
    )
    return state._replace(
        queue=jnp.where(sources.is_full, 1, queue.sum(-1)), hidden=hidden
    ), arrived
