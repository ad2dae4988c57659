"""One drop of a cell: place its users, and build their scheduler."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._channel.array import ArrayChannel
from ..._channel.array_geometry import random_azimuths
from ..._channel.layout import Layout
from ..._channel.model import Channel
from ..._channel.network import NetworkChannel
from ..._channel.network_drop import NetworkDrop
from ..._channel.ofdm import Numerology, Pilots
from ..._channel.site import Site
from ..._channel.source import check_channel, next_observation
from ..._coding.link import CodedLink
from ..._reports.channel import ReportedChannel
from ..._reports.cqi import CQI
from ..._scheduling.blocks.harq import HARQ
from ..._scheduling.blocks.receiver import Receiver
from ..._scheduling.classes import UserClass
from ..._scheduling.coded import CodedScheduler
from ..._scheduling.network.interface import NetworkRule
from ..._scheduling.rules.interface import Rule
from ..._scheduling.slots import Policy
from ..._scheduling.traffic import Traffic


class Structure(NamedTuple):
    """What a program is compiled for."""

    users: int
    site_model: str | None
    profile: Any
    numerology: Numerology
    pilots: Pilots
    policy: Policy
    harq: HARQ
    ack_delay: int
    warm_up: int
    slots: int
    antennas: tuple[int, int]
    on_aged_pilot: bool = False
    rule_options: tuple[tuple[str, Any], ...] = ()  # swept, of a user's rule
    layout: Layout | None = None
    exchange_delay: int = 0
    fading_neighbours: int = 0

    @property
    def has_array(self) -> bool:
        """Whether the base station has several antennas."""
        return self.antennas != (1, 1)


class Values(NamedTuple):
    """What can change without compiling."""

    seed: Any
    site: dict[str, Any]  # the numbers of a `Site`, if there is one
    snr_db: Any  # [2, M] the low and the high end of each user's range, like the next two
    speed_kmh: Any
    offset_db: Any
    link: CodedLink
    traffic: Traffic | None
    receiver: Receiver
    averaging_slots: Any
    rule: Rule | NetworkRule
    spread_deg: Any
    cqi: CQI | None
    rule_numbers: dict[str, Any]  # swept, of a user's rule
    classes: tuple[UserClass, ...] | None


class _TracedSite(Site):
    """A site whose numbers are arguments of the program. The scenario has checked them."""

    def __post_init__(self) -> None:
        pass


def key_of_drop(values: Values, index: Any) -> Array:
    """The key from which everything in the drop `index` is drawn."""
    return jax.random.fold_in(jax.random.key(values.seed, impl="threefry2x32"), index)


def _site(structure: Structure, values: Values) -> Site | None:
    return _TracedSite(structure.site_model, **values.site) if structure.site_model else None


def _network_drop(structure: Structure, layout: Layout, key: Array) -> NetworkDrop:
    return layout.drop(key, structure.users, structure.numerology, balanced=True)


def place_users(structure: Structure, values: Values, key: Array) -> dict[str, Array]:
    """What a drop draws for each user, `[M]` each. A site or a layout sets the SNRs."""
    place_key, speed_key, _ = jax.random.split(key, 3)
    ranges = {
        "snr_db": (place_key, values.snr_db),
        "speed_kmh": (speed_key, values.speed_kmh),
        "sinr_offset_db": (jax.random.fold_in(key, 3), values.offset_db),
    }
    users = {
        name: jax.random.uniform(key, (structure.users,), ends.dtype, *ends)
        for name, (key, ends) in ranges.items()
    }
    if site := _site(structure, values):
        drop = site.drop(place_key, structure.users, structure.numerology)
        users |= {"snr_db": drop.snr_db, "distance_m": drop.distance_m}
    if structure.layout is not None:
        links = _network_drop(structure, structure.layout, place_key)
        users |= {"snr_db": links.snr_db.max(0), "sinr_db": links.sinr_db, "cell": links.cell}
    if structure.has_array:
        users["azimuth_deg"] = random_azimuths(place_key, structure.users)
    return users


def _modelled_channel(
    structure: Structure, values: Values, key: Array, users: dict[str, Array]
) -> Any:
    fading = {name: getattr(structure, name) for name in ("profile", "numerology", "pilots")}
    fading["speed_kmh"] = users["speed_kmh"]
    if (layout := structure.layout) is not None:
        links = _network_drop(structure, layout, key)
        fading["users_per_cell"] = structure.users // layout.cells
        fading["fading_neighbours"] = structure.fading_neighbours
        return NetworkChannel(links.snr_db, links.cell, **fading)
    if not structure.has_array:
        return Channel(snr_db=users["snr_db"], **fading)
    fading["spread_deg"] = values.spread_deg
    if site := _site(structure, values):
        return ArrayChannel.from_site(key, site, structure.users, structure.antennas, **fading)
    return ArrayChannel(structure.antennas, users["azimuth_deg"], snr_db=users["snr_db"], **fading)


def _own_channel(structure: Structure, source: Any, key: Array) -> Any:
    """A user's channel for this drop, once it is known to have the scenario's sizes."""
    channel = source(key) if callable(source) else source
    check_channel(channel, ", or a function from a key to one")
    seen = jax.eval_shape(lambda: next_observation(channel, key, channel.init(key))[1].forecast)
    found = (*seen.h_hat.shape, 1)[:3]
    wanted = (structure.users, structure.numerology.subcarriers, math.prod(structure.antennas))
    if found != wanted:
        raise ValueError(
            f"the channel's users, PRBs and antennas are {found}, but the scenario's are {wanted}: "
            "set its users, bandwidth_mhz, spacing_khz and antennas to match"
        )
    return channel


def drop_cell(
    structure: Structure, values: Values, key: Array, own_channel: Any = None
) -> tuple[CodedScheduler, Array]:
    """Place the users of one drop. Return their cell, and the key of its run."""
    place_key, _, run_key = jax.random.split(key, 3)
    users = place_users(structure, values, key)
    if own_channel is not None:
        channel = _own_channel(structure, own_channel, place_key)
    else:
        with warnings.catch_warnings(action="ignore"):  # the scenario gave any warning already
            channel = _modelled_channel(structure, values, place_key, users)
    if structure.on_aged_pilot:
        if not isinstance(channel, ArrayChannel):
            kind = type(channel).__name__
            raise ValueError(f"mmse_pilot needs the fading model of an ArrayChannel, not a {kind}")
        channel = channel.on_aged_pilot()
    cell = CodedScheduler(
        channel if values.cqi is None else ReportedChannel(channel, values.cqi),
        float(values.link.prbs),
        values.link,
        values.traffic,
        ack_delay=structure.ack_delay,
        averaging_slots=values.averaging_slots,
        rule=values.rule,
        harq=structure.harq,
        receiver=dataclasses.replace(values.receiver, offset_db=users["sinr_offset_db"]),
        classes=values.classes,
        exchange_delay=structure.exchange_delay,
    )
    return cell, run_key
