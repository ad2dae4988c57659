"""Run the slot loop under a policy, and average or log what happens."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import check_count, is_traced
from .._support.memory import explains_memory
from .._xla.loops import choose, per_device
from .._xla.tiling import tiled_under_vmap
from .log import SlotLog
from .loop import Loop, Service, undelivered
from .measurements import BLOCK_AMOUNTS, Measurements, summarise
from .ranges import COUNTS
from .slots import Policy, SlotInfo, SlotState
from .totals import Totals, per_slot

Result = TypeVar("Result")

_MOST_SLOTS = 2**31 - 1  # a slot's number is an int32


class _Progress(NamedTuple):
    """A run so far."""

    slot: Array
    state: SlotState
    totals: Totals
    early_sums: dict[str, Array]  # over the first half of the slots that count
    was_emptied: Array  # [M] in the second half


@explains_memory
def follow_policy(
    scheduler: Any, key: Array, policy: Policy, slots: int, warm_up: int = 0, delay_slots: int = 1
) -> Measurements:
    """Measure `slots` slots of either scheduler, after `warm_up` slots that count for nothing."""
    _check_length(slots, warm_up)
    check_count("delay_slots", delay_slots, *COUNTS["deadline_slots"])

    def run(loop: Loop, key: Array) -> Measurements:
        return _measure(loop._replace(ages=delay_slots), key, policy, slots, warm_up)

    return _on_loop(run, scheduler, key)


@explains_memory
def log_policy(scheduler: Any, key: Array, policy: Policy, slots: int, warm_up: int) -> SlotLog:
    """The slots that `follow_policy` would measure in a coded cell, one by one."""
    _check_length(slots, warm_up)
    return _on_loop(lambda loop, key: _log(loop, key, policy, slots, warm_up), scheduler, key)


def _check_length(slots: int, warm_up: int) -> None:
    check_count("slots", slots)
    check_count("warm_up", warm_up, least=0)
    check_count("slots plus warm_up", int(slots) + int(warm_up), most=_MOST_SLOTS)


def _on_loop(run: Callable[[Loop, Array], Result], scheduler: Any, key: Array) -> Result:
    scheduler._loop().check()
    if is_traced(scheduler, key):  # if `vmap` maps over many cells, tiles of them save memory
        return tiled_under_vmap(lambda cell, key: run(cell._loop(), key), scheduler, key)
    return run(scheduler._loop(), key)


def _begin(
    loop: Loop, key: Array, policy: Policy
) -> tuple[SlotState, Callable[[Array, SlotState], tuple[SlotState, SlotInfo, Service]]]:
    """The first state, and a function that serves the slot of a given number."""
    start_key, slots_key = jax.random.split(key)

    def serve(slot: Array, state: SlotState) -> tuple[SlotState, SlotInfo, Service]:
        return loop.step(jax.random.fold_in(slots_key, slot), state, policy(state))

    return loop.init(start_key), serve


def _measure(loop: Loop, key: Array, policy: Policy, slots: int, warm_up: int) -> Measurements:
    start, serve = _begin(loop, key, policy)
    dtype, early_slots = start.queue.dtype, (slots + 1) // 2

    def advance(progress: _Progress, _: None) -> tuple[_Progress, None]:
        state, info, service = serve(progress.slot, progress.state)
        latest = {"served": service.served, "arrived": info.arrived, "queue": info.queue}
        latest |= {"dropped": state.dropped, "failed": info.allocation.status != 0}
        totals = progress.totals.add(latest | service.counts, progress.slot >= warm_up)
        is_early = progress.slot < warm_up + early_slots
        is_emptied = info.served >= 0.999 * info.queue
        following = _Progress(
            progress.slot + 1,
            state,
            totals,
            choose(is_early, totals.sums, progress.early_sums),
            (progress.was_emptied | is_emptied) & ~is_early,
        )
        return per_device(following), None

    nothing, first_slot = jnp.zeros_like(start.queue), jnp.zeros((), jnp.int32)
    counts = dict.fromkeys(loop.transport.counted, nothing)
    amounts = {name: counts.pop(name) for name in BLOCK_AMOUNTS if name in counts}
    amounts |= dict.fromkeys(("arrived", "queue", "dropped"), nothing)
    amounts["served"] = jnp.zeros(start.hidden.held.shape[1:], dtype)
    zeros = Totals.start(counts | {"failed": first_slot}, amounts)
    first = _Progress(first_slot, start, zeros, zeros.sums, nothing > 0)
    last, _ = lax.scan(advance, per_device(first), length=warm_up + slots)
    return summarise(
        per_slot(last.totals.sums, slots, dtype),
        per_slot(last.early_sums, early_slots, dtype),
        last.totals.sums["failed"],
        last.was_emptied,
        undelivered(last.state),
        loop.sources(len(nothing)),
    )


def _log(loop: Loop, key: Array, policy: Policy, slots: int, warm_up: int) -> SlotLog:
    start, serve = _begin(loop, key, policy)

    def row_of(slot: Array, state: SlotState) -> tuple[SlotState, SlotLog]:
        state, info, service = serve(slot, state)
        own = {"queue": info.queue, "served": info.served, "status": info.allocation.status}
        return state, SlotLog(**service.logged, **own)

    def advance(slot: Array, carry: tuple[SlotState, SlotLog]) -> tuple[SlotState, SlotLog]:
        state, row = row_of(slot, carry[0])
        # The warm-up writes to the first row too. So it needs no memory, and no second program.
        place = jnp.maximum(slot - warm_up, 0)
        return per_device((state, jax.tree.map(lambda x, y: x.at[place].set(y), carry[1], row)))

    first, end = np.int32(0), np.int32(warm_up + slots)
    row = jax.eval_shape(row_of, first, start)[1]
    empty = jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), row)
    return lax.fori_loop(first, end, advance, per_device((start, empty)))[1]
