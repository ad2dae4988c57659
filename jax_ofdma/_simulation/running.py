"""What every study does while it runs: size its chunks, save checkpoints and draw a bar."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._support.checks import check_count
from .._support.host import progress_bar
from .._support.memory import memory_limit
from . import checkpoint as checkpoints
from .checkpoint import Progress
from .devices import all_devices
from .sweep import count_points

_MAX_CHUNK = 2**24  # float32 counts a chunk's draws exactly
_NUMBERS_PER_PAIR = 32  # the working memory of a chunk's statistics, which are not tiled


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


def stopping_counts(scenario: Any, first: int) -> Iterator[int]:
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


def run_to_end(
    scenario: Any,
    chunks: Iterator[Progress],
    state: Progress,
    identity: dict[str, Any],
    unit: str,
    reporting: Reporting,
) -> list[dict[str, Any]]:
    """Run the `chunks` that follow `state`, and return the results of all points."""
    path = reporting.checkpoint

    def position(state: Progress) -> int:
        return len(state.results) * scenario.draws + state.draws

    if jax.process_count() > 1:
        place = np.array([len(state.results), state.draws], np.uint32)
        multihost_utils.assert_equal(place, f"every host must see the same checkpoint, {path}")
    total = count_points(scenario.sweep) * scenario.draws
    show = reporting.show_bar and jax.process_index() == 0
    with (
        progress_bar(total, unit, position(state), show) as update,
        _saving(path, identity, reporting.checkpoint_seconds) as note,
    ):
        for following in chunks:
            note(following)
            update(position(following) - position(state))
            state = following
    return state.results
