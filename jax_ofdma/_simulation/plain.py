"""Write and read scenarios as plain data: lists, dictionaries, numbers and strings."""

import dataclasses
import difflib
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable
from .._channel.layout import Layout
from .._channel.ofdm import Numerology, Pilots, Profile
from .._channel.site import Site
from .._channel.tdl import tdl
from .._support.text import check_version, known_name

_FORMAT_VERSION = 1
# These fields are not written at their defaults, so that older checkpoints, which lack them, match.
_UNWRITTEN = (("tones_per_subcarrier", 1), ("period", 1), ("fixed_db", None))


def field_names(kind: Any) -> list[str]:
    """The names of a dataclass's fields."""
    return [field.name for field in dataclasses.fields(kind)]


def check_keys(place: str, data: Any, known: Iterable[str], required: Iterable[str] = ()) -> None:
    """Raise unless `data` is a table with only `known` keys, and all `required` ones."""
    if not isinstance(data, Mapping):
        raise ValueError(f"{place} must be a table of keys and values, not {data!r}")
    known = list(known)
    for key in data:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"known keys: {', '.join(known)}"
            raise ValueError(f"unknown key {key!r} in {place}; {hint}")
    for key in required:
        if key not in data:
            raise ValueError(f"{place} lacks the key {key!r}")


def to_plain(value: Any) -> Any:
    """What a scenario file would hold for `value`."""
    if isinstance(value, RateTable):
        a = value.a if np.ptp(value.a) else value.a[0]
        return to_plain({"bits": value.bits, "a": a, "b": value.b, "ber": value.ber})
    if dataclasses.is_dataclass(value):
        fields = {name: to_plain(getattr(value, name)) for name in field_names(value)}
        return {name: x for name, x in fields.items() if (name, x) not in _UNWRITTEN}
    if isinstance(value, Mapping):
        return {key: to_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _read_fields(name: str, kind: Any, data: Any) -> Any:
    """The dataclass `kind`, from the table called `name`."""
    check_keys(name, data, field_names(kind))
    return kind(**data)


def _read_rate_table(data: Any) -> RateTable:
    """A rate table, from its QAM orders or from its own constants."""
    own = ("bits", "a", "b")
    check_keys("table", data, ("orders", *own, "ber"))
    if not any(key in data for key in own):
        return RateTable.qam(**data)
    check_keys("a table with its own bits", data, (*own, "ber"), required=own)
    return RateTable(**data)


def read_profile(data: Any) -> Any:
    """A profile's name, taps or TDL model; or a list of those."""
    if isinstance(data, list):
        return [read_profile(entry) for entry in data]
    if isinstance(data, Mapping) and "tdl" in data:
        check_keys("a TDL profile", data, ("tdl", "delay_spread_ns"), required=["delay_spread_ns"])
        return tdl(data["tdl"], data["delay_spread_ns"])
    if isinstance(data, Mapping):
        check_keys(
            "profile", data, [*field_names(Profile), "tdl"], required=("delays_ns", "powers_db")
        )
        return Profile(**data)
    return data


def _read_draws(value: Any) -> Any:
    """A count, which may be written as 1e6."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


_READERS: dict[str, Callable[[Any], Any]] = {
    "numerology": functools.partial(_read_fields, "numerology", Numerology),
    "pilots": functools.partial(_read_fields, "pilots", Pilots),
    "site": lambda data: None if data is None else _read_fields("site", Site, data),
    "layout": lambda data: None if data is None else _read_fields("layout", Layout, data),
    "draws": _read_draws,
    "table": _read_rate_table,
    "profile": read_profile,
}


def write_scenario(scenario: Any, kind: str | None = None) -> dict[str, Any]:
    """The keys and values of a scenario file. Only a scenario with a `kind` writes that key."""
    return (
        {"format_version": _FORMAT_VERSION} | ({"kind": kind} if kind else {}) | to_plain(scenario)
    )


def read_arguments(data: Any, scenario_class: type, kind: str | None = None) -> dict[str, Any]:
    """The arguments of `scenario_class`, from what `write_scenario` gives or a user has typed."""
    heading = ["format_version", "kind"] if kind else ["format_version"]
    check_keys("the scenario", data, [*heading, *field_names(scenario_class)])
    values = dict(data)
    check_version(values.pop("format_version", _FORMAT_VERSION), _FORMAT_VERSION)
    if kind:
        known_name("kind", values.pop("kind", kind), [kind])
    return values | {name: read(values[name]) for name, read in _READERS.items() if name in values}
