"""Run the slot loop under a policy, and average what happens."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import check_count, is_traced
from .._support.memory import explains_memory
from .._xla.loops import choose, per_device
from .._xla.tiling import tiled_under_vmap
from .loop import Loop, undelivered
from .measurements import Measurements, summarise
from .slots import Policy, SlotState
from .traffic import LONGEST_DEADLINE


class _Progress(NamedTuple):
    """A run so far."""

    state: SlotState
    means: dict[str, Array]
    early_means: dict[str, Array]  # over the first half of the slots that count
    failed: Array
    was_emptied: Array  # [M] in the second half


@explains_memory
def follow_policy(
    scheduler: Any, key: Array, policy: Policy, slots: int, warm_up: int = 0, delay_slots: int = 1
) -> Measurements:
    """Measure `slots` slots of either scheduler, after `warm_up` slots that count for nothing."""
    check_count("slots", slots)
    check_count("warm_up", warm_up, least=0)
    check_count("delay_slots", delay_slots, most=LONGEST_DEADLINE)
    scheduler._loop().check()

    def run(scheduler: Any, key: Array) -> Measurements:
        return _run(scheduler._loop()._replace(ages=delay_slots), key, policy, slots, warm_up)

    if is_traced(scheduler, key):  # if `vmap` maps over many cells, tiles of them save memory
        return tiled_under_vmap(run, scheduler, key)
    return run(scheduler, key)


def _run(loop: Loop, key: Array, policy: Policy, slots: int, warm_up: int) -> Measurements:
    start_key, slots_key = jax.random.split(key)
    start = loop.init(start_key)
    dtype, early_slots = start.queue.dtype, (slots + 1) // 2

    def advance(progress: _Progress, slot: Array) -> tuple[_Progress, None]:
        slot_key, counted = jax.random.fold_in(slots_key, slot), slot + 1 - warm_up
        state, info, service = loop.step(slot_key, progress.state, policy(progress.state))
        latest = {"served": service.served, "arrived": info.arrived, "queue": info.queue}
        latest |= {"dropped": state.dropped, **service.counts}
        # Up to the first slot that counts, each slot replaces the means.
        count = jnp.maximum(counted, 1).astype(dtype)
        means = {
            name: x + (latest[name].astype(dtype) - x) / count for name, x in progress.means.items()
        }
        is_failed = (info.allocation.status != 0) & (counted > 0)
        is_emptied = info.served >= 0.999 * info.queue
        following = _Progress(
            state,
            means,
            choose(counted <= early_slots, means, progress.early_means),
            progress.failed + is_failed.astype(jnp.int32),
            (progress.was_emptied | is_emptied) & (counted > early_slots),
        )
        return per_device(following), None

    nothing = jnp.zeros_like(start.queue)
    zeros = dict.fromkeys(("arrived", "queue", "dropped", *loop.transport.counted), nothing)
    zeros["served"] = jnp.zeros(start.hidden.held.shape[1:], dtype)
    first = _Progress(start, zeros, zeros, jnp.zeros((), jnp.int32), nothing > 0)
    last, _ = lax.scan(advance, per_device(first), jnp.arange(warm_up + slots, dtype=jnp.int32))
    backlog = None if loop.traffic is None else undelivered(last.state)
    has_deadline = loop.traffic is not None and loop.traffic.deadline_slots is not None
    return summarise(*last[1:], backlog, has_deadline)
