"""Turn a scenario into what a compiled program takes.

A `scenario` here is a `CellScenario` with no sweep. That class imports this module.
"""

import types
from typing import Any

import numpy as np

from ..._channel.array_geometry import panel_shape
from ..._channel.site import Site
from ..._coding.link import CodedLink
from ..._scheduling.blocks.harq import HARQ
from ..._scheduling.blocks.receiver import Receiver
from ..._scheduling.network.interface import NetworkRule
from ..._scheduling.rules.forecast import ForecastRule
from ..._scheduling.rules.grouping import Grouping
from ..._scheduling.rules.interface import Rule
from ..._scheduling.rules.robust_mmse import RobustMMSE
from .classes import floats, traffic_of, user_classes
from .drop import Structure, Values
from .names import NETWORK_SCHEMES, POLICIES, RIVALS
from .network import network_rule


def _receiver(scenario: Any, link: CodedLink) -> Receiver:
    names: tuple[str, ...] = ("interference_db", "interference_activity", "interference_slots")
    names += ("missed_grants", "lost_acks")
    gap_db = scenario.decoder_gap_db
    return Receiver(
        **{name: floats(getattr(scenario, name)) for name in names},
        link=None
        if gap_db is None
        else CodedLink(link.prbs, **{**scenario.link, "gap_db": gap_db}),
    )


def _rule(scenario: Any, scheme: str) -> Rule | NetworkRule:
    keys = vars(scenario) | dict(scenario.rivals.get(scheme, {}))
    layers = scenario.max_layers or scenario.antenna_count
    if scheme not in RIVALS:
        limits = floats(scenario.bler), floats(scenario.bler_target)
        ours = ForecastRule(*limits, scenario.method, layers)
        return network_rule(scheme, keys, ours) if scheme in NETWORK_SCHEMES else ours
    rival, knows = RIVALS[scheme]
    scenario = types.SimpleNamespace(**keys)
    layers = min(layers, scenario.rival_layers or layers)
    loop = floats(scenario.olla_target), floats(scenario.olla_step_db)
    weight = floats(scenario.rival_retransmission_weight)
    if rival is RobustMMSE:
        beams = floats(scenario.rival_error_scale), floats(scenario.rival_power_exponent)
        return RobustMMSE(*loop, *beams, layers, weight)
    beams = floats(scenario.rival_regulariser), floats(scenario.rival_correlation)
    return rival(*loop, knows, Grouping(layers, *beams, weight))


def set_up(scenario: Any, scheme: str) -> tuple[Structure, Values]:
    """The setting of one of the built-in schemes."""

    def ends(name: str) -> np.ndarray:
        low, high = getattr(scenario, name), getattr(scenario, f"max_{name}")
        pair = (0, 0) if low is None else (low, low if high is None else high)
        return np.array([np.broadcast_to(x, scenario.users) for x in pair], float)

    link = scenario.coded_link()
    has_site = scenario.snr_db is None and scenario.layout is None
    site = dict(vars(scenario.site or Site())) if has_site else {}
    structure = Structure(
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
        on_aged_pilot=scheme == "mmse_pilot",
        layout=scenario.layout,
        exchange_delay=scenario.exchange_delay,
        fading_neighbours=scenario.fading_neighbours,
    )
    return structure, Values(
        np.uint32(scenario.seed),
        {name: floats(x) for name, x in site.items()},
        ends("snr_db"),
        ends("speed_kmh"),
        ends("sinr_offset_db"),
        link,
        traffic_of(scenario, vars(scenario)),
        _receiver(scenario, link),
        float(scenario.averaging_slots),
        _rule(scenario, scheme),
        floats(scenario.spread_deg),
        scenario.cqi(),
        {},
        user_classes(scenario),
    )
