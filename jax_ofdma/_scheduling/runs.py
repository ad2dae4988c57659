"""Run either scheduler under a policy, and average what happens."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import check_count, is_traced
from .._support.memory import explains_memory
from .._xla.loops import per_device
from .._xla.tiling import tiled_under_vmap
from .slots import Policy, SlotInfo, SlotState, check_settings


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


class _Progress(NamedTuple):
    """A run so far."""

    state: SlotState
    means: Array  # [figures, M] the bits served, arrived and queued, and then any extra figures
    failed: Array


@explains_memory
def follow_policy(
    scheduler: Any,
    key: Array,
    policy: Policy,
    slots: int,
    warm_up: int = 0,
    *,
    backlog: Callable[[SlotState], Array] = lambda state: state.queue,
    extra_figures: Sequence[Callable[[SlotInfo], Array]] = (),
) -> tuple[ScheduleReport, list[Array]]:
    """Return the report of a run, and the mean `[M]` of each of `extra_figures` over its slots.

    `backlog` gives the bits `[M]` that have not been delivered in a state. The first `warm_up`
    slots come before the `slots` that are averaged.
    """
    check_count("slots", slots)
    check_count("warm_up", warm_up, least=0)
    check_settings(scheduler.budget, scheduler.averaging_slots)

    def run(scheduler: Any, key: Array) -> tuple[ScheduleReport, list[Array]]:
        start_key, slots_key = jax.random.split(key)
        start = scheduler.init(start_key)
        dtype = start.queue.dtype

        def advance(progress: _Progress, slot: Array) -> tuple[_Progress, None]:
            state, means, failed = progress
            state, info = scheduler.step(jax.random.fold_in(slots_key, slot), state, policy(state))
            extras = (figure(info).astype(dtype) for figure in extra_figures)
            latest = jnp.stack([info.served, info.arrived, info.queue, *extras])
            # Up to the first slot that counts, each slot replaces the means.
            means += (latest - means) / jnp.maximum(slot + 1 - warm_up, 1).astype(dtype)
            failed += (info.allocation.status != 0).astype(jnp.int32)
            return per_device(_Progress(state, means, failed)), None

        zeros = jnp.zeros((3 + len(extra_figures), *start.queue.shape), dtype)
        first = _Progress(start, zeros, jnp.zeros((), jnp.int32))
        last, _ = lax.scan(advance, per_device(first), jnp.arange(warm_up + slots, dtype=jnp.int32))
        served, arrived, queue, *extras = last.means
        report = ScheduleReport(
            throughput=served,
            delay=quotient(queue, arrived),
            mean_delay=quotient(queue.sum(), arrived.sum()),
            fairness=_jain_index(served),
            backlog=jnp.zeros_like(queue) if scheduler.traffic is None else backlog(last.state),
            failed=last.failed,
        )
        return report, extras

    if is_traced(scheduler, key):  # if `vmap` maps over many cells, tiles of them save memory
        return tiled_under_vmap(run, scheduler, key)
    return run(scheduler, key)


def quotient(numerator: Array, denominator: Array) -> Array:
    """Divide, but give 0 where the denominator is 0."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def _jain_index(rates: Array) -> Array:
    """Jain's fairness index is 1/M if one of M users has everything, and 1 if all are equal."""
    return quotient(rates.mean() ** 2, (rates**2).mean())
