"""Run a study of single slots, a chunk of draws at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._allocation.discrete.table import resolve
from .checkpoint import Progress
from .chunk import Sampler, run_chunk
from .own import OwnFunction
from .running import stopping_counts
from .scenario import Scenario
from .schemes import SCHEMES, Scheme, Setting, own_scheme
from .statistics import Tally, estimate, is_within, merge
from .summary import summarise_point
from .tuning import best_backoff_db

CHUNK_PAIRS = {"cpu": 2**19, "accelerator": 2**24}  # per device
_FIRST_STOP = 1024


def _setting(scenario: Scenario) -> Setting:
    """The arrays of a scenario that has no sweep."""
    channel = scenario.channel()
    return Setting(
        channel,
        np.uint32(scenario.seed),
        np.float64(channel.budget),
        scenario.user_weights(),
        resolve(scenario.table),
        np.float64(10 ** (scenario.backoff_db / 10)),
        np.float64(scenario.packet_bits),
    )


def first_setting(scenario: Scenario) -> Setting:
    """The setting of the first point, which decides the size of a chunk."""
    return _setting(scenario.at(scenario.points()[0]))


def gather_schemes(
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


def _is_precise(tally: Tally, schemes: int, precision: float | None) -> bool:
    rates = [estimate(tally[f"{index}/weighted_rate"]) for index in range(schemes)]
    return precision is not None and all(is_within(rate, precision) for rate in rates)


def advance(
    scenario: Scenario,
    first: Setting,
    schemes: Mapping[str, Scheme],
    sampler: Sampler | OwnFunction,
    size: int,
    progress: Progress,
) -> Iterator[Progress]:
    """Go on from `progress` in chunks of `size` draws, and yield the progress after each."""
    results, done, tally = progress.results, progress.draws, progress.tally
    for point in scenario.points()[len(results) :]:
        setting, finished = _setting(scenario.at(point)) if results else first, False
        backoffs = {}
        if tuned := [name for name, scheme in schemes.items() if scheme.tuned]:
            backoff_db = best_backoff_db(sampler, setting, size)
            setting = setting._replace(tuned_margin=np.float64(10 ** (backoff_db / 10)))
            backoffs = dict.fromkeys(tuned, backoff_db)
        while not finished:
            stop = next(x for x in stopping_counts(scenario, _FIRST_STOP) if x > done)
            count = min(size, stop - done)
            tally = merge(tally, run_chunk(schemes, sampler, setting, size, done, count))
            done += count
            finished = done == stop and (
                done == scenario.draws or _is_precise(tally, len(schemes), scenario.precision)
            )
            if finished:
                result = summarise_point(point, done, list(schemes), tally, backoffs)
                results, done, tally = [*results, result], 0, {}
            yield Progress(results, done, tally)
