"""Run a study of single slots, a chunk of draws at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._allocation.constrained.limits import Limits
from .._allocation.discrete.table import resolve
from .checkpoint import Checkpoint, Progress, check_identity
from .chunk import SAMPLERS, Sampler, run_chunk
from .identity import describe_run
from .migration import migrate_progress, migrate_scenario
from .own import OwnFunction
from .running import Plan, chunk_size
from .scenario import Scenario, limits_of
from .schemes import SCHEMES, Scheme, Setting, own_scheme
from .statistics import Tally, estimate, is_within, merge
from .study import Study, current_versions
from .summary import summarise_point
from .tuning import best_backoff_db

_CHUNK_PAIRS = {"cpu": 2**19, "accelerator": 2**24}  # per device
_FIRST_STOP = 1024


def _setting(scenario: Scenario) -> Setting:
    """The arrays of a scenario that has no sweep."""
    channel, limits = scenario.channel(), limits_of(scenario)
    budget = channel.budget if limits is None or limits.budgets is None else limits.budgets.sum()
    return Setting(
        channel,
        np.uint32(scenario.seed),
        np.float64(budget),
        scenario.user_weights(),
        resolve(scenario.table),
        np.float64(10 ** (scenario.backoff_db / 10)),
        np.float64(scenario.packet_bits),
        limits,
    )


def _gather_schemes(
    scenario: Scenario, allocators: Mapping[str, Callable[..., Any]]
) -> dict[str, Scheme]:
    """The scenario's schemes, followed by those of the user's own `allocators`."""
    schemes = {name: SCHEMES[name] for name in scenario.schemes}
    if taken := [name for name in allocators if name in schemes]:
        raise ValueError(f"the scenario already has a scheme called {taken[0]!r}")
    schemes |= {name: own_scheme(allocator) for name, allocator in allocators.items()}
    if not schemes:
        raise ValueError("schemes is empty: there is nothing to simulate")
    return schemes


class _Point:
    """A `running.Point`. Schemes that tune their back-off do so when it is set up."""

    def __init__(
        self,
        setting: Setting,
        precision: float | None,
        schemes: Mapping[str, Scheme],
        sampler: Sampler | OwnFunction,
        size: int,
        values: dict[str, Any],
    ) -> None:
        self.sampler, self.size, self.values = sampler, size, values
        self.precision, self.setting = precision, setting
        self.schemes = {
            name: x._replace(backoff_db=best_backoff_db(x, sampler, setting, size))
            if x.tuned
            else x
            for name, x in schemes.items()
        }

    def run(self, tally: Tally, done: int, stop: int) -> tuple[Tally, int]:
        count = min(self.size, stop - done)
        chunk = run_chunk(self.schemes, self.sampler, self.setting, self.size, done, count)
        return merge(tally, chunk), done + count

    def is_precise(self, tally: Tally, draws: int) -> bool:
        rates = [estimate(tally[f"{index}/weighted_rate"]) for index in range(len(self.schemes))]
        return self.precision is not None and all(is_within(x, self.precision) for x in rates)

    def summarise(self, tally: Tally, draws: int) -> dict[str, Any]:
        return summarise_point(self.values, draws, self.schemes, tally)

    def raw_results(self, tally: Tally, draws: int) -> Tally:
        return {}


def plan(
    scenario: Scenario,
    allocators: Mapping[str, Callable[..., Any]],
    own_sampler: Sampler | None,
    chunk: int | None,
    saved: Checkpoint,
) -> Plan:
    """Set up a study of single slots, which goes on from what is `saved`."""
    path, progress = saved.path, saved.progress
    if saved.identity:
        scenario = migrate_scenario(path, saved.identity, scenario)
    points = scenario.points()
    first = _setting(scenario.at(points[0]))
    schemes = _gather_schemes(scenario, allocators)
    size = chunk_size(scenario.draws, first.pairs, chunk, **_CHUNK_PAIRS)
    sampler = SAMPLERS[scenario.sampler] if own_sampler is None else OwnFunction(own_sampler)
    identity = describe_run(scenario, first, schemes, sampler, size) if path else {}
    if saved.identity:
        check_identity(path, vars(Limits()) | saved.identity, identity)  # older ones had no limits
        progress = migrate_progress(path, saved.identity, identity, schemes, progress)

    def set_up(number: int) -> _Point:
        setting = _setting(scenario.at(points[number])) if number else first
        return _Point(setting, scenario.precision, schemes, sampler, size, points[number])

    def finish(progress: Progress) -> Study:
        return Study(scenario, progress.results, current_versions(), progress.device)

    return Plan(scenario, identity, progress, set_up, _FIRST_STOP, "draws", finish)
