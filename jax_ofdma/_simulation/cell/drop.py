"""One drop of a cell: place its users, and build their scheduler."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._channel.array import ArrayChannel
from ..._channel.array_geometry import random_azimuths
from ..._channel.model import Channel
from ..._channel.ofdm import Numerology, Pilots
from ..._channel.site import Site
from ..._coding.link import CodedLink
from ..._reports.channel import ReportedChannel
from ..._reports.cqi import CQI
from ..._scheduling.blocks.harq import HARQ
from ..._scheduling.blocks.receiver import Receiver
from ..._scheduling.coded import CodedScheduler
from ..._scheduling.rules.interface import Rule
from ..._scheduling.slots import Policy
from ..._scheduling.traffic import Traffic


class Layout(NamedTuple):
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
    rule_options: tuple[tuple[str, Any], ...] = ()  # swept, of a user's rule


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
    rule: Rule
    spread_deg: Any
    cqi: CQI | None
    rule_numbers: dict[str, Any]  # swept, of a user's rule


class _TracedSite(Site):
    """A site whose numbers are arguments of the program. The scenario has checked them."""

    def __post_init__(self) -> None:
        pass


def key_of_drop(values: Values, index: Any) -> Array:
    """The key from which everything in the drop `index` is drawn."""
    return jax.random.fold_in(jax.random.key(values.seed, impl="threefry2x32"), index)


def _site(layout: Layout, values: Values) -> Site | None:
    return _TracedSite(layout.site_model, **values.site) if layout.site_model else None


def place_users(layout: Layout, values: Values, key: Array) -> dict[str, Array]:
    """What a drop draws for each user, `[M]` each. A site sets the SNRs, if there is one."""
    place_key, speed_key, _ = jax.random.split(key, 3)
    ranges = {
        "snr_db": (place_key, values.snr_db),
        "speed_kmh": (speed_key, values.speed_kmh),
        "sinr_offset_db": (jax.random.fold_in(key, 3), values.offset_db),
    }
    users = {
        name: jax.random.uniform(key, (layout.users,), ends.dtype, *ends)
        for name, (key, ends) in ranges.items()
    }
    if site := _site(layout, values):
        drop = site.drop(place_key, layout.users, layout.numerology)
        users |= {"snr_db": drop.snr_db, "distance_m": drop.distance_m}
    if layout.antennas != (1, 1):
        users["azimuth_deg"] = random_azimuths(place_key, layout.users)
    return users


def _modelled_channel(layout: Layout, values: Values, key: Array, users: dict[str, Array]) -> Any:
    fading = {name: getattr(layout, name) for name in ("profile", "numerology", "pilots")}
    fading["speed_kmh"] = users["speed_kmh"]
    if layout.antennas == (1, 1):
        return Channel(snr_db=users["snr_db"], **fading)
    fading["spread_deg"] = values.spread_deg
    if site := _site(layout, values):
        return ArrayChannel.from_site(key, site, layout.users, layout.antennas, **fading)
    return ArrayChannel(layout.antennas, users["azimuth_deg"], snr_db=users["snr_db"], **fading)


def _own_channel(layout: Layout, source: Any, key: Array) -> Any:
    """A user's channel for this drop, once it is known to have the scenario's sizes."""
    channel = source(key) if callable(source) else source
    if not hasattr(channel, "_observe_slot"):
        raise ValueError(
            "channel must be a Channel, a Trace, an ArrayChannel or an ArrayTrace, or a function "
            f"from a key to one, but it gives a {type(channel).__name__}"
        )
    seen = jax.eval_shape(lambda: channel._observe_slot(key, channel.init(key))[1].forecast)
    found = (*seen.h_hat.shape, 1)[:3]
    wanted = (layout.users, layout.numerology.subcarriers, math.prod(layout.antennas))
    if found != wanted:
        raise ValueError(
            f"the channel's users, PRBs and antennas are {found}, but the scenario's are {wanted}: "
            "set its users, bandwidth_mhz, spacing_khz and antennas to match"
        )
    return channel


def drop_cell(
    layout: Layout, values: Values, key: Array, own_channel: Any = None
) -> tuple[CodedScheduler, Array]:
    """Place the users of one drop. Return their cell, and the key of its run."""
    place_key, _, run_key = jax.random.split(key, 3)
    users = place_users(layout, values, key)
    if own_channel is not None:
        channel = _own_channel(layout, own_channel, place_key)
    else:
        with warnings.catch_warnings(action="ignore"):  # the scenario gave any warning already
            channel = _modelled_channel(layout, values, place_key, users)
    cell = CodedScheduler(
        channel if values.cqi is None else ReportedChannel(channel, values.cqi),
        float(values.link.prbs),
        values.link,
        values.traffic,
        ack_delay=layout.ack_delay,
        averaging_slots=values.averaging_slots,
        rule=values.rule,
        harq=layout.harq,
        receiver=dataclasses.replace(values.receiver, offset_db=users["sinr_offset_db"]),
    )
    return cell, run_key
