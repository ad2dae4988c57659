"""A coded cell over time: transport blocks, their delayed ACKs, and the queues that they drain."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._allocation.coded.allocate import allocate_coded
from .._allocation.coded.resources import ownership
from .._allocation.result import Grant
from .._allocation.status import Status, first_fault
from .._channel.csi import zero_where_masked
from .._channel.model import Channel, Observation
from .._channel.trace import Trace
from .._coding.link import CodedLink, check_link
from .._support.checks import check_count
from . import olla as outer_loop
from .olla import OLLA
from .runs import follow_policy, quotient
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


class CodedReport(NamedTuple):
    """Averages over a run of a `CodedScheduler`.

    Attributes:
        throughput, delay, mean_delay, fairness, backlog, failed: as in `ScheduleReport`. Only the
            bits of blocks that were decoded count as served.
        blocks, lost: `[M]` the transport blocks sent and lost, per slot.
        expected_lost: `[M]` the lost blocks per slot that the base station expected.
        bler: blocks lost over blocks sent.
    """

    throughput: Array
    delay: Array
    mean_delay: Array
    fairness: Array
    backlog: Array
    failed: Array
    blocks: Array
    lost: Array
    expected_lost: Array
    bler: Array


class _Feedback(NamedTuple):
    """The ACKs and NACKs `[ack_delay - 1, M]` that are still on their way, oldest first."""

    acknowledged: Array
    lost_bits: Array


class _Hidden(NamedTuple):
    """The part of a `SlotState` that a policy does not see."""

    channel_state: Any
    observation: Observation
    bursts: Array | None  # [M] whether each traffic source is on
    feedback: _Feedback
    offset_db: Array  # [M] OLLA's offsets


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["channel", "budget", "link", "traffic", "bler", "olla", "averaging_slots"],
    meta_fields=["ack_delay"],
)
@dataclasses.dataclass(frozen=True)
class CodedScheduler:
    """A `Scheduler` that sends one transport block per user and slot; a pytree.

    A lost block's bits stay queued. The base station can send them again once it has heard of the
    loss, and until then they are not in `SlotState.queue`. `SlotState.average_rate` counts the
    bits that were expected to arrive.

    Attributes:
        channel: a `Channel` or a `Trace`, with one gain per PRB.
        budget: total power, spread evenly over the PRBs.
        link: the carrier, as a `CodedLink`.
        traffic: a `Traffic`, or None for full buffers.
        bler: a cap on each block's expected BLER, as in `allocate_coded`.
        olla: if given, this baseline decides in place of `allocate_coded`.
        ack_delay: slots from a block to the first slot that can use its ACK or NACK.
        averaging_slots: the time constant of `SlotState.average_rate`.
    """

    channel: Any
    budget: Any
    link: CodedLink
    traffic: Traffic | None = None
    bler: Any = None
    olla: OLLA | None = None
    ack_delay: int = 4
    averaging_slots: Any = 50.0

    def init(self, key: Array) -> SlotState:
        """Return the first `SlotState`, with empty queues and the first slot's channel.

        Args:
            key: a JAX random key.
        """
        check_count("ack_delay", self.ack_delay, most=1024)
        check_settings(self.budget, self.averaging_slots)
        if not isinstance(self.channel, Channel | Trace):
            raise ValueError(
                f"channel must be a Channel or a Trace, not {type(self.channel).__name__}"
            )
        start_key, step_key, traffic_key = jax.random.split(key, 3)
        channel_state, seen = self.channel._observe_slot(step_key, self.channel.init(start_key))
        users, prbs = seen.true_cnr.shape
        check_link(self.link, prbs)
        if self.olla is not None:
            outer_loop.check_olla(self.olla)
            if self.bler is not None:
                raise ValueError("OLLA has its own target, so it takes no BLER cap")
            if self.olla.knows == "pilot" and seen.last_pilot is None:
                raise ValueError("OLLA on the last pilot needs a Trace with `last_pilot`")
        nothing = jnp.zeros(users, seen.true_cnr.dtype)
        bursts = None if self.traffic is None else self.traffic.init(traffic_key, users)
        unheard = jnp.tile(nothing, (self.ack_delay - 1, 1))
        hidden = _Hidden(channel_state, seen, bursts, _Feedback(unheard > 0, unheard), nothing)
        return first_state(seen.csi, nothing, hidden, full_buffers=self.traffic is None)

    def step(self, key: Array, state: SlotState, weights: Any) -> tuple[SlotState, SlotInfo]:
        """Serve one slot.

        Args:
            key: a JAX random key.
            state: the present `SlotState`.
            weights: `[M]` the users' weights in this slot.

        Returns:
            The next `SlotState`, and a `SlotInfo` whose `allocation` is a `Grant`.
        """
        hidden, dtype = state.hidden, state.queue.dtype
        weights = backlogged_weights(state, weights, dtype)
        channel_key, traffic_key, decoding_key = jax.random.split(key, 3)
        grant, decoded = self._transmit(
            decoding_key, self._decide(state, weights), hidden.observation
        )

        sent = grant.block_size.astype(dtype)
        sent = sent if self.traffic is None else jnp.minimum(sent, state.queue)
        served = jnp.where(decoded, sent, 0)
        feedback = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None]]),
            hidden.feedback,
            _Feedback(decoded, sent - served),
        )
        heard, offset_db = _Feedback(*(x[0] for x in feedback)), hidden.offset_db
        if self.olla is not None:
            offset_db = outer_loop.adjust(
                self.olla, offset_db, heard.acknowledged, heard.lost_bits > 0
            )

        if self.traffic is None:
            bursts, arrived, undelivered = None, 0 * served, state.queue
            queue, reward = state.queue, served.sum()
        else:
            bursts, arrived = self.traffic.step(traffic_key, hidden.bursts)
            arrived, undelivered = arrived.astype(dtype), _undelivered(state)
            queue = state.queue - sent + heard.lost_bits + arrived
            reward = (served - undelivered).sum()
        channel_state, seen = self.channel._observe_slot(channel_key, hidden.channel_state)
        pending = _Feedback(*(x[1:] for x in feedback))
        # The average counts expected bits. If it counted acknowledged ones, a fair policy would
        # keep raising the weight of a user whose forecast is wrong.
        following = record_service(state, weights, grant.goodput, self.averaging_slots)._replace(
            csi=seen.csi,
            queue=queue,
            hidden=_Hidden(channel_state, seen, bursts, pending, offset_db),
        )
        return following, SlotInfo(grant, served, arrived, undelivered, reward)

    def run(self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0) -> CodedReport:
        """Follow a policy from the start, and average what happens.

        Args:
            key: a JAX random key.
            policy: a function from a `SlotState` to weights `[M]`.
            slots: the number of slots that are counted.
            warm_up: the number of slots before those, which are not counted.

        Returns:
            A `CodedReport`.
        """
        report, (blocks, lost, expected_lost) = follow_policy(
            self,
            key,
            policy,
            slots,
            warm_up,
            backlog=_undelivered,
            extra_figures=(_is_sent, _is_lost, _expected_bler),
        )
        return CodedReport(*report, blocks, lost, expected_lost, quotient(lost.sum(), blocks.sum()))

    def _decide(self, state: SlotState, weights: Array) -> Grant:
        seen, waiting = state.hidden.observation, None if self.traffic is None else state.queue
        if self.olla is None:
            return allocate_coded(
                seen.forecast,
                self.budget,
                weights,
                link=self.link,
                bler=self.bler,
                max_bits=waiting,
            )
        csi = seen.csi
        known = {"pilot": seen.last_pilot, "estimate": csi.cnr, "mean": csi.cnr + csi.error}
        cnr = zero_where_masked(csi, known[self.olla.knows])
        power = self._power(cnr.dtype) * jnp.exp(state.hidden.offset_db * -math.log(10**0.1))
        return outer_loop.grant(self.olla, self.link, cnr * power[:, None], weights, waiting)

    def _transmit(self, key: Array, grant: Grant, seen: Observation) -> tuple[Grant, Array]:
        """Draw which blocks are decoded. If the true channel has a bad value, none is."""
        used = ownership(grant.user, len(grant.mcs))
        bler = self.link.bler(grant.mcs, seen.true_cnr * self._power(seen.true_cnr.dtype), used)
        status = first_fault({Status.BAD_CNR: jnp.isnan(bler)}, otherwise=grant.status)
        decoded = (
            (grant.mcs >= 0)
            & (status == 0)
            & (jax.random.uniform(key, bler.shape, bler.dtype) >= bler)
        )
        return dataclasses.replace(grant, status=status), decoded

    def _power(self, dtype: Any) -> Array:
        return jnp.asarray(self.budget, dtype) / self.link.prbs


def _undelivered(state: SlotState) -> Array:
    """Return the bits `[M]` that are queued, or whose loss has yet to be reported."""
    return state.queue + state.hidden.feedback.lost_bits.sum(0)


def _is_sent(info: SlotInfo) -> Array:
    return info.allocation.mcs >= 0


def _is_lost(info: SlotInfo) -> Array:
    return _is_sent(info) & (info.served == 0)


def _expected_bler(info: SlotInfo) -> Array:
    return info.allocation.bler
