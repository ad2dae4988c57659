"""Build the channel, the weights and the other arrays of one point of a `Scenario`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .._channel.model import Channel
from .._support.checks import check_finite

if TYPE_CHECKING:
    from .scenario import Scenario


def build_channel(scenario: "Scenario") -> Channel:
    """The users' channel. If `users` is not given, the weights may tell how many there are."""
    weighted = np.size(scenario.weights) if np.ndim(scenario.weights) else None
    return Channel(
        scenario.users or weighted or None,
        snr_db=scenario.snr_db,
        speed_kmh=scenario.speed_kmh,
        profile=scenario.profile,
        numerology=scenario.numerology,
        pilots=scenario.pilots,
    )


def channel_and_weights(scenario: "Scenario") -> tuple[Channel, np.ndarray]:
    """The users' channel and their `[M]` weights, checked against each other."""
    given = scenario.weights
    weights = check_finite("weights", 0 if given is None else given, least=0)
    channel = scenario.channel()
    users = channel.users
    if given is None:
        return channel, np.full(users, 1 / users)
    if weights.shape != (users,):
        raise ValueError(f"weights must list one number for each of {users} users, not {given}")
    if weights.any() and not 1e-30 < weights.max() < 1e30:
        raise ValueError(
            f"the largest of weights must be from 1e-30 to 1e30, not {weights.max():g}"
        )
    return channel, weights


class Setting(NamedTuple):
    """One point of a sweep. It holds only arrays, so moving to the next point compiles nothing."""

    channel: Channel
    seed: Any
    budget: Any
    weights: Any
    table: RateTable
    margin: Any  # the scenario's back-off, as a power ratio
    packet_bits: Any
    tuned_margin: Any = np.float64(1)  # the same for schemes that tune their own

    @classmethod
    def of(cls, scenario: "Scenario") -> "Setting":
        """The setting of a scenario that has no sweep."""
        channel, weights = channel_and_weights(scenario)
        return cls(
            channel,
            np.uint32(scenario.seed),
            np.float64(channel.budget),
            weights,
            resolve(scenario.table),
            np.float64(10 ** (scenario.backoff_db / 10)),
            np.float64(scenario.packet_bits),
        )

    @property
    def pairs(self) -> int:
        """The number of users times the number of subcarriers."""
        return self.channel.users * self.channel.subcarriers
