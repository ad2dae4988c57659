"""The physical set-up: OFDM numerology, delay profiles and pilots."""

import dataclasses
import types
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.constants

from .._support.checks import check_count, check_finite, check_number, check_option


@dataclasses.dataclass(frozen=True)
class Numerology:
    """The OFDM grid; by default the paper's Table II.

    Attributes:
        subcarriers: K, the number in use, centred on the carrier.
        fft_size: K_fft.
        cyclic_prefix: L_cp, in samples.
        sampling_rate_hz: F_s.
        carrier_hz: F_c.
    """

    subcarriers: int = 33
    fft_size: int = 64
    cyclic_prefix: int = 6
    sampling_rate_hz: float = 1.92e6
    carrier_hz: float = 2.6e9

    def __post_init__(self) -> None:
        check_count("subcarriers", self.subcarriers)
        check_count("fft_size", self.fft_size, least=self.subcarriers)
        check_count("cyclic_prefix", self.cyclic_prefix, least=0)
        check_number("sampling_rate_hz", self.sampling_rate_hz, least=1, most=1e15)
        check_number("carrier_hz", self.carrier_hz, above=0, most=1e15)

    @property
    def frequencies_hz(self) -> np.ndarray:
        """`[K]` offsets of the subcarriers from the carrier."""
        index = np.arange(self.subcarriers) - (self.subcarriers - 1) / 2
        return index * self.sampling_rate_hz / self.fft_size

    @property
    def symbol_duration_s(self) -> float:
        """One OFDM symbol with its prefix."""
        return (self.fft_size + self.cyclic_prefix) / self.sampling_rate_hz

    def doppler_hz(self, speed_kmh: float | np.ndarray) -> float | np.ndarray:
        """The largest Doppler shift at that speed."""
        return speed_kmh / 3.6 * self.carrier_hz / scipy.constants.c


@dataclasses.dataclass(frozen=True)
class Pilots:
    """The delayed, noisy channel observations of (5).

    Attributes:
        spacing: D_t, symbols between pilots. It is also the length of a slot.
        history: P, the pilots that the predictor uses.
        feedback_delay: symbols from the newest pilot to transmission; None means `spacing`.
        boost_db: pilot power over the mean data power per subcarrier.
    """

    spacing: int = 7
    history: int = 4
    feedback_delay: float | None = None
    boost_db: float = 0.0

    def __post_init__(self) -> None:
        check_count("spacing", self.spacing)
        check_count("history", self.history)
        check_number("history", self.history, most=1024)
        check_number("boost_db", self.boost_db, least=-200, most=200)
        if self.feedback_delay is not None:
            check_number("feedback_delay", self.feedback_delay, least=0, most=1e9)

    @property
    def ages(self) -> np.ndarray:
        """`[P]` symbols from each pilot to transmission, newest first."""
        delay = self.spacing if self.feedback_delay is None else self.feedback_delay
        return delay + self.spacing * np.arange(self.history, dtype=float)


@dataclasses.dataclass(frozen=True)
class Profile:
    """A tapped delay line, (2). Its total power is scaled to 1.

    Attributes:
        delays_ns: `[taps]`.
        powers_db: `[taps]`, relative to each other.
    """

    delays_ns: Sequence[float]
    powers_db: Sequence[float]

    def __post_init__(self) -> None:
        delays = check_finite("delays_ns", self.delays_ns, least=0, most=1e9)
        powers = check_finite("powers_db", self.powers_db)
        if delays.ndim != 1 or not delays.size or delays.shape != powers.shape:
            raise ValueError(
                "delays_ns and powers_db must be lists with one entry per tap, "
                f"not of shapes {delays.shape} and {powers.shape}"
            )
        vars(self).update(delays_ns=tuple(delays.tolist()), powers_db=tuple(powers.tolist()))

    @property
    def powers(self) -> np.ndarray:
        """`[taps]` linear powers that add up to 1."""
        linear = 10 ** ((np.array(self.powers_db) - max(self.powers_db)) / 10)
        return linear / linear.sum()


# ITU-R M.1225 (pedestrian, vehicular) and 3GPP TS 36.104 (EPA, EVA, ETU).
PROFILES: Mapping[str, Profile] = types.MappingProxyType(
    {
        "pedestrian_a": Profile((0, 110, 190, 410), (0, -9.7, -19.2, -22.8)),
        "pedestrian_b": Profile((0, 200, 800, 1200, 2300, 3700), (0, -0.9, -4.9, -8, -7.8, -23.9)),
        "vehicular_a": Profile((0, 310, 710, 1090, 1730, 2510), (0, -1, -9, -10, -15, -20)),
        "vehicular_b": Profile(
            (0, 300, 8900, 12900, 17100, 20000), (-2.5, 0, -12.8, -10, -25.2, -16)
        ),
        "epa": Profile((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
        "eva": Profile(
            (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
            (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
        ),
        "etu": Profile(
            (0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)
        ),
    }
)


def resolve_profile(profile: str | Profile) -> Profile:
    """A `Profile`, given itself or its name."""
    if isinstance(profile, Profile):
        return profile
    check_option("profile", profile, tuple(PROFILES))
    return PROFILES[profile]
