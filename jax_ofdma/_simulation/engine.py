"""Run a scenario chunk by chunk."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._numerics.fusion import on_cpu
from .._support.checks import check_count, check_number
from .._support.host import PathLike, check_destination, progress_bar
from . import checkpoint as checkpoints
from .checkpoint import Progress
from .chunk import SAMPLERS, Sampler, Setting, run_chunk
from .identity import describe_run, migrate_progress, migrate_scenario
from .own import OwnFunction
from .scenario import Scenario, table_two
from .schemes import SCHEMES, Scheme, own_scheme
from .statistics import Tally, estimate, merge
from .study import Study, current_versions, summarise_point
from .tuning import best_backoff_db

_CPU_CHUNK_CELLS, _ACCELERATOR_CHUNK_CELLS = 2**19, 2**24  # per device
_MAX_CHUNK = 2**24  # float32 counts a chunk's draws exactly
_FIRST_LOOK = 1024


def _chunk_size(scenario: Scenario, chunk: int | None) -> int:
    devices = jax.device_count()
    if chunk is None:
        cells = scenario.at(scenario.points()[0]).channel().error_variance.size
        most = devices * max(
            1, (_CPU_CHUNK_CELLS if on_cpu() else _ACCELERATOR_CHUNK_CELLS) // cells
        )
        chunk = -(-scenario.draws // -(-scenario.draws // most))  # equal parts waste nothing
    check_count("chunk", chunk)
    return -(-min(chunk, scenario.draws, _MAX_CHUNK - devices) // devices) * devices


def _next_look(scenario: Scenario, done: int) -> int:
    """Precision is judged at fixed counts, so that where a run stops depends on no chunk size."""
    look = scenario.draws if scenario.precision is None else _FIRST_LOOK
    while look <= done:
        look += look // 4
    return min(look, scenario.draws)


def _is_precise(tally: Tally, schemes: int, precision: float | None) -> bool:
    rates = [estimate(tally[f"{index}/weighted_rate"]) for index in range(schemes)]
    return precision is not None and all(
        rate["ci95"] is not None and rate["ci95"] <= precision * rate["mean"] for rate in rates
    )


def _advance(
    scenario: Scenario,
    schemes: Mapping[str, Scheme],
    sampler: Sampler | OwnFunction,
    size: int,
    progress: Progress,
) -> Iterator[Progress]:
    """The progress after each chunk."""
    results, done, tally = progress
    for point in scenario.points()[len(results) :]:
        setting, finished = Setting.of(scenario.at(point)), False
        backoffs = {}
        if tuned := [name for name, scheme in schemes.items() if scheme.tuned]:
            backoff_db = best_backoff_db(sampler, setting, size)
            setting = setting._replace(tuned_margin=np.float64(10 ** (backoff_db / 10)))
            backoffs = dict.fromkeys(tuned, backoff_db)
        while not finished:
            look = _next_look(scenario, done)
            count = min(size, look - done)
            tally = merge(tally, run_chunk(schemes, sampler, setting, size, done, count))
            done += count
            finished = done == look and (
                done == scenario.draws or _is_precise(tally, len(schemes), scenario.precision)
            )
            if finished:
                result = summarise_point(point, done, list(schemes), tally, backoffs)
                results, done, tally = [*results, result], 0, {}
            yield Progress(results, done, tally)


@contextlib.contextmanager
def _keeper(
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


def simulate(
    scenario: Scenario | None = None,
    *,
    allocators: Mapping[str, Callable[..., Any]] | None = None,
    sampler: Sampler | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    progress: bool = True,
) -> Study:
    """Compare schemes on the same random draws, on all of `jax.devices()`.

    Args:
        scenario: by default the paper's Table II at 5, 10 and 15 dB.
        allocators: more schemes by name. Each is a JAX function `(csi, budget, weights)` of a
            batch `[draws, M, K]`, whose result `score` accepts. It may be a partial function, a
            dataclass or a pytree that holds parameters, and its own rate `table`.
        sampler: a JAX function `(key, channel)` that returns one `Draw`.
        chunk: draws held at once, over all devices. It changes results by rounding only.
        checkpoint: a file to save progress to, and to resume from if it exists.
        checkpoint_seconds: the time between saves.
        progress: whether to draw a bar when standard error is a terminal.
    """
    scenario = table_two() if scenario is None else scenario
    if not isinstance(scenario, Scenario):
        raise ValueError("scenario must be a Scenario; read a file with read_scenario")
    check_number("checkpoint_seconds", checkpoint_seconds, least=0)
    schemes, allocators = {name: SCHEMES[name] for name in scenario.schemes}, allocators or {}
    if taken := [name for name in allocators if name in schemes]:
        raise ValueError(f"the scenario already has a scheme called {taken[0]!r}")
    schemes |= {name: own_scheme(allocator) for name, allocator in allocators.items()}
    if not schemes:
        raise ValueError("schemes is empty: there is nothing to simulate")
    size = _chunk_size(scenario, chunk)
    source = SAMPLERS[scenario.sampler] if sampler is None else OwnFunction(sampler)

    path = None if checkpoint is None else check_destination(checkpoint)
    stored, state = checkpoints.load(path) if path and path.exists() else ({}, Progress([], 0, {}))
    if path and stored:
        scenario = migrate_scenario(path, stored, scenario)
    identity = describe_run(scenario, schemes, source, size) if path else {}
    if path and stored:
        checkpoints.check_identity(path, stored, identity)
        state = migrate_progress(path, stored, identity, schemes, state)

    def position(state: Progress) -> int:
        return len(state.results) * scenario.draws + state.draws

    if jax.process_count() > 1:
        place = np.array([len(state.results), state.draws], np.uint32)
        multihost_utils.assert_equal(place, f"every host must see the same checkpoint, {path}")
    total, show = len(scenario.points()) * scenario.draws, progress and jax.process_index() == 0
    with (
        progress_bar(total, "draws", position(state), show) as update,
        _keeper(path, identity, checkpoint_seconds) as note,
    ):
        for following in _advance(scenario, schemes, source, size, state):
            note(following)
            update(position(following) - position(state))
            state = following
    return Study(scenario, state.results, current_versions())
