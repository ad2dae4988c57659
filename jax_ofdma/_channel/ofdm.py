"""The physical set-up: OFDM numerology, delay profiles and pilots."""

import dataclasses
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from .._support.checks import check_count, check_finite, check_number, check_option

# Resource blocks by spacing in kHz and bandwidth in MHz: 3GPP TS 38.101-1 and -2, table 5.3.2-1.
# fmt: off
_FR1_PRBS: dict[float, dict[float, int]] = {
    15: {5: 25, 10: 52, 15: 79, 20: 106, 25: 133, 30: 160, 35: 188, 40: 216, 45: 242, 50: 270},
    30: {5: 11, 10: 24, 15: 38, 20: 51, 25: 65, 30: 78, 35: 92, 40: 106, 45: 119, 50: 133,
         60: 162, 70: 189, 80: 217, 90: 245, 100: 273},
    60: {10: 11, 15: 18, 20: 24, 25: 31, 30: 38, 35: 44, 40: 51, 45: 58, 50: 65, 60: 79, 70: 93,
         80: 107, 90: 121, 100: 135},
}
_FR2_PRBS: dict[float, dict[float, int]] = {
    60: {50: 66, 100: 132, 200: 264},
    120: {50: 32, 100: 66, 200: 132, 400: 264},
}
# fmt: on
_FR2_FROM_HZ = 24.25e9


@dataclasses.dataclass(frozen=True)
class Numerology:
    """The OFDM grid. The defaults are the paper's set-up (its Table II).

    Attributes:
        subcarriers: K, the number in use, centred on the carrier.
        fft_size: the length of the FFT.
        cyclic_prefix: its length, in samples.
        sampling_rate_hz: the sampling rate, which is `fft_size` times the spacing of the tones.
        carrier_hz: the carrier frequency.
        tones_per_subcarrier: with 12, each of the K "subcarriers" stands for a resource block, and
            has the gain at the block's centre.
    """

    subcarriers: int = 33
    fft_size: int = 64
    cyclic_prefix: int = 6
    sampling_rate_hz: float = 1.92e6
    carrier_hz: float = 2.6e9
    tones_per_subcarrier: int = 1

    def __post_init__(self) -> None:
        check_count("subcarriers", self.subcarriers)
        check_count("tones_per_subcarrier", self.tones_per_subcarrier)
        check_count("fft_size", self.fft_size, least=self.subcarriers * self.tones_per_subcarrier)
        check_count("cyclic_prefix", self.cyclic_prefix, least=0)
        check_number("sampling_rate_hz", self.sampling_rate_hz, least=1, most=1e15)
        check_number("carrier_hz", self.carrier_hz, above=0, most=1e15)

    @classmethod
    def nr(
        cls, bandwidth_mhz: float = 20, spacing_khz: int = 30, carrier_hz: float = 3.5e9
    ) -> "Numerology":
        """Build a 5G NR carrier, with one gain per resource block. Its slots have 14 symbols.

        Args:
            bandwidth_mhz: one of the standard's channel bandwidths for that spacing.
            spacing_khz: the subcarrier spacing.
            carrier_hz: the carrier frequency. From 24.25 GHz the table of FR2 counts, and below it
                that of FR1. A bandwidth that only the other table lists is taken from there.

        >>> Numerology.nr(bandwidth_mhz=100, spacing_khz=30).subcarriers
        273
        """
        for name, value in (("bandwidth_mhz", bandwidth_mhz), ("spacing_khz", spacing_khz)):
            check_number(name, value)
        check_number("carrier_hz", carrier_hz)
        if spacing_khz not in (spacings := list(_FR1_PRBS | _FR2_PRBS)):
            raise ValueError(f"spacing_khz must be one of {spacings}, not {spacing_khz!r}")
        fr1, fr2 = _FR1_PRBS.get(spacing_khz, {}), _FR2_PRBS.get(spacing_khz, {})
        widths = fr1 | fr2 if carrier_hz >= _FR2_FROM_HZ else fr2 | fr1
        if bandwidth_mhz not in widths:
            raise ValueError(f"at {spacing_khz} kHz, bandwidth_mhz must be one of {sorted(widths)}")
        prbs = widths[bandwidth_mhz]
        fft_size = 1 << (12 * prbs).bit_length()
        return cls(
            prbs, fft_size, fft_size * 9 // 128, fft_size * spacing_khz * 1e3, carrier_hz, 12
        )

    @property
    def bandwidth_hz(self) -> float:
        """The width of the band that the subcarriers in use cover."""
        return self.subcarriers * self.tones_per_subcarrier * self.sampling_rate_hz / self.fft_size

    @property
    def frequencies_hz(self) -> np.ndarray:
        """`[K]` offsets of the subcarriers from the carrier."""
        index = np.arange(self.subcarriers) - (self.subcarriers - 1) / 2
        return index * self.tones_per_subcarrier * self.sampling_rate_hz / self.fft_size

    @property
    def symbol_duration_s(self) -> float:
        """One OFDM symbol with its prefix."""
        return (self.fft_size + self.cyclic_prefix) / self.sampling_rate_hz

    def doppler_hz(self, speed_kmh: Any) -> Any:
        """The largest Doppler shift, which is the carrier frequency times speed over that of light.

        Args:
            speed_kmh: a speed, or an array of them.
        """
        return speed_kmh / 3.6 * self.carrier_hz / scipy.constants.c


@dataclasses.dataclass(frozen=True)
class Pilots:
    """When the channel is measured, and how well. A pilot is the true gain plus noise.

    Attributes:
        spacing: the OFDM symbols in a slot.
        history: P, the number of pilots that the predictor uses.
        feedback_delay: the symbols from the newest pilot to transmission; None means `spacing`.
        boost_db: the pilot power over the mean data power per subcarrier.
        period: the slots between a user's pilots. Users take turns, evenly spread, and the newest
            pilot grows a slot older in each slot without one.
    """

    spacing: int = 7
    history: int = 4
    feedback_delay: float | None = None
    boost_db: float = 0.0
    period: int = 1

    def __post_init__(self) -> None:
        check_count("spacing", self.spacing)
        check_count("history", self.history, most=1024)
        check_count("period", self.period, most=1024)
        check_number("boost_db", self.boost_db, least=-200, most=200)
        if self.feedback_delay is not None:
            check_number("feedback_delay", self.feedback_delay, least=0, most=1e9)

    @property
    def ages(self) -> np.ndarray:
        """`[P]` symbols from each pilot to transmission, newest first, when one has just come."""
        delay = self.spacing if self.feedback_delay is None else self.feedback_delay
        return delay + self.spacing * self.period * np.arange(self.history, dtype=float)


@dataclasses.dataclass(frozen=True)
class Profile:
    """A delay profile: the taps of a multipath channel. Its total power is scaled to 1.

    Attributes:
        delays_ns: `[taps]` the delay of each tap.
        powers_db: `[taps]` the mean power of each tap, relative to the others.
        fixed_db: the power of a line of sight beside the first tap, on the same scale. It does not
            fade. None means that there is none.
    """

    delays_ns: Sequence[float]
    powers_db: Sequence[float]
    fixed_db: float | None = None

    def __post_init__(self) -> None:
        delays = check_finite("delays_ns", self.delays_ns, least=0, most=1e9)
        powers = check_finite("powers_db", self.powers_db)
        if delays.ndim != 1 or not delays.size or delays.shape != powers.shape:
            raise ValueError(
                "delays_ns and powers_db must be lists with one entry per tap, "
                f"not of shapes {delays.shape} and {powers.shape}"
            )
        if self.fixed_db is not None:
            check_number("fixed_db", self.fixed_db, most=powers.max() + 100)
        vars(self).update(delays_ns=tuple(delays.tolist()), powers_db=tuple(powers.tolist()))

    def _shares(self) -> np.ndarray:
        """Each tap's part of the power, then the fixed part's."""
        powers_db = np.array([*self.powers_db, -np.inf if self.fixed_db is None else self.fixed_db])
        linear = 10 ** ((powers_db - powers_db.max()) / 10)
        return linear / (linear[:-1].sum() + linear[-1])

    @property
    def powers(self) -> np.ndarray:
        """`[taps]` linear powers that add up to 1, less `fixed_power`."""
        return self._shares()[:-1]

    @property
    def fixed_power(self) -> float:
        """The part of the power that does not fade."""
        return float(self._shares()[-1])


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
    profile = profile.lower() if isinstance(profile, str) else profile
    check_option("profile", profile, tuple(PROFILES))
    return PROFILES[profile]
