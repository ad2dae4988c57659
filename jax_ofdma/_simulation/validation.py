"""Check a `Scenario`. A `CellScenario` shares the checks of its schemes and its seed."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from .._allocation.discrete.table import resolve
from .._support.checks import check_count, check_number
from .._support.text import known_name
from .setting import channel_and_weights
from .sweep import check_points, check_sweep

if TYPE_CHECKING:
    from .scenario import Scenario

_SWEPT = ("snr_db", "speed_kmh", "weights", "feedback_delay", "backoff_db", "ber")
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


def check_scenario(scenario: "Scenario") -> None:
    """Raise a `ValueError` that names the field, unless every point of the study can run."""
    check_draws_and_seed(scenario.draws, scenario.seed, _MAX_DRAWS)
    check_count("packet_bits", scenario.packet_bits)
    check_number("backoff_db", scenario.backoff_db, least=-200, most=200)
    if scenario.sampler == "correlated" and scenario.pilots.period > 1:
        raise ValueError('a pilot period needs sampler = "independent", which draws every age')
    resolve(scenario.table)
    if scenario.precision is not None:
        check_number("precision", scenario.precision, above=0)
    check_sweep(scenario.sweep, _SWEPT)
    if scenario.users is not None:
        check_count("users", scenario.users)
    if (scenario.users or 2) * scenario.numerology.subcarriers > _MAX_PAIRS:
        raise ValueError(f"users times subcarriers must be at most {_MAX_PAIRS:,}")
    channel_and_weights(scenario)  # building them checks the remaining fields
    check_points(scenario)
