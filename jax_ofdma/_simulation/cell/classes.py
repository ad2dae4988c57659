"""The classes of users in a cell's scenario.

A `scenario` here is a `CellScenario`. That class imports this module.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._scheduling.classes import UserClass, check_classes
from ..._scheduling.ranges import COUNTS, TRAFFIC, USER_CLASS
from ..._scheduling.traffic import Traffic
from ..._support.checks import check_count, check_number
from ..plain import check_keys

_OF_TRAFFIC = ("activity", "burst_slots", "packet_bits", "buffer_bits")
_WITHOUT_A_DEFAULT = ("load_mbit_per_s", "packet_bits", "buffer_bits", "deadline_slots")
_BY_WEIGHTS = ("priority", "guaranteed_mbit_per_s", "min_share", "max_share")
_NUMBERS = {
    "load_mbit_per_s": TRAFFIC["mean_rate"],
    "guaranteed_mbit_per_s": USER_CLASS["guaranteed_rate"],
    **{name: TRAFFIC[name] for name in _OF_TRAFFIC},
    **{name: x for name, x in USER_CLASS.items() if name != "guaranteed_rate"},
}
CLASS_KEYS = ("users", "deadline_slots", *_NUMBERS)


def floats(value: Any) -> Any:
    """Numbers as an argument of a compiled program; None stays."""
    return None if value is None else np.array(value, float)


def traffic_of(scenario: Any, keys: Mapping[str, Any]) -> Traffic | None:
    """The traffic that a scenario's or a class's `keys` describe."""
    if keys.get("load_mbit_per_s") is None:
        return None
    return Traffic(
        np.multiply(keys["load_mbit_per_s"], 1e3 * scenario.slot_ms),
        **{name: floats(keys.get(name, getattr(scenario, name))) for name in _OF_TRAFFIC},
        deadline_slots=keys.get("deadline_slots"),
    )


def user_classes(scenario: Any) -> tuple[UserClass, ...] | None:
    """The scenario's classes as a scheduler takes them, or None."""

    def build(keys: Mapping[str, Any]) -> UserClass:
        needs = {name: floats(keys.get(name)) for name in USER_CLASS}
        if (rate := keys.get("guaranteed_mbit_per_s")) is not None:
            needs["guaranteed_rate"] = floats(rate * 1e3 * scenario.slot_ms)
        return UserClass(keys["users"], traffic_of(scenario, keys), **needs)

    return tuple(map(build, scenario.classes.values())) or None


def has_key(scenario: Any, *names: str) -> bool:
    """Whether the scenario or one of its classes sets one of these keys."""
    tables = [vars(scenario), *scenario.classes.values()]
    return any(table.get(name) is not None for table in tables for name in names)


def class_of_users(scenario: Any) -> np.ndarray:
    """`[M]` the number of each user's class."""
    sizes = [keys["users"] for keys in scenario.classes.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def _check_class(scenario: Any, name: str, keys: Any) -> None:
    place = f"classes.{name}"
    if not isinstance(name, str) or not name or "." in name:
        raise ValueError(f"a class's name must be text without a dot, not {name!r}")
    check_keys(place, keys, CLASS_KEYS, required=["users"])
    check_count(f"{place}.users", keys["users"])
    given = {key: x for key, x in keys.items() if x is not None}
    if "deadline_slots" in given:
        check_count(f"{place}.deadline_slots", given["deadline_slots"], *COUNTS["deadline_slots"])
    for key in given.keys() & _NUMBERS.keys():
        least, most = _NUMBERS[key]
        check_number(f"{place}.{key}", given[key], least=least, most=min(most, 1e15))
    has_load = "load_mbit_per_s" in given or f"{place}.load_mbit_per_s" in scenario.sweep
    if not has_load and (unread := given.keys() & {"deadline_slots", *_OF_TRAFFIC}):
        raise ValueError(f"{place}.{min(unread)} needs load_mbit_per_s: its buffers are full")
    if scenario.policy == "round_robin" and (unmet := given.keys() & set(_BY_WEIGHTS)):
        raise ValueError(f"round_robin serves users in turn, so it cannot follow {min(unmet)}")


def check_scenario_classes(scenario: Any) -> None:
    """Raise unless the scenario's classes are sound."""
    if not isinstance(scenario.classes, Mapping):
        raise ValueError(f"classes must be a table of classes by name, not {scenario.classes!r}")
    if not scenario.classes:
        return
    for name, keys in scenario.classes.items():
        _check_class(scenario, name, keys)
    for key in _WITHOUT_A_DEFAULT:
        if getattr(scenario, key) is not None:
            raise ValueError(f"each class has its own traffic: move {key} into the classes")
    if (count := len(class_of_users(scenario))) != scenario.users:
        raise ValueError(f"the classes have {count} users in all, but users is {scenario.users}")
    check_classes(user_classes(scenario))
