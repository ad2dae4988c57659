"""What a study of single slots simulates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .._channel.model import Channel
from .._channel.ofdm import Numerology, Pilots
from .._support.text import known_name
from . import plain
from .schemes import DEFAULT_SCHEMES, SCHEMES
from .setting import build_channel, channel_and_weights
from .sweep import changed_fields, sweep_points
from .validation import check_scenario, known_schemes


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
            schemes=known_schemes(self.schemes, SCHEMES),
            sampler=known_name("sampler", self.sampler, ("independent", "correlated")),
        )
        check_scenario(self)

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values, the last key changing fastest."""
        return sweep_points(self.sweep)

    def at(self, point: Mapping[str, Any]) -> "Scenario":
        """Return the scenario of one point, with no sweep.

        Args:
            point: one of `points()`.
        """
        return dataclasses.replace(self, sweep={}, **changed_fields(self, point))

    def channel(self) -> Channel:
        """The users' channel."""
        return build_channel(self)

    def user_weights(self) -> np.ndarray:
        """`[M]` the users' weights, which are 1/M if none were given."""
        _, weights = channel_and_weights(self)
        return weights

    def to_dict(self) -> dict[str, Any]:
        """Plain data with the keys of a scenario file."""
        return plain.write_scenario(self) | {"table": plain.to_plain(resolve(self.table))}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Scenario":
        """Build a scenario from plain data, as `to_dict` gives it.

        Args:
            data: the keys and values of a scenario file. Missing keys take their defaults.
        """
        return cls(**plain.read_arguments(data, cls))


def table_two() -> Scenario:
    """The paper's comparison: Table II at 5, 10 and 15 dB."""
    return Scenario(sweep={"snr_db": [5, 10, 15]})
