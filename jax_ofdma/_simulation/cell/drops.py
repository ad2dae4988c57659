"""Set up a study of a cell: its schemes, its points, and the batches that they run in."""

import collections
import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._scheduling.rules.interface import Rule
from ..._scheduling.slots import Policy
from ..checkpoint import Checkpoint, Progress
from ..identity import function_name
from ..running import Plan
from ..statistics import Tally
from ..study import current_versions
from . import figures, summary
from .batches import Batches, Setting, program_of
from .identity import check_resumable, describe_run
from .names import OURS
from .parts import RULE_PREFIX, Parts, checked_parts, has_parameter, with_swept_parameters
from .scenario import CellScenario
from .setting import set_up
from .sizes import check_room, chunk_sizes
from .study import CellStudy, nested_drops
from .tuning import tuned_keys

_FIRST_STOP = 16
_SET_BY_A_CHANNEL = (
    *("site", "snr_db", "max_snr_db", "speed_kmh", "max_speed_kmh", "profile", "carrier_hz"),
    *("pilot_history", "pilot_boost_db", "spread_deg"),
)
_SET_BY_ITS_PILOTS = ("pilot_period", "feedback_slots")  # but they also time CQI reports


class _Point(NamedTuple):
    """A `running.Point`. Its tally holds every drop's figures, by scheme and name."""

    scenario: CellScenario
    values: dict[str, Any]
    batches: Batches
    number: int
    tuned: dict[str, dict[str, Any]]  # by scheme, the keys that tuning has set

    def run(self, tally: Tally, done: int, stop: int) -> tuple[Tally, int]:
        tally = dict(tally)
        for index, found in enumerate(self.batches.figures(self.number, done)):
            for name, new in found.items():
                # An older release kept fewer figures of its drops.
                unknown = np.full((done, *new.shape[1:]), np.nan, new.dtype)
                key = f"{index}/{name}"
                tally[key] = np.concatenate([tally.get(key, unknown), new])
        return tally, done + self.batches.drops

    def is_precise(self, tally: Tally, draws: int) -> bool:
        return summary.is_precise(self.scenario, len(self.tuned), tally, draws)

    def summarise(self, tally: Tally, draws: int) -> dict[str, Any]:
        return summary.summarise_point(self.scenario, self.tuned, self.values, tally, draws)

    def raw_results(self, tally: Tally, draws: int) -> Tally:
        return {
            f"{index}/{name}": x
            for index in range(len(self.tuned))
            for name, x in figures.of_users(
                self.scenario, figures.of_scheme(tally, index, draws)
            ).items()
        }


def _check_sweep(scenario: CellScenario, rules: Mapping[str, Rule], channel: Any) -> None:
    """Raise if a swept key would change nothing."""
    has_only_pilots = set(scenario.sweep.get("reports", [scenario.reports])) == {"pilots"}
    replaced = _SET_BY_A_CHANNEL + _SET_BY_ITS_PILOTS * has_only_pilots
    for key in scenario.sweep:
        path = key.removeprefix(RULE_PREFIX)
        if path != key and not any(has_parameter(rule, path) for rule in rules.values()):
            raise ValueError(
                f"the sweep has {key}, but no rule that was given to simulate as one of `rules` "
                f"has the field {path!r}"
            )
        if channel is not None and key.partition(".")[0] in replaced:
            raise ValueError(f"the sweep has {key}, which a channel of your own does not follow")


def _settings(
    scenario: CellScenario,
    schemes: Mapping[str, Parts],
    point: Mapping[str, Any],
    tuned: Mapping[str, dict[str, Any]],
) -> list[Setting]:
    at_point, settings = scenario.at(point), []
    for name, parts in schemes.items():
        own = dataclasses.replace(at_point, **tuned[name]) if tuned.get(name) else at_point
        setting = set_up(own, name if name in scenario.schemes else OURS)
        settings.append(with_swept_parameters(*setting, parts.rule, point))
    return settings


def _is_own(parts: Parts) -> bool:
    return any(part is not None for part in parts)


def plan(
    scenario: CellScenario,
    rules: Mapping[str, Rule],
    policies: Mapping[str, Policy],
    channel: Any,
    chunk: int | None,
    saved: Checkpoint,
) -> Plan:
    """Set up a study of a cell, which goes on from what is `saved`."""
    own = {x: checked_parts(rules.get(x), policies.get(x), channel) for x in {**rules, **policies}}
    if taken := [name for name in own if name in scenario.schemes]:
        raise ValueError(f"the scenario already has a scheme called {taken[0]!r}")
    schemes = dict.fromkeys(scenario.schemes, checked_parts(None, None, channel)) | own
    if not schemes:
        raise ValueError("schemes is empty: there is nothing to simulate")
    if channel is not None and scenario.at(scenario.points()[0]).layout is not None:
        raise ValueError("give either a layout or a channel of your own: each sets the links")
    _check_sweep(scenario, rules, channel)
    points, parts = scenario.points(), list(schemes.values())
    functions = [x.as_function() if _is_own(x) else None for x in parts]

    alike: dict[Hashable, dict[int, list[Setting]]] = collections.defaultdict(dict)
    for number, point in enumerate(points):
        settings = _settings(scenario, schemes, point, {})
        alike[tuple(map(program_of, settings))][number] = settings
    batches: dict[int, Batches] = {}
    own_programs = []
    for group in alike.values():
        first = next(iter(group.values()))
        check_room(parts, first)
        draws = scenario.draws, scenario.draws * len(group)
        sizes = chunk_sizes(parts, first, draws, chunk, jax.default_backend())
        batches |= dict.fromkeys(group, Batches(group, functions, *sizes))
        own_programs += [each for each in zip(parts, first, strict=True) if _is_own(each[0])]

    identity = {}
    if saved.path is not None:
        identity = describe_run(scenario, rules, policies, own, channel, own_programs)
    if saved.identity:
        check_resumable(saved, identity)

    def set_up_point(number: int) -> _Point:
        point = points[number]
        at_point, shared = scenario.at(point), batches[number]
        tuned = {
            name: tuned_keys(at_point, name, x, point, chunk) if name in scenario.schemes else {}
            for name, x in schemes.items()
        }
        if any(tuned.values()):
            settings = {number: _settings(scenario, schemes, point, tuned)}
            shared = Batches(settings, functions, shared.drops, shared.drops)
        return _Point(at_point, point, shared, number, tuned)

    finish = functools.partial(_finish, scenario, None if channel is None else _described(channel))
    return Plan(scenario, identity, saved.progress, set_up_point, _FIRST_STOP, "drops", finish)


def _described(channel: Any) -> str:
    if callable(channel):
        return f"the channels of {function_name(channel)}"
    return f"the same {type(channel).__name__} in every drop"


def _finish(scenario: CellScenario, channel: str | None, progress: Progress) -> CellStudy:
    drops = nested_drops(progress.results, progress.raw_results)
    versions = current_versions()
    return CellStudy(scenario, progress.results, versions, progress.device, None, drops, channel)
