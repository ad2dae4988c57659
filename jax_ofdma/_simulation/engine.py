"""`simulate`: set up a study of either kind, resume it from its checkpoint, and run it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._scheduling.rules.interface import Rule
from .._scheduling.slots import Policy
from .._support.checks import check_number
from .._support.host import PathLike, check_destination
from .._support.memory import explains_memory
from . import checkpoint as checkpoints
from . import slots
from .cell import drops
from .cell.scenario import KIND, CellScenario
from .checkpoint import Checkpoint, Progress
from .chunk import Sampler
from .running import Reporting, run_to_end
from .scenario import Scenario, table_two
from .study import Study


def _load(path: Path | None, kind: str | None) -> Checkpoint:
    """What a checkpoint holds, which is nothing if there is none yet."""
    if path is None or not path.exists():
        return Checkpoint(path, {}, Progress.start())
    identity, progress = checkpoints.load(path)
    if identity and identity.get("kind") != kind:
        raise ValueError(f"{path} is the checkpoint of another kind of scenario: name another file")
    return Checkpoint(path, identity, progress)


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
    rules: Mapping[str, Rule] | None = None,
    policies: Mapping[str, Policy] | None = None,
    channel: Any = None,
) -> Study:
    """Compare schemes on the same random draws, on all of `jax.devices()`.

    Args:
        scenario: by default the paper's set-up at 5, 10 and 15 dB. A `CellScenario` gives a
            `CellStudy`, and takes `rules` and `policies` in place of `allocators` and `sampler`.
        allocators: more schemes by name. Each is a JAX function `(csi, budget, weights)` of a
            batch `[draws, M, K]`, whose result `score` accepts. It may be a partial function, a
            dataclass or a pytree that holds parameters, and its own rate `table`.
        sampler: a JAX function `(key, channel)` that returns one `Draw`.
        chunk: draws held at once, over all devices. It changes only how they are rounded.
        checkpoint: a file to save progress to, and to resume from if it exists.
        checkpoint_seconds: the time between saves.
        progress: whether to draw a bar when standard error is a terminal.
        rules: more schemes by name, each a `Rule` that runs under the scenario's policy.
        policies: more schemes by name, each a policy that runs with our rule, or with the one of
            `rules` that has its name.
        channel: for a cell, in place of the scenario's channel: a JAX function from a key to a
            drop's `Channel`, `Trace`, `ArrayChannel` or `ArrayTrace`; or one of those, for all
            drops. It needs the scenario's users, PRBs and antennas. Each PRB has a power of 1.

    Returns:
        A `Study`, or a `CellStudy`.
    """
    scenario = table_two() if scenario is None else scenario
    if not isinstance(scenario, Scenario | CellScenario):
        raise ValueError("scenario must be a Scenario; read a file with read_scenario")
    check_number("checkpoint_seconds", checkpoint_seconds, least=0)
    path = None if checkpoint is None else check_destination(checkpoint)
    if isinstance(scenario, Scenario):
        if channel is not None:
            raise ValueError("a study of single slots takes a channel of your own as `sampler`")
        if rules or policies:
            raise ValueError("rules and policies work over many slots: use a CellScenario")
        plan = slots.plan(scenario, allocators or {}, sampler, chunk, _load(path, None))
    else:
        if allocators or sampler:
            raise ValueError(
                "a cell's study takes no allocators or sampler: give it rules or a channel"
            )
        plan = drops.plan(scenario, rules or {}, policies or {}, channel, chunk, _load(path, KIND))
    return run_to_end(plan, Reporting(path, checkpoint_seconds, progress))
