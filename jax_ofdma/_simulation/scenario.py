"""What a study simulates, as a dataclass and as plain data."""

import dataclasses
import difflib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .._channel.model import Channel
from .._channel.ofdm import Numerology, Pilots, Profile
from .._support.checks import check_count, check_finite, check_number, check_option
from .._support.text import check_version
from .schemes import DEFAULT_SCHEMES, SCHEMES

SWEEPS = ("snr_db", "speed_kmh", "weights", "feedback_delay", "backoff_db", "ber")
_FORMAT_VERSION = 1
_MAX_DRAWS = 4_000_000_000  # a draw's index is a 32-bit word
_MAX_CELLS = 2**24
_MAX_POINTS = 10_000


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A Monte Carlo study. The defaults are the paper's Table II at 10 dB.

    Attributes:
        users, snr_db, speed_kmh, profile, numerology, pilots: as in `Channel`.
        weights: one per user; None is 1/M.
        table: for the discrete schemes; None is `RateTable.qam()`.
        schemes: names of the built-in allocators to compare.
        sampler: "independent" draws by (10), or "correlated" fading through the predictor.
        backoff_db: the fixed margin of scheme "mfi".
        packet_bits: as in `score`.
        sweep: lists of values for "snr_db", "speed_kmh", "weights", "feedback_delay",
            "backoff_db" or "ber". Every combination is run, all on the same random numbers.
        draws: per point; the most, if `precision` is given.
        precision: stop a point once each scheme's weighted rate is known to this fraction.
        seed: from 0 to 2³² − 1.
    """

    users: int | None = None
    snr_db: Any = 10.0
    speed_kmh: Any = 120.0
    profile: Any = "vehicular_a"
    numerology: Numerology = Numerology()
    pilots: Pilots = Pilots()
    weights: Any = None
    table: RateTable | None = None
    schemes: Sequence[str] = DEFAULT_SCHEMES
    sampler: str = "independent"
    backoff_db: float = 0.0
    packet_bits: int = 100
    sweep: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    draws: int = 10_000
    precision: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("draws", self.draws)
        check_number("draws", self.draws, most=_MAX_DRAWS)
        check_count("seed", self.seed, least=0)
        check_number("seed", self.seed, most=2**32 - 1)
        check_count("packet_bits", self.packet_bits)
        check_number("backoff_db", self.backoff_db, least=-200, most=200)
        check_option("sampler", self.sampler, ("independent", "correlated"))
        resolve(self.table)
        if self.precision is not None:
            check_number("precision", self.precision, above=0)
        if not isinstance(self.schemes, list | tuple):
            raise ValueError(f"schemes must be a list of names, not {self.schemes!r}")
        for name in self.schemes:
            check_option("each of schemes", name, tuple(SCHEMES))
            if self.schemes.count(name) > 1:
                raise ValueError(f"schemes names {name!r} twice")
        _check_keys("sweep", self.sweep, SWEEPS)
        for name, values in self.sweep.items():
            if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
                raise ValueError(f"sweep.{name} must be a list of one or more values")
        if math.prod(map(len, self.sweep.values())) > _MAX_POINTS:
            raise ValueError(f"sweep has more than {_MAX_POINTS:,} points")
        if self.users is not None:
            check_count("users", self.users)
        if (self.users or 2) * self.numerology.subcarriers > _MAX_CELLS:
            raise ValueError(f"users times subcarriers must be at most {_MAX_CELLS:,}")
        self.user_weights()
        if self.sweep:
            for point in self.points():
                self.at(point)

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values, the last key changing fastest."""
        swept = _plain(self.sweep)
        return [dict(zip(swept, row, strict=True)) for row in itertools.product(*swept.values())]

    def at(self, point: Mapping[str, Any]) -> "Scenario":
        """The scenario of one of `points()`, with no sweep."""
        changes = dict(point)
        if "feedback_delay" in changes:
            delay = changes.pop("feedback_delay")
            changes["pilots"] = dataclasses.replace(self.pilots, feedback_delay=delay)
        if "ber" in changes:
            changes["table"] = RateTable(
                **_plain(resolve(self.table)) | {"ber": changes.pop("ber")}
            )
        return dataclasses.replace(self, sweep={}, **changes)

    def channel(self) -> Channel:
        """The users' channel."""
        weighted = np.size(self.weights) if np.ndim(self.weights) else None
        return Channel(
            self.users or weighted or None,
            snr_db=self.snr_db,
            speed_kmh=self.speed_kmh,
            profile=self.profile,
            numerology=self.numerology,
            pilots=self.pilots,
        )

    def user_weights(self) -> np.ndarray:
        """`[M]` weights, the default filled in."""
        weights = check_finite("weights", 0 if self.weights is None else self.weights, least=0)
        users = self.channel().users
        if self.weights is None:
            return np.full(users, 1 / users)
        if weights.shape != (users,):
            raise ValueError(
                f"weights must list one number for each of {users} users, not {self.weights}"
            )
        if weights.any() and not 1e-30 < weights.max() < 1e30:
            raise ValueError(
                f"the largest of weights must be from 1e-30 to 1e30, not {weights.max():g}"
            )
        return weights

    def to_dict(self) -> dict[str, Any]:
        """Plain data with the keys of a scenario file."""
        return {
            "format_version": _FORMAT_VERSION,
            **_plain(self),
            "table": _plain(resolve(self.table)),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """The inverse of `to_dict`; missing keys take their defaults."""
        _check_keys("the scenario", data, ["format_version", *_field_names(cls)])
        values = dict(data)
        check_version(values.pop("format_version", _FORMAT_VERSION), _FORMAT_VERSION)
        for name, kind in (("numerology", Numerology), ("pilots", Pilots)):
            if name in values:
                _check_keys(name, values[name], _field_names(kind))
                values[name] = kind(**values[name])
        if isinstance(values.get("draws"), float) and values["draws"].is_integer():  # as in 1e6
            values["draws"] = int(values["draws"])
        if "table" in values:
            values["table"] = _table(values["table"])
        if "profile" in values:
            values["profile"] = _profile(values["profile"])
        return cls(**values)


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _check_keys(place: str, data: Any, known: Iterable[str], required: Iterable[str] = ()) -> None:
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


def _table(data: Any) -> RateTable:
    own = ("bits", "a", "b")
    _check_keys("table", data, ("orders", *own, "ber"))
    if not any(key in data for key in own):
        return RateTable.qam(**data)
    _check_keys("a table with its own bits", data, (*own, "ber"), required=own)
    return RateTable(**data)


def _profile(data: Any) -> Any:
    if isinstance(data, list):
        return [_profile(entry) for entry in data]
    if isinstance(data, Mapping):
        _check_keys("profile", data, _field_names(Profile), required=_field_names(Profile))
        return Profile(**data)
    return data


def _plain(value: Any) -> Any:
    """Lists, dictionaries, numbers and strings only."""
    if isinstance(value, RateTable):
        a = value.a if np.ptp(value.a) else value.a[0]
        return _plain({"bits": value.bits, "a": a, "b": value.b, "ber": value.ber})
    if dataclasses.is_dataclass(value):
        return {name: _plain(getattr(value, name)) for name in _field_names(value)}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def table_two() -> Scenario:
    """The paper's comparison: Table II at 5, 10 and 15 dB."""
    return Scenario(sweep={"snr_db": [5, 10, 15]})
