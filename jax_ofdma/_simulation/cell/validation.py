"""Check a `CellScenario`."""

from typing import TYPE_CHECKING

from ..._channel.array_geometry import MOST_SPREAD_DEG, panel_shape
from ..._channel.model import Channel
from ..._channel.site import Site
from ..._scheduling.traffic import LONGEST_DEADLINE
from ..._support.checks import check_count, check_finite, check_number, check_per_user
from ..plain import field_names
from ..scenario import check_draws_and_seed
from ..sweep import check_points, check_sweep

if TYPE_CHECKING:
    from .scenario import CellScenario

_MAX_RATES = 10**7  # every user's rate in every drop is kept
_NOT_SWEPT = ("site", "profile", "link", "schemes", "sweep", "draws", "precision", "seed")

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


def _check_ranges(scenario: "CellScenario") -> None:
    for name, limits in _COUNTS.items():
        check_count(name, getattr(scenario, name), *limits)
    for name, (least, most) in (_NUMBERS | _OPTIONAL_NUMBERS).items():
        if name in _NUMBERS or getattr(scenario, name) is not None:
            check_number(name, getattr(scenario, name), least=least, most=most)
    for name, (least, most) in _PER_USER.items():
        if name in ("sinr_offset_db", "spread_deg") or getattr(scenario, name) is not None:
            values = check_finite(name, getattr(scenario, name), least=least, most=most)
            check_per_user(name, values.shape, scenario.users)
    panel_shape(scenario.antennas)
    for name in ("max_layers", "rival_layers", "subband_prbs"):
        if getattr(scenario, name) is not None:
            check_count(name, getattr(scenario, name))
    if scenario.deadline_slots is not None:
        check_count("deadline_slots", scenario.deadline_slots, most=LONGEST_DEADLINE)
    for name in ("snr_db", "speed_kmh", "sinr_offset_db"):
        low, high = getattr(scenario, name), getattr(scenario, f"max_{name}")
        if low is not None and high is not None:
            check_finite(f"{name}, which max_{name} must not be under,", low, most=high)


def check_cell_scenario(scenario: "CellScenario") -> None:
    """Raise a `ValueError` that names the field, unless every point of the study can run."""
    check_count("users", scenario.users, most=4096)
    check_draws_and_seed(scenario.draws, scenario.seed, _MAX_RATES // scenario.users)
    _check_ranges(scenario)
    check_sweep(scenario.sweep, [name for name in field_names(scenario) if name not in _NOT_SWEPT])
    for name in ("packet_bits", "buffer_bits", "deadline_slots"):
        has_load = scenario.load_mbit_per_s is not None or "load_mbit_per_s" in scenario.sweep
        if getattr(scenario, name) is not None and not has_load:
            raise ValueError(f"{name} needs load_mbit_per_s: without it, buffers are always full")
    site, snr_db = scenario.site, scenario.snr_db
    if site is not None and (snr_db is not None or not isinstance(site, Site)):
        raise ValueError("give either a Site or snr_db: each sets the users' SNRs")
    if snr_db is None and scenario.max_snr_db is not None:
        raise ValueError("max_snr_db needs snr_db, the low end of its range")
    # Building the link and a channel checks the remaining fields.
    scenario.coded_link()
    scenario.cqi()
    Channel(
        scenario.users,
        snr_db=0 if snr_db is None else snr_db,
        speed_kmh=scenario.speed_kmh,
        profile=scenario.profile,
        numerology=scenario.numerology(),
    )
    check_points(scenario)
