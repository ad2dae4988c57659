"""The points of a sweep, for either kind of scenario."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .plain import check_keys, to_plain

if TYPE_CHECKING:
    from .cell.scenario import CellScenario
    from .scenario import Scenario

_MAX_POINTS = 10_000


def count_points(sweep: Mapping[str, Any]) -> int:
    """The number of combinations of the swept values, which is 1 without a sweep."""
    return math.prod(map(len, sweep.values()))


def sweep_points(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the swept values, the last key changing fastest."""
    swept = to_plain(sweep)
    return [dict(zip(swept, row, strict=True)) for row in itertools.product(*swept.values())]


def changed_fields(scenario: "Scenario", point: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that `point` changes. Two of its keys lie inside the pilots and the table."""
    changes = dict(point)
    if "feedback_delay" in changes:
        delay = changes.pop("feedback_delay")
        changes["pilots"] = dataclasses.replace(scenario.pilots, feedback_delay=delay)
    if "ber" in changes:
        constants = to_plain(resolve(scenario.table))
        changes["table"] = RateTable(**constants | {"ber": changes.pop("ber")})
    return changes


def check_sweep(sweep: Any, keys: Iterable[str]) -> None:
    """Raise unless `sweep` gives lists of values for some of `keys`."""
    check_keys("sweep", sweep, keys)
    for name, values in sweep.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise ValueError(f"sweep.{name} must be a list of one or more values")
    if count_points(sweep) > _MAX_POINTS:
        raise ValueError(f"sweep has more than {_MAX_POINTS:,} points")


def check_points(scenario: "Scenario | CellScenario") -> None:
    """Raise now, and not in the middle of a study, if some point makes a bad scenario."""
    if scenario.sweep:
        for point in scenario.points():
            scenario.at(point)
