"""The values that each setting of a cell's study may take."""

from collections.abc import Mapping
from typing import Any

from ..._channel.array_geometry import MOST_SPREAD_DEG, panel_shape
from ..._scheduling.traffic import LONGEST_DEADLINE
from ..._support.checks import check_count, check_finite, check_number, check_per_user

# The least and the greatest value of each field.
_COUNTS = {
    "slots": (1, 10**9),
    "warm_up": (0, 10**9),
    "ack_delay": (1, 1024),
    "pilot_period": (1, 1024),
    "pilot_history": (1, 1024),
    "transmissions": (1, 8),
    "harq_processes": (1, 1024),
}
_NUMBERS = {
    "pilot_boost_db": (-200, 200),
    "feedback_slots": (0, 1e6),
    "averaging_slots": (1, 1e9),
    "activity": (1e-9, 1),
    "burst_slots": (1, 1e9),
    "olla_target": (1e-9, 0.9),
    "olla_step_db": (0, 20),
    "interference_activity": (1e-9, 1),
    "interference_slots": (1, 1e9),
    "rival_regulariser": (1e-3, 1e9),
}
_OPTIONAL_NUMBERS = {
    "bler": (1e-9, 1),
    "precision": (1e-9, 1e9),
    "max_snr_db": (-200, 200),
    "max_speed_kmh": (0, 1e9),
    "bler_target": (1e-9, 1),
    "max_sinr_offset_db": (-200, 200),
    "decoder_gap_db": (-3, 10),
    "packet_bits": (1, 1e12),
    "buffer_bits": (1, 1e15),
    "rival_correlation": (1e-3, 1),
}
_PER_USER = {
    "load_mbit_per_s": (0, 1e9),
    "sinr_offset_db": (-200, 200),
    "interference_db": (-200, 200),
    "spread_deg": (0, MOST_SPREAD_DEG),
}


def check_ranges(settings: Mapping[str, Any]) -> None:
    """Raise a `ValueError` that names the first of the `settings` that is out of its range."""
    for name, limits in _COUNTS.items():
        check_count(name, settings[name], *limits)
    for name, (least, most) in (_NUMBERS | _OPTIONAL_NUMBERS).items():
        if name in _NUMBERS or settings[name] is not None:
            check_number(name, settings[name], least=least, most=most)
    for name, (least, most) in _PER_USER.items():
        if name in ("sinr_offset_db", "spread_deg") or settings[name] is not None:
            values = check_finite(name, settings[name], least=least, most=most)
            check_per_user(name, values.shape, settings["users"])
    panel_shape(settings["antennas"])
    for name in ("max_layers", "rival_layers", "subband_prbs"):
        if settings[name] is not None:
            check_count(name, settings[name])
    if settings["deadline_slots"] is not None:
        check_count("deadline_slots", settings["deadline_slots"], most=LONGEST_DEADLINE)
    for name in ("snr_db", "speed_kmh", "sinr_offset_db"):
        low, high = settings[name], settings[f"max_{name}"]
        if low is not None and high is not None:
            check_finite(f"{name}, which max_{name} must not be under,", low, most=high)
