"""What a study simulates, as a dataclass and as plain data."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .._channel.model import Channel
from .._channel.ofdm import Numerology, Pilots
from .._support.checks import check_count, check_finite, check_number
from .._support.text import check_version, known_name
from . import plain
from .schemes import DEFAULT_SCHEMES, SCHEMES

SWEEPS = ("snr_db", "speed_kmh", "weights", "feedback_delay", "backoff_db", "ber")
_FORMAT_VERSION = 1
_MAX_DRAWS = 4_000_000_000  # a draw's index is a 32-bit word
_MAX_CELLS = 2**24


@dataclasses.dataclass(frozen=True)
class Scenario:
    """The settings of a Monte Carlo study. The defaults are the paper's set-up at 10 dB.

    Attributes:
        users, snr_db, speed_kmh, profile, numerology, pilots: as in `Channel`.
        weights: one per user; None is 1/M.
        table: the `RateTable` of the discrete schemes; None is `RateTable.qam()`.
        schemes: the names of the built-in allocators to compare.
        sampler: "independent" draws each estimate and its error directly. "correlated" simulates
            the fading, the pilots and the predictor.
        backoff_db: the fixed margin of the scheme "mfi", which is `fading_inversion`.
        packet_bits: as in `score`.
        sweep: lists of values for "snr_db", "speed_kmh", "weights", "feedback_delay", "backoff_db"
            or "ber". Each combination is a point, and all use the same random numbers.
        draws: the draws of each point, or their upper limit if `precision` is given.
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
        vars(self).update(
            schemes=plain.known_schemes(self.schemes, SCHEMES),
            sampler=known_name("sampler", self.sampler, ("independent", "correlated")),
        )
        check_count("draws", self.draws, most=_MAX_DRAWS)
        check_count("seed", self.seed, least=0, most=2**32 - 1)
        check_count("packet_bits", self.packet_bits)
        check_number("backoff_db", self.backoff_db, least=-200, most=200)
        if self.sampler == "correlated" and self.pilots.period > 1:
            raise ValueError('a pilot period needs sampler = "independent", which draws every age')
        resolve(self.table)
        if self.precision is not None:
            check_number("precision", self.precision, above=0)
        plain.check_sweep(self.sweep, SWEEPS)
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
        return plain.sweep_points(self.sweep)

    def at(self, point: Mapping[str, Any]) -> "Scenario":
        """Return the scenario of one point, with no sweep.

        Args:
            point: one of `points()`.
        """
        changes = dict(point)
        if "feedback_delay" in changes:
            delay = changes.pop("feedback_delay")
            changes["pilots"] = dataclasses.replace(self.pilots, feedback_delay=delay)
        if "ber" in changes:
            changes["table"] = RateTable(
                **plain.to_plain(resolve(self.table)) | {"ber": changes.pop("ber")}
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
            **plain.to_plain(self),
            "table": plain.to_plain(resolve(self.table)),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """Build a scenario from plain data, as `to_dict` gives it.

        Args:
            data: the keys and values of a scenario file. Missing keys take their defaults.
        """
        plain.check_keys("the scenario", data, ["format_version", *plain.field_names(cls)])
        values = dict(data)
        check_version(values.pop("format_version", _FORMAT_VERSION), _FORMAT_VERSION)
        readers: dict[str, Any] = {
            "numerology": functools.partial(plain.from_table, "numerology", Numerology),
            "pilots": functools.partial(plain.from_table, "pilots", Pilots),
            "draws": plain.read_draws,
            "table": plain.read_table,
            "profile": plain.read_profile,
        }
        values |= {name: read(values[name]) for name, read in readers.items() if name in values}
        return cls(**values)


def table_two() -> Scenario:
    """The paper's comparison: Table II at 5, 10 and 15 dB."""
    return Scenario(sweep={"snr_db": [5, 10, 15]})
