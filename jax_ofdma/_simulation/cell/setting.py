"""Turn a scenario into what a compiled program takes, and run one drop of it."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._channel.array import ArrayChannel
from ..._channel.array_geometry import panel_shape, random_azimuths
from ..._channel.model import Channel
from ..._channel.ofdm import Numerology, Pilots
from ..._channel.site import Site
from ..._coding.link import CodedLink
from ..._reports.channel import ReportedChannel
from ..._reports.cqi import CQI
from ..._scheduling.blocks.harq import HARQ
from ..._scheduling.blocks.receiver import Receiver
from ..._scheduling.coded import CodedScheduler
from ..._scheduling.measurements import Measurements
from ..._scheduling.rules.forecast import ForecastRule
from ..._scheduling.rules.grouping import Grouping
from ..._scheduling.rules.interface import Rule
from ..._scheduling.slots import Policy
from ..._scheduling.traffic import Traffic
from .scenario import POLICIES, RIVALS, CellScenario


class Layout(NamedTuple):
    """What a program is compiled for."""

    users: int
    site: Site | None
    profile: Any
    numerology: Numerology
    pilots: Pilots
    policy: Policy
    harq: HARQ
    ack_delay: int
    warm_up: int
    slots: int
    antennas: tuple[int, int]


class Values(NamedTuple):
    """What can change without compiling."""

    seed: Any
    snr_db: Any  # [2, M] the low and the high end of each user's range, like the next two
    speed_kmh: Any
    offset_db: Any
    link: CodedLink
    traffic: Traffic | None
    receiver: Receiver
    averaging_slots: Any
    rule: Rule
    spread_deg: Any
    cqi: CQI | None


def _floats(value: Any) -> Any:
    return None if value is None else np.array(value, float)


def _traffic(scenario: CellScenario) -> Traffic | None:
    if scenario.load_mbit_per_s is None:
        return None
    names = ("activity", "burst_slots", "packet_bits", "buffer_bits")
    return Traffic(
        np.multiply(scenario.load_mbit_per_s, 1e3 * scenario.slot_ms),
        **{name: _floats(getattr(scenario, name)) for name in names},
        deadline_slots=scenario.deadline_slots,
    )


def _receiver(scenario: CellScenario, link: CodedLink) -> Receiver:
    names = ("interference_db", "interference_activity", "interference_slots")
    gap_db = scenario.decoder_gap_db
    return Receiver(
        **{name: _floats(getattr(scenario, name)) for name in names},
        link=None
        if gap_db is None
        else CodedLink(link.prbs, **{**scenario.link, "gap_db": gap_db}),
    )


def _rule(scenario: CellScenario, scheme: str) -> Rule:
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


def set_up(scenario: CellScenario, scheme: str) -> tuple[Layout, Values]:
    """The setting of one scheme, in a scenario that has no sweep."""

    def ends(name: str) -> np.ndarray:
        low, high = getattr(scenario, name), getattr(scenario, f"max_{name}")
        pair = (0, 0) if low is None else (low, low if high is None else high)
        return np.array([np.broadcast_to(x, scenario.users) for x in pair], float)

    link = scenario.coded_link()
    layout = Layout(
        scenario.users,
        scenario.site or Site() if scenario.snr_db is None else None,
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
    )


def _channel(layout: Layout, values: Values, key: Array, snr_db: Array, speed_kmh: Array) -> Any:
    """A site sets the SNRs, if there is one."""
    site, users = layout.site, layout.users
    fading = {name: getattr(layout, name) for name in ("profile", "numerology", "pilots")}
    fading["speed_kmh"] = speed_kmh
    if layout.antennas == (1, 1):
        snr_db = snr_db if site is None else site.drop(key, users, layout.numerology).snr_db
        return Channel(snr_db=snr_db, **fading)
    fading["spread_deg"] = values.spread_deg
    if site is None:
        return ArrayChannel(layout.antennas, random_azimuths(key, users), snr_db=snr_db, **fading)
    return ArrayChannel.from_site(key, site, users, layout.antennas, **fading)


def drop_cell(layout: Layout, values: Values, key: Array) -> tuple[CodedScheduler, Array]:
    """Place the users of one drop. Return their cell, and the key of its run."""
    place_key, speed_key, run_key = jax.random.split(key, 3)
    keys = (place_key, speed_key, jax.random.fold_in(key, 3))
    snr_db, speed_kmh, offset_db = (
        jax.random.uniform(key, (layout.users,), ends.dtype, *ends)
        for key, ends in zip(keys, (values.snr_db, values.speed_kmh, values.offset_db), strict=True)
    )
    with warnings.catch_warnings(action="ignore"):  # the scenario gave any warning already
        channel = _channel(layout, values, place_key, snr_db, speed_kmh)
    cell = CodedScheduler(
        channel if values.cqi is None else ReportedChannel(channel, values.cqi),
        channel.budget,
        values.link,
        values.traffic,
        ack_delay=layout.ack_delay,
        averaging_slots=values.averaging_slots,
        rule=values.rule,
        harq=layout.harq,
        receiver=dataclasses.replace(values.receiver, offset_db=offset_db),
    )
    return cell, run_key


def run_drop(layout: Layout, values: Values, index: Array) -> Measurements:
    """Place the users of the drop `index`, and run it."""
    key = jax.random.fold_in(jax.random.key(values.seed, impl="threefry2x32"), index)
    cell, run_key = drop_cell(layout, values, key)
    return cell.measure(run_key, layout.policy, layout.slots, warm_up=layout.warm_up)
