"""Run a study of either kind: go through its points, save checkpoints and draw a bar."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._support.checks import check_count
from .._support.memory import memory_limit
from .._support.progress import progress_bar
from . import checkpoint as checkpoints
from .checkpoint import Progress
from .devices import all_devices, describe_devices
from .statistics import Tally
from .study import Study
from .sweep import count_points

_MAX_CHUNK = 2**24  # float32 counts a chunk's draws exactly
_NUMBERS_PER_PAIR = 32  # the working memory of a chunk's statistics, which are not tiled


class Point(Protocol):
    """One point of a study's sweep."""

    def run(self, tally: Tally, done: int, stop: int) -> tuple[Tally, int]:
        """Add a chunk after the first `done` draws, and count them all. It may end at `stop`."""

    def is_precise(self, tally: Tally, draws: int) -> bool:
        """Whether the first `draws` are enough."""

    def summarise(self, tally: Tally, draws: int) -> dict[str, Any]:
        """Its entry of `Study.results`, from the first `draws`."""

    def raw_results(self, tally: Tally, draws: int) -> Tally:
        """What the study keeps of each of the first `draws`."""


class Plan(NamedTuple):
    """What differs between the kinds of study."""

    scenario: Any
    identity: dict[str, Any]  # see `identity`
    progress: Progress  # so far
    set_up: Callable[[int], Point]  # from a point's index
    first_stop: int  # the fewest draws after which a point may end
    unit: str  # what its draws are called
    finish: Callable[[Progress], Study]


class Reporting(NamedTuple):
    """Where a running study's progress goes."""

    checkpoint: Path | None
    checkpoint_seconds: float
    show_bar: bool


def chunk_size(draws: int, pairs: int, chunk: int | None, cpu: int, accelerator: int) -> int:
    """The draws held at once, within the limit on working memory.

    One draw has `pairs` user-subcarrier pairs. Unless `chunk` is given, a device holds up to `cpu`
    or `accelerator` pairs.
    """
    devices = all_devices().devices
    affordable = memory_limit() // (_NUMBERS_PER_PAIR * jax.dtypes.result_type(float).itemsize)
    if chunk is None:
        usual = cpu if devices[0].platform == "cpu" else accelerator
        most = devices.size * max(1, min(usual, affordable) // pairs)
        chunk = -(-draws // -(-draws // most))  # equal parts waste nothing
    check_count("chunk", chunk)
    each = -(-min(chunk, draws, _MAX_CHUNK - devices.size) // devices.size)
    return min(each, max(1, affordable // pairs)) * devices.size


def _stopping_counts(scenario: Any, first: int) -> Iterator[int]:
    """The numbers of draws after which a point may end.

    They do not depend on the size of a chunk, so neither does the result.
    """
    stop = scenario.draws if scenario.precision is None else first
    while stop < scenario.draws:
        yield stop
        stop += stop // 4
    yield scenario.draws


@contextlib.contextmanager
def _saving(
    path: Path | None, identity: dict[str, Any], seconds: float
) -> Iterator[Callable[[Progress], None]]:
    """Yield a function that notes progress; it is saved every `seconds`, and on any exit."""
    unsaved: Progress | None = None
    saved_at = time.monotonic()

    def flush() -> None:
        nonlocal unsaved, saved_at
        if path is not None and unsaved is not None and jax.process_index() == 0:
            checkpoints.save(path, identity, unsaved)
        unsaved, saved_at = None, time.monotonic()

    def note(progress: Progress) -> None:
        nonlocal unsaved
        unsaved = progress
        if time.monotonic() - saved_at >= seconds:
            flush()

    try:
        yield note
    finally:
        flush()


def _advance(plan: Plan) -> Iterator[Progress]:
    """Yield the progress after each chunk."""
    scenario, (results, done, tally, raw_results, devices) = plan.scenario, plan.progress
    devices = tuple(dict.fromkeys([*devices, describe_devices()]))
    stops = list(_stopping_counts(scenario, plan.first_stop))
    for number in range(len(results), count_points(scenario.sweep)):
        point, end = plan.set_up(number), None
        while end is None:
            coming = [stop for stop in stops if stop > done]
            tally, done = point.run(tally, done, coming[0])
            due = (stop for stop in coming if stop <= done)
            end = next((x for x in due if x == scenario.draws or point.is_precise(tally, x)), None)
            if end is not None:
                raw_results = [*raw_results, point.raw_results(tally, end)]
                results, done, tally = [*results, point.summarise(tally, end)], 0, {}
            yield Progress(results, done, tally, raw_results, devices)


def run_to_end(plan: Plan, reporting: Reporting) -> Study:
    """Run what is left of a study."""
    scenario, state, path = plan.scenario, plan.progress, reporting.checkpoint

    def position(state: Progress) -> int:
        return len(state.results) * scenario.draws + state.draws

    if jax.process_count() > 1:
        place = np.array([len(state.results), state.draws], np.uint32)
        multihost_utils.assert_equal(place, f"every host must see the same checkpoint, {path}")
    total = count_points(scenario.sweep) * scenario.draws
    show = reporting.show_bar and jax.process_index() == 0
    with (
        progress_bar(total, plan.unit, position(state), show) as update,
        _saving(path, plan.identity, reporting.checkpoint_seconds) as note,
    ):
        for following in _advance(plan):
            note(following)
            update(position(following) - position(state))
            state = following
    return plan.finish(state)
