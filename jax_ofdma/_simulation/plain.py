"""Scenarios as plain data: lists, dictionaries, numbers and strings."""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable
from .._channel.ofdm import Profile
from .._channel.tdl import tdl
from .._support.text import known_name

_MAX_POINTS = 10_000
# Left out at their defaults, so that a scenario reads the same as in checkpoints that lack them.
_UNWRITTEN = (("tones_per_subcarrier", 1), ("period", 1), ("fixed_db", None))


def field_names(kind: Any) -> list[str]:
    """Of a dataclass."""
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


def from_table(name: str, kind: Any, data: Any) -> Any:
    """The dataclass `kind`, from the table called `name`."""
    check_keys(name, data, field_names(kind))
    return kind(**data)


def read_table(data: Any) -> RateTable:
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


def read_draws(value: Any) -> Any:
    """A count, which may be written as 1e6."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def known_schemes(schemes: Any, names: Collection[str]) -> Any:
    """A list of distinct `names`, in any case."""
    if not isinstance(schemes, list | tuple):
        raise ValueError(f"schemes must be a list of names, not {schemes!r}")
    found = type(schemes)(known_name("each of schemes", name, names) for name in schemes)
    for name in found:
        if found.count(name) > 1:
            raise ValueError(f"schemes names {name!r} twice")
    return found


def check_sweep(sweep: Any, keys: Iterable[str]) -> None:
    """Raise unless `sweep` gives lists of values for some of `keys`."""
    check_keys("sweep", sweep, keys)
    for name, values in sweep.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
            raise ValueError(f"sweep.{name} must be a list of one or more values")
    if math.prod(map(len, sweep.values())) > _MAX_POINTS:
        raise ValueError(f"sweep has more than {_MAX_POINTS:,} points")


def sweep_points(sweep: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the swept values, the last key changing fastest."""
    swept = to_plain(sweep)
    return [dict(zip(swept, row, strict=True)) for row in itertools.product(*swept.values())]
