"""The points of a sweep, for either kind of scenario."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .plain import check_keys, to_plain

_MAX_POINTS = 10_000


def count_points(sweep: Mapping[str, Any]) -> int:
    """The number of combinations of the swept values, which is 1 without a sweep."""
    return math.prod(map(len, sweep.values()))


def sweep_points(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the swept values, the last key changing fastest."""
    swept = to_plain(sweep)
    return [dict(zip(swept, row, strict=True)) for row in itertools.product(*swept.values())]


def dotted(sweep: Any) -> Any:
    """Join nested keys with dots. TOML reads `site.radius_m` as {"site": {"radius_m": ...}}."""
    if not isinstance(sweep, Mapping):
        return sweep
    flat: dict[str, Any] = {}
    for key, values in sweep.items():
        is_table = isinstance(values, Mapping) and len(values) > 0
        inner = {f"{key}.{x}": y for x, y in dotted(values).items()} if is_table else {key: values}
        if twice := [name for name in inner if name in flat]:
            raise ValueError(f"sweep has the key {twice[0]} twice")
        flat |= inner
    return flat


def check_sweep(sweep: Any, keys: Iterable[str]) -> None:
    """Raise unless `sweep` gives lists of values for some of `keys`."""
    check_keys("sweep", sweep, keys)
    for name, values in sweep.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise ValueError(f"sweep.{name} must be a list of one or more values")
    if count_points(sweep) > _MAX_POINTS:
        raise ValueError(f"sweep has more than {_MAX_POINTS:,} points")


def check_points(scenario: Any) -> None:
    """Raise now, and not in the middle of a study, if some point makes a bad scenario."""
    if scenario.sweep:
        for point in scenario.points():
            scenario.at(point)
