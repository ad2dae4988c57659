"""`simulate`, and the chunks of a study of single slots."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._support.checks import check_number
from .._support.host import PathLike, check_destination
from .._support.memory import explains_memory
from .._support.programs import prepare
from . import checkpoint as checkpoints
from .cell import drops
from .cell.scenario import CellScenario
from .cell.study import CellStudy
from .checkpoint import Progress
from .chunk import SAMPLERS, Sampler, Setting, run_chunk
from .identity import describe_run, migrate_progress, migrate_scenario, numerical_settings
from .own import OwnFunction
from .running import chunk_size, looks, run_to_end
from .scenario import Scenario, table_two
from .schemes import DEFAULT_SCHEMES, SCHEMES, Scheme, own_scheme, with_fewer_programs
from .statistics import Tally, estimate, merge
from .study import Study, current_versions, summarise_point
from .tuning import best_backoff_db

_CHUNK_CELLS = {"cpu": 2**19, "accelerator": 2**24}  # per device
_FIRST_LOOK = 1024
_SHORT_STUDY_CELLS = 2**26  # over all draws, points and schemes


def is_short(scenario: Scenario | CellScenario) -> bool:
    """Whether the study takes less time to run than to compile."""
    if not isinstance(scenario, Scenario) or not set(scenario.schemes) <= set(DEFAULT_SCHEMES):
        return False  # the other schemes, and cells, take far longer for each draw
    points = scenario.points()
    cells = scenario.at(points[0]).channel().error_variance.size
    return scenario.sampler == "independent" and (
        cells * scenario.draws * len(points) * len(scenario.schemes) <= _SHORT_STUDY_CELLS
    )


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
        prepare(functools.partial(run_chunk, schemes, sampler, setting, size, 0, size))
        backoffs = {}
        if tuned := [name for name, scheme in schemes.items() if scheme.tuned]:
            backoff_db = best_backoff_db(sampler, setting, size)
            setting = setting._replace(tuned_margin=np.float64(10 ** (backoff_db / 10)))
            backoffs = dict.fromkeys(tuned, backoff_db)
        while not finished:
            look = next(x for x in looks(scenario, _FIRST_LOOK) if x > done)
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


@explains_memory
def simulate(
    scenario: Scenario | CellScenario | None = None,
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
        scenario: by default the paper's set-up at 5, 10 and 15 dB. A `CellScenario` gives a
            `CellStudy`, and takes no `allocators` or `sampler`.
        allocators: more schemes by name. Each is a JAX function `(csi, budget, weights)` of a
            batch `[draws, M, K]`, whose result `score` accepts. It may be a partial function, a
            dataclass or a pytree that holds parameters, and its own rate `table`.
        sampler: a JAX function `(key, channel)` that returns one `Draw`.
        chunk: draws held at once, over all devices. It changes results by rounding only.
        checkpoint: a file to save progress to, and to resume from if it exists.
        checkpoint_seconds: the time between saves.
        progress: whether to draw a bar when standard error is a terminal.

    Returns:
        A `Study`, or a `CellStudy`.
    """
    scenario = table_two() if scenario is None else scenario
    if not isinstance(scenario, Scenario | CellScenario):
        raise ValueError("scenario must be a Scenario; read a file with read_scenario")
    check_number("checkpoint_seconds", checkpoint_seconds, least=0)
    path = None if checkpoint is None else check_destination(checkpoint)
    stored, state = checkpoints.load(path) if path and path.exists() else ({}, Progress([], 0, {}))
    if stored and stored.get("kind") != scenario.to_dict().get("kind"):
        raise ValueError(f"{path} is the checkpoint of another kind of scenario: name another file")
    follow = functools.partial(run_to_end, path=path, seconds=checkpoint_seconds, show=progress)
    if isinstance(scenario, CellScenario):
        if allocators or sampler:
            raise ValueError("a cell's study takes no allocators or sampler: use a CodedScheduler")
        identity = scenario.to_dict() | numerical_settings()
        if path and stored:
            checkpoints.check_identity(path, stored, identity)
        results = follow(scenario, drops.advance(scenario, chunk, state), state, identity, "drops")
        return CellStudy(scenario, results, current_versions())

    schemes, allocators = {name: SCHEMES[name] for name in scenario.schemes}, allocators or {}
    if is_short(scenario):
        schemes = with_fewer_programs(schemes)
    if taken := [name for name in allocators if name in schemes]:
        raise ValueError(f"the scenario already has a scheme called {taken[0]!r}")
    schemes |= {name: own_scheme(allocator) for name, allocator in allocators.items()}
    if not schemes:
        raise ValueError("schemes is empty: there is nothing to simulate")
    cells = scenario.at(scenario.points()[0]).channel().error_variance.size
    size = chunk_size(scenario.draws, cells, chunk, **_CHUNK_CELLS)
    source = SAMPLERS[scenario.sampler] if sampler is None else OwnFunction(sampler)

    if path and stored:
        scenario = migrate_scenario(path, stored, scenario)
    identity = describe_run(scenario, schemes, source, size) if path else {}
    if path and stored:
        checkpoints.check_identity(path, stored, identity)
        state = migrate_progress(path, stored, identity, schemes, state)
    results = follow(
        scenario, _advance(scenario, schemes, source, size, state), state, identity, "draws"
    )
    return Study(scenario, results, current_versions())
