"""The values that each setting of a cell's study may take."""

from collections.abc import Mapping
from typing import Any

from ..._channel.array_geometry import MOST_SPREAD_DEG, panel_shape
from ..._scheduling.ranges import (
    BEAMS,
    BLER_LIMIT,
    COUNTS,
    NETWORK_RULES,
    OUTER_LOOP,
    RECEIVER,
    TRAFFIC,
)
from ..._support.checks import check_count, check_finite, check_number, check_per_user

_LARGEST = 1e15  # of a number whose part sets no limit; products of a few must fit float32

# The least and the greatest value of each field. Most are those of the part that it sets.
_COUNTS: dict[str, Any] = {
    "slots": (1, 10**9),
    "warm_up": (0, 10**9),
    "pilot_period": (1, 1024),
    "pilot_history": (1, 1024),
    "harq_processes": COUNTS["processes"],
    **{name: COUNTS[name] for name in ("ack_delay", "transmissions", "deadline_slots")},
    "exchange_delay": COUNTS["exchange_delay"],
    "fading_neighbours": (0,),
    **dict.fromkeys(("max_layers", "rival_layers", "subband_prbs"), (1,)),
}
_NUMBERS = {
    "pilot_boost_db": (-200, 200),
    "feedback_slots": (0, 1e6),
    "averaging_slots": (1, 1e9),
    "precision": (1e-9, 1e9),
    "max_snr_db": (-200, 200),
    "max_speed_kmh": (0, 1e9),
    "decoder_gap_db": (-3, 10),
    "max_sinr_offset_db": RECEIVER["offset_db"],
    **dict.fromkeys(("bler", "bler_target"), BLER_LIMIT),
    **{name: TRAFFIC[name] for name in ("activity", "burst_slots", "packet_bits", "buffer_bits")},
    **{name: RECEIVER[name] for name in ("interference_activity", "interference_slots")},
    **{f"olla_{name}": limits for name, limits in OUTER_LOOP.items()},
    **{f"rival_{name}": limits for name, limits in (BEAMS | NETWORK_RULES).items()},
}
_PER_USER = {
    "spread_deg": (0, MOST_SPREAD_DEG),
    "load_mbit_per_s": TRAFFIC["mean_rate"],
    "sinr_offset_db": RECEIVER["offset_db"],
    **{name: RECEIVER[name] for name in ("interference_db", "missed_grants", "lost_acks")},
}


def check_ranges(settings: Mapping[str, Any], scenario_type: type) -> None:
    """Raise a `ValueError` that names the first of the `settings` that is out of its range.

    A setting may be None if that is its default in `scenario_type`.
    """
    for name, limits in (_COUNTS | _NUMBERS | _PER_USER).items():
        value = settings[name]
        if value is None and getattr(scenario_type, name) is None:
            continue
        if name in _COUNTS:
            check_count(name, value, *limits)
            continue
        least, most = limits[0], min(limits[1], _LARGEST)
        if name in _NUMBERS:
            check_number(name, value, least=least, most=most)
        else:
            values = check_finite(name, value, least=least, most=most)
            check_per_user(name, values.shape, settings["users"])
    panel_shape(settings["antennas"])
    if not isinstance(settings["tune_rivals"], bool):
        raise ValueError(f"tune_rivals must be true or false, not {settings['tune_rivals']!r}")
    for name in ("snr_db", "speed_kmh", "sinr_offset_db"):
        low, high = settings[name], settings[f"max_{name}"]
        if low is not None and high is not None:
            check_finite(f"{name}, which max_{name} must not be under,", low, most=high)
