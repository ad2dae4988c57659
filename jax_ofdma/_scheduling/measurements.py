"""The figures of a run."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .sources import Sources

_OVERLOAD = 0.02  # the share of its arrivals that an overloaded user must fall behind by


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


class CodedReport(NamedTuple):
    """Averages over a run of a `CodedScheduler`.

    Attributes:
        throughput, delay, mean_delay, fairness, backlog, failed: as in `ScheduleReport`. Only the
            bits of blocks that were decoded count as served.
        blocks, lost: `[M]` the new transport blocks per slot, and those that were not decoded from
            their first transmission.
        expected_lost: `[M]` how many of those the rule expected; NaN if it does not say.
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Measurements:
    """All figures of a run; a pytree. Those of blocks are 0 for an uncoded `Scheduler`.

    Attributes:
        throughput, delay, mean_delay, fairness, backlog, failed: as in `ScheduleReport`. A bit that
            is dropped counts in the delay for as long as it waited.
        blocks, lost, expected_lost, bler: as in `CodedReport`.
        retransmissions, given_up: `[M]` the blocks per slot that were sent again, and those that
            were still lost after their last transmission.
        residual_bler: blocks given up over new blocks.
        postponed: `[M]` the share of the slots in which a lost block waited for its retransmission,
            and was not sent. Its user gets no new block until it is.
        unscored: `[M]` the blocks per slot that met a gap in a recording's true channel. They count
            for nothing else, and with full buffers `throughput` is that of the other slots.
        prb_share: `[M]` the part of the PRBs on which each user is sent something. With several
            antennas, its sum is the mean number of layers per PRB.
        arrived, dropped: `[M]` the bits per slot that came, and those that missed their deadline or
            found no room.
        dropped_share: all bits dropped over all that arrived.
        delays: `[M, delay_slots]` the bits per slot that were served after 1, 2 and more slots.
            With a deadline, that is the length. Without one, the last entry includes longer delays.
        delay_p95, delay_p99: the slots within which 95% and 99% of all served bits came; infinite
            if that is beyond `delays`, and 0 without traffic.
        overloaded: `[M]` True where a queue kept growing. Its delay then only shows the length of
            the run.
        early_throughput, early_bler: the figures of the run's first half. If they differ from those
            of the whole run by more than chance, the warm-up was too short.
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
    retransmissions: Array
    given_up: Array
    residual_bler: Array
    unscored: Array
    prb_share: Array
    arrived: Array
    dropped: Array
    dropped_share: Array
    delays: Array
    delay_p95: Array
    delay_p99: Array
    overloaded: Array
    early_throughput: Array
    early_bler: Array
    postponed: Any = None


Report = TypeVar("Report", ScheduleReport, CodedReport)
BLOCK_AMOUNTS = ("expected_lost", "prb_share")  # the other counts are of events
BLOCK_COUNTS = (
    *("blocks", "lost", "retransmissions", "postponed", "given_up", "unscored"),
    *BLOCK_AMOUNTS,
)


def report(kind: type[Report], measured: Measurements) -> Report:
    """The part of `measured` that a report has."""
    return kind(*(getattr(measured, name) for name in kind._fields))


def summarise(
    means: dict[str, Array],
    early_means: dict[str, Array],
    failed: Array,
    was_emptied: Array,
    backlog: Array,
    sources: Sources | None,
) -> Measurements:
    """From the means per slot of a run and of its first half."""
    is_full = np.ones(len(backlog), bool) if sources is None else sources.is_full
    has_deadline = sources is not None and sources.all_have_deadlines
    can_grow = ~is_full if sources is None else np.isinf(sources.deadlines)
    arrived, queue, dropped = (means[name] for name in ("arrived", "queue", "dropped"))
    zeros = jnp.zeros_like(queue)
    means, early_means = (dict.fromkeys(BLOCK_COUNTS, zeros) | x for x in (means, early_means))
    throughput, early_throughput = (_throughput(x, is_full) for x in (means, early_means))
    delays = jnp.where(is_full[:, None], 0, means["served"])
    falls_behind = arrived - throughput - dropped > _OVERLOAD * arrived
    return Measurements(
        throughput=throughput,
        delay=_quotient(queue, arrived),
        mean_delay=_quotient(queue.sum(), arrived.sum()),
        fairness=_quotient(throughput.mean() ** 2, (throughput**2).mean()),
        backlog=backlog,
        failed=failed,
        **{name: means[name] for name in BLOCK_COUNTS},
        bler=_share_of_blocks(means, "lost"),
        residual_bler=_share_of_blocks(means, "given_up"),
        arrived=arrived,
        dropped=dropped,
        dropped_share=_quotient(dropped.sum(), arrived.sum()),
        delays=delays,
        delay_p95=_percentile(delays.sum(0), 0.95, has_deadline),
        delay_p99=_percentile(delays.sum(0), 0.99, has_deadline),
        overloaded=falls_behind & ~was_emptied & can_grow,
        early_throughput=early_throughput,
        early_bler=_share_of_blocks(early_means, "lost"),
    )


def _throughput(means: dict[str, Array], is_full: np.ndarray) -> Array:
    """With a full buffer, the slots that could not be scored are taken to be like the others."""
    unscored = _quotient(means["unscored"], means["blocks"] + means["retransmissions"])
    return means["served"].sum(-1) * (1 + jnp.where(is_full, unscored, 0))


def _share_of_blocks(means: dict[str, Array], name: str) -> Array:
    return _quotient(means[name].sum(), means["blocks"].sum())


def _percentile(bits: Array, share: float, has_deadline: bool) -> Array:
    """The least delay within which `share` of the `bits` `[ages]` came."""
    so_far = jnp.cumsum(bits)
    slots = 1 + (so_far < share * so_far[-1]).sum().astype(bits.dtype)
    if not has_deadline:
        slots = jnp.where(slots < len(bits), slots, jnp.inf)
    return jnp.where(so_far[-1] > 0, slots, 0)


def _quotient(numerator: Any, denominator: Array) -> Array:
    """Divide, but give 0 where the denominator is 0."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)
