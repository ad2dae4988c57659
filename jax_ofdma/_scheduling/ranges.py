"""The least and the greatest value of each setting of a cell's parts.

The parts check their own settings against these, and so does a scenario before it builds them.
"""

from math import inf
from typing import Any

from .._support.checks import check_count, check_number, check_setting, is_traced

COUNTS = {
    "ack_delay": (1, 1024),
    "transmissions": (1, 8),
    "processes": (1, 1024),
    "deadline_slots": (1, 4096),
    "exchange_delay": (0, 1024),
    "steps": (1, 1024),
}
TRAFFIC = {
    "mean_rate": (0, inf),
    "activity": (1e-9, 1),
    "burst_slots": (1, inf),
    "packet_bits": (1, inf),
    "buffer_bits": (1, inf),
}
RECEIVER = {
    "offset_db": (-200, 200),
    "interference_db": (-200, 200),
    "interference_activity": (1e-9, 1),
    "interference_slots": (1, inf),
    "missed_grants": (0, 1),
    "lost_acks": (0, 1),
}
BLER_LIMIT = (1e-9, 1)  # of a cap, and of our rule's target
USER_CLASS = {
    "bler_target": (1e-9, 0.9),
    "priority": (1e-6, 1e6),
    "guaranteed_rate": (0, inf),
    "min_share": (0, 1),
    "max_share": (0, 1),
}
OUTER_LOOP = {"target": (1e-30, 0.9), "step_db": (0, 20)}
NETWORK_RULES = {
    "boost_db": (0, 60),
    "memory": (0, 0.999),
    "gap_db": (-20, 20),
    "edge_sinr_db": (-100, 100),
}
BEAMS = {
    "regulariser": (1e-3, 1e9),
    "correlation": (1e-3, 1),
    "retransmission_weight": (1e-3, 1e3),
    "error_scale": (0, 1e3),
    "power_exponent": (0, 4),
}

Ranges = dict[str, Any]


def _given(part: Any, ranges: Ranges) -> list[tuple[str, Any, dict[str, float]]]:
    """The fields that `part` has. One may be None only if that is its default."""
    return [
        (name, value, {"least": least, "most": most})
        for name, (least, most) in ranges.items()
        if (value := getattr(part, name, None)) is not None
        or getattr(type(part), name, None) is not None
    ]


def check_per_user_fields(part: Any, ranges: Ranges, users: int) -> None:
    """Raise unless each field is one number or one for each user, and in its range or traced."""
    for name, value, limits in _given(part, ranges):
        check_setting(name, value, users, **limits)


def check_number_fields(part: Any, ranges: Ranges, prefix: str = "") -> None:
    """Raise unless each field is one number in its range, or traced."""
    for name, value, limits in _given(part, ranges):
        if not is_traced(value):
            check_number(prefix + name, value, **limits)


def check_count_field(part: Any, name: str, prefix: str = "") -> None:
    """Raise unless the field is a whole number in its range."""
    check_count(prefix + name, getattr(part, name), *COUNTS[name])
