"""`simulate`: set up a study of either kind, resume it from its checkpoint, and run it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._support.checks import check_number
from .._support.host import PathLike, check_destination
from .._support.memory import explains_memory
from . import checkpoint as checkpoints
from . import slots
from .cell import drops
from .cell.scenario import KIND, CellScenario
from .cell.study import CellStudy
from .checkpoint import Progress
from .chunk import SAMPLERS, Sampler
from .identity import describe_run, numerical_settings
from .migration import migrate_progress, migrate_scenario
from .own import OwnFunction
from .running import Reporting, chunk_size, run_to_end
from .scenario import Scenario, table_two
from .study import Study, current_versions


def _load(path: Path | None, kind: str | None) -> tuple[dict[str, Any], Progress]:
    """The identity and the progress in a checkpoint. Both are empty if there is none yet."""
    if path is None or not path.exists():
        return {}, Progress([], 0, {})
    stored, progress = checkpoints.load(path)
    if stored and stored.get("kind") != kind:
        raise ValueError(f"{path} is the checkpoint of another kind of scenario: name another file")
    return stored, progress


def _simulate_cell(scenario: CellScenario, chunk: int | None, reporting: Reporting) -> CellStudy:
    path = reporting.checkpoint
    stored, progress = _load(path, KIND)
    identity = scenario.to_dict() | numerical_settings()
    if path and stored:
        checkpoints.check_identity(path, stored, identity)
    chunks = drops.advance(scenario, chunk, progress)
    results = run_to_end(scenario, chunks, progress, identity, "drops", reporting)
    return CellStudy(scenario, results, current_versions())


def _simulate_slots(
    scenario: Scenario,
    allocators: Mapping[str, Callable[..., Any]],
    own_sampler: Sampler | None,
    chunk: int | None,
    reporting: Reporting,
) -> Study:
    path = reporting.checkpoint
    stored, progress = _load(path, None)
    if path and stored:
        scenario = migrate_scenario(path, stored, scenario)
    first = slots.first_setting(scenario)
    schemes = slots.gather_schemes(scenario, allocators)
    size = chunk_size(scenario.draws, first.pairs, chunk, **slots.CHUNK_PAIRS)
    sampler = SAMPLERS[scenario.sampler] if own_sampler is None else OwnFunction(own_sampler)
    identity = describe_run(scenario, first, schemes, sampler, size) if path else {}
    if path and stored:
        checkpoints.check_identity(path, stored, identity)
        progress = migrate_progress(path, stored, identity, schemes, progress)
    chunks = slots.advance(scenario, first, schemes, sampler, size, progress)
    results = run_to_end(scenario, chunks, progress, identity, "draws", reporting)
    return Study(scenario, results, current_versions())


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
    reporting = Reporting(path, checkpoint_seconds, progress)
    if isinstance(scenario, Scenario):
        return _simulate_slots(scenario, allocators or {}, sampler, chunk, reporting)
    if allocators or sampler:
        raise ValueError("a cell's study takes no allocators or sampler: use a CodedScheduler")
    return _simulate_cell(scenario, chunk, reporting)
