"""What a study of single slots simulates."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._allocation.constrained.limits import Limits
from .._allocation.discrete.table import RateTable, resolve
from .._channel.model import Channel
from .._channel.ofdm import Numerology, Pilots
from .._support.checks import check_count, check_finite, check_number
from .._support.text import known_name
from . import plain
from .schemes import DEFAULT_SCHEMES, SCHEMES, WITHOUT_LIMITS
from .sweep import check_points, check_sweep, sweep_points

_SWEPT_LIMITS = ("min_rates", "max_power", "budgets", "circuit_power")
SWEPT = ("snr_db", "speed_kmh", "weights", "feedback_delay", "backoff_db", "ber", *_SWEPT_LIMITS)
_BY_USER = ("weights", "min_rates", "ratios", "budgets")
_MAX_DRAWS = 4_000_000_000  # a draw's index is a 32-bit word
_MAX_PAIRS = 2**24


def known_schemes(schemes: Any, names: Collection[str]) -> Any:
    """A list of distinct `names`, in any case."""
    if not isinstance(schemes, list | tuple):
        raise ValueError(f"schemes must be a list of names, not {schemes!r}")
    found = type(schemes)(known_name("each of schemes", name, names) for name in schemes)
    for name in found:
        if found.count(name) > 1:
            raise ValueError(f"schemes names {name!r} twice")
    return found


def check_draws_and_seed(draws: object, seed: object, most_draws: int) -> None:
    """Raise unless both are whole numbers within their limits."""
    check_count("draws", draws, most=most_draws)
    check_count("seed", seed, least=0, most=2**32 - 1)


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
        sweep: lists of values for "snr_db", "speed_kmh", "weights", "feedback_delay",
            "backoff_db", "ber", "min_rates", "max_power", "budgets" or "circuit_power". Each
            combination is a point, and all use the same random numbers.
        draws: the draws of each point, or their upper limit if `precision` is given.
        precision: stop a point once each scheme's weighted rate is known to this fraction.
        seed: from 0 to 2³² − 1.
        min_rates, ratios, max_power: as in `allocate_continuous`. A power of 1 on a subcarrier
            gives `snr_db`, and the budget is 1 for each subcarrier.
        budgets: each user's own, as in `allocate_uplink`.
        circuit_power: maximise the efficiency, as `maximise_efficiency` does.
        minimise_power: whether to give the `min_rates` with the least power.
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
    min_rates: Any = None
    ratios: Any = None
    max_power: Any = None
    budgets: Any = None
    circuit_power: float | None = None
    minimise_power: bool = False

    def __post_init__(self) -> None:
        vars(self).update(
            schemes=known_schemes(self.schemes, SCHEMES),
            sampler=known_name("sampler", self.sampler, ("independent", "correlated")),
        )
        check_draws_and_seed(self.draws, self.seed, _MAX_DRAWS)
        check_count("packet_bits", self.packet_bits)
        check_number("backoff_db", self.backoff_db, least=-200, most=200)
        if self.sampler == "correlated" and self.pilots.period > 1:
            raise ValueError('a pilot period needs sampler = "independent", which draws every age')
        resolve(self.table)
        if self.precision is not None:
            check_number("precision", self.precision, above=0)
        check_sweep(self.sweep, SWEPT)
        if self.users is not None:
            check_count("users", self.users)
        if (self.users or 2) * self.numerology.subcarriers > _MAX_PAIRS:
            raise ValueError(f"users times subcarriers must be at most {_MAX_PAIRS:,}")
        self.user_weights()  # building them, and the channel, checks the remaining fields
        if not self.sweep:  # a swept limit may be one that another needs
            limits_of(self)
        check_points(self)

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values, the last key changing fastest."""
        return sweep_points(self.sweep)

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
            constants = plain.to_plain(resolve(self.table))
            changes["table"] = RateTable(**constants | {"ber": changes.pop("ber")})
        return dataclasses.replace(self, sweep={}, **changes)

    def channel(self) -> Channel:
        """The users' channel."""
        lists = [x for name in _BY_USER if np.ndim(x := getattr(self, name))]
        return Channel(
            self.users or (np.size(lists[0]) if lists else None) or None,
            snr_db=self.snr_db,
            speed_kmh=self.speed_kmh,
            profile=self.profile,
            numerology=self.numerology,
            pilots=self.pilots,
        )

    def user_weights(self) -> np.ndarray:
        """`[M]` the users' weights, which are 1/M if none were given."""
        given = self.weights
        weights = check_finite("weights", 0 if given is None else given, least=0)
        users = self.channel().users
        if given is None:
            return np.full(users, 1 / users)
        if weights.shape != (users,):
            raise ValueError(f"weights must list one number for each of {users} users, not {given}")
        if weights.any() and not 1e-30 < weights.max() < 1e30:
            raise ValueError(
                f"the largest of weights must be from 1e-30 to 1e30, not {weights.max():g}"
            )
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


def limits_of(scenario: Scenario) -> Limits | None:
    """The checked limits of a scenario with no sweep, as arrays of their full shapes."""
    if not isinstance(scenario.minimise_power, bool):
        raise ValueError(f"minimise_power must be true or false, not {scenario.minimise_power!r}")
    if (limits := Limits.of(scenario)) is None:
        return None
    if refused := [name for name in scenario.schemes if name in WITHOUT_LIMITS]:
        raise ValueError(f"the scheme {refused[0]!r} takes no {next(iter(limits.arguments()))}")
    channel, arrays = scenario.channel(), {}
    for name, value in limits.arguments().items():
        if name == "circuit_power":
            arrays[name] = np.array(check_number(name, value, above=0))
            continue
        values = check_finite(name, value, least=0, most=1e30)
        unit = "users" if name in _BY_USER else "subcarriers"
        size = getattr(channel, unit)
        if values.shape not in ((), (size,)):
            raise ValueError(f"{name} must be one number, or one for each of {size} {unit}")
        if name in ("ratios", "budgets") and not values.any():
            raise ValueError(f"{name} must not all be 0")
        arrays[name] = values + np.zeros(size)
    return Limits(**arrays, minimise_power=limits.minimise_power)


def table_two() -> Scenario:
    """The paper's comparison: Table II at 5, 10 and 15 dB."""
    return Scenario(sweep={"snr_db": [5, 10, 15]})
