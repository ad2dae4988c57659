"""Turn a scenario into what a compiled program takes.

A `scenario` here is a `CellScenario` with no sweep. That class imports this module.
"""

from typing import Any

import numpy as np

from ..._channel.array_geometry import panel_shape
from ..._channel.site import Site
from ..._coding.link import CodedLink
from ..._scheduling.blocks.harq import HARQ
from ..._scheduling.blocks.receiver import Receiver
from ..._scheduling.rules.forecast import ForecastRule
from ..._scheduling.rules.grouping import Grouping
from ..._scheduling.rules.interface import Rule
from ..._scheduling.traffic import Traffic
from .drop import Layout, Values
from .names import POLICIES, RIVALS


def _floats(value: Any) -> Any:
    return None if value is None else np.array(value, float)


def _traffic(scenario: Any) -> Traffic | None:
    if scenario.load_mbit_per_s is None:
        return None
    names = ("activity", "burst_slots", "packet_bits", "buffer_bits")
    return Traffic(
        np.multiply(scenario.load_mbit_per_s, 1e3 * scenario.slot_ms),
        **{name: _floats(getattr(scenario, name)) for name in names},
        deadline_slots=scenario.deadline_slots,
    )


def _receiver(scenario: Any, link: CodedLink) -> Receiver:
    names = ("interference_db", "interference_activity", "interference_slots")
    gap_db = scenario.decoder_gap_db
    return Receiver(
        **{name: _floats(getattr(scenario, name)) for name in names},
        link=None
        if gap_db is None
        else CodedLink(link.prbs, **{**scenario.link, "gap_db": gap_db}),
    )


def _rule(scenario: Any, scheme: str) -> Rule:
    layers = scenario.max_layers or scenario.antenna_count
    if scheme not in RIVALS:
        limits = _floats(scenario.bler), _floats(scenario.bler_target)
        return ForecastRule(*limits, scenario.method, layers)
    rival, knows = RIVALS[scheme]
    grouping = Grouping(
        min(layers, scenario.rival_layers or layers),
        _floats(scenario.rival_regulariser),
        _floats(scenario.rival_correlation),
    )
    return rival(_floats(scenario.olla_target), _floats(scenario.olla_step_db), knows, grouping)


def set_up(scenario: Any, scheme: str) -> tuple[Layout, Values]:
    """The setting of one of the built-in schemes."""

    def ends(name: str) -> np.ndarray:
        low, high = getattr(scenario, name), getattr(scenario, f"max_{name}")
        pair = (0, 0) if low is None else (low, low if high is None else high)
        return np.array([np.broadcast_to(x, scenario.users) for x in pair], float)

    link = scenario.coded_link()
    site = dict(vars(scenario.site or Site())) if scenario.snr_db is None else {}
    layout = Layout(
        scenario.users,
        site.pop("model", None),
        tuple(scenario.profile) if isinstance(scenario.profile, list) else scenario.profile,
        scenario.numerology(),
        scenario.pilots(),
        POLICIES[scenario.policy],
        HARQ(
            scenario.transmissions,
            scenario.combining,
            scenario.harq_processes if scenario.transmissions > 1 else scenario.ack_delay,
        ),
        scenario.ack_delay,
        scenario.warm_up,
        scenario.slots,
        panel_shape(scenario.antennas),
    )
    return layout, Values(
        np.uint32(scenario.seed),
        {name: _floats(x) for name, x in site.items()},
        ends("snr_db"),
        ends("speed_kmh"),
        ends("sinr_offset_db"),
        link,
        _traffic(scenario),
        _receiver(scenario, link),
        float(scenario.averaging_slots),
        _rule(scenario, scheme),
        _floats(scenario.spread_deg),
        scenario.cqi(),
        {},
    )
