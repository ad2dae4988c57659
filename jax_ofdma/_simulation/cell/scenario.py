"""What a study of a coded cell simulates."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from ..._channel.array_geometry import panel_shape
from ..._channel.layout import Layout
from ..._channel.model import Channel
from ..._channel.ofdm import Numerology, Pilots
from ..._channel.site import Site
from ..._channel.tdl import tdl
from ..._coding.combining import COMBININGS
from ..._coding.link import CodedLink
from ..._reports.cqi import CQI
from ..._scheduling.coded import CodedScheduler
from ..._scheduling.rules.forecast import METHODS
from ..._scheduling.rules.interface import Rule
from ..._support.checks import check_count
from ..._support.text import known_name
from .. import plain
from ..scenario import check_draws_and_seed, known_schemes
from ..sweep import check_points, check_sweep, dotted, sweep_points
from .classes import CLASS_KEYS, check_scenario_classes, has_key
from .names import NEED_DEADLINES, NETWORK_RIVALS, OURS, POLICIES, REPORTS, RIVALS, SCHEMES
from .network import check_network
from .parts import RULE_PREFIX, checked_parts, rebuild, with_swept_parameters
from .ranges import check_ranges
from .setting import set_up
from .tuning import tuned_keys

KIND = "cell"
_SYMBOLS_PER_SLOT = 14
_LINK_KEYS = ("mcs_table", "rbg_size", "symbols", "dmrs_per_prb", "gap_db")
_PLACES: dict[str, Any] = {"site": Site, "layout": Layout}
_NOT_SWEPT = (
    *_PLACES,
    "link",
    "schemes",
    "rivals",
    "classes",
    "sweep",
    "draws",
    "precision",
    "seed",
)
_MAX_RATES = 10**7  # every user's rate in every drop is kept


@dataclasses.dataclass(frozen=True)
class CellScenario:
    """A Monte Carlo study of a coded 5G cell, or of a network of them, for `simulate`.

    Attributes:
        users: the number of users, M.
        site: where users are dropped; by default `Site()`, unless `snr_db` is given.
        snr_db, speed_kmh, profile: one value, or one per user, as in `Channel`. The default
            profile is `tdl("C", delay_spread_ns=100)`.
        max_snr_db, max_speed_kmh: if given, each drop draws a user's SNR or speed evenly from
            `snr_db` or `speed_kmh` up to this.
        bandwidth_mhz, spacing_khz, carrier_hz: as in `Numerology.nr`.
        link: a mapping of any arguments of `CodedLink` except `prbs`.
        pilot_period, pilot_history, pilot_boost_db: as in `Pilots`.
        feedback_slots: the slots from a pilot to the first slot that can use it.
        ack_delay, averaging_slots, bler: as in `CodedScheduler`.
        policy: the name of a built-in policy, such as "proportional_fair" or "m_lwdf".
        load_mbit_per_s: the mean traffic of each user, or None for full buffers.
        activity, burst_slots: as in `Traffic`.
        schemes: "coded" is our `ForecastRule`. "olla_pilot", "olla_estimate" and "olla_mean" are
            `OLLA` with that value of `knows`, and "salad_pilot" and so on are `SALAD`. With
            several antennas, "mmse_forecast" is `RobustMMSE`, and "mmse_pilot" is the same on
            `ArrayChannel.on_aged_pilot()`.
        olla_target, olla_step_db: the `target` and `step_db` of every rival.
        tune_rivals: whether to search for each rival's best `olla_*` and `rival_*` keys at each
            point, on drops that are not counted. A key that is swept or in `rivals` is not tuned.
        rivals: by a rival's name, its own values of those keys, such as tuning finds.
        warm_up, slots: the slots of a drop that are not counted, and those that are.
        sweep: lists of values for any attribute that is a number, a name or a profile. Keys such
            as "site.radius_m" and "link.mcs_table" reach into those two, and "rule.step_db" sets
            that field in each of `simulate`'s `rules` that has it.
        draws: the drops of each point, or their upper limit if `precision` is given.
        precision: stop a point once each scheme's throughput is known to this fraction.
        seed: from 0 to 2³² − 1.
        method, bler_target: the `method` and `target` of `ForecastRule`.
        transmissions, combining, harq_processes: as in `HARQ`. With 1 transmission there is none.
        sinr_offset_db: the real SINR over the one that pilots show; one value, or one per user.
        max_sinr_offset_db: if given, each drop draws a user's offset evenly up to this.
        interference_db, interference_activity, interference_slots: as in `Receiver`.
        decoder_gap_db: the real decoder's `gap_db`, if it is not the link's.
        packet_bits, buffer_bits, deadline_slots: as in `Traffic`.
        antennas, spread_deg: as in `ArrayChannel`. With more than one antenna, each drop places
            the users evenly across 120°, and `snr_db` is that of one antenna.
        max_layers: the most users on one PRB, for every scheme.
        rival_layers, rival_regulariser, rival_correlation, rival_retransmission_weight: the
            `Grouping` of `OLLA` and `SALAD`. The first and the last also set `RobustMMSE`.
        rival_error_scale, rival_power_exponent: as in `RobustMMSE`.
        missed_grants, lost_acks: as in `Receiver`.
        reports: "pilots", or for a `ReportedChannel` "wideband_cqi", "differential_cqi" or
            "absolute_cqi". Those come every `pilot_period` slots, and `feedback_slots` late.
        subband_prbs: as in `CQI`.
        classes: by a class's name, its keys. These are `users`, the scenario's keys of traffic,
            `guaranteed_mbit_per_s`, and the other attributes of `UserClass`. A sweep reaches them
            as in "classes.video.priority".
        layout: if given, the study is of that network of cells, and `users` counts those of all.
            Every cell has equally many. The scheme "pricing" is then `InterferencePricing`,
            "soft_reuse" is `SoftReuse` and "wmmse" is `WMMSE`, each with our rule in its cells. In
            the other schemes, the cells do not coordinate. A sweep reaches it as in "layout.sites".
        exchange_delay, fading_neighbours: as in `CodedScheduler` and `NetworkChannel`.
        rival_boost_db, rival_edge_sinr_db: as in `SoftReuse`.
        rival_memory, rival_gap_db: as in `WMMSE`.
    """

    users: int = 8
    site: Site | None = None
    snr_db: Any = None
    max_snr_db: float | None = None
    speed_kmh: Any = 30.0
    max_speed_kmh: float | None = None
    profile: Any = tdl("C", delay_spread_ns=100)  # noqa: RUF009
    bandwidth_mhz: float = 20
    spacing_khz: int = 30
    carrier_hz: float = 3.5e9
    link: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    pilot_period: int = 10
    pilot_history: int = 4
    pilot_boost_db: float = 0.0
    feedback_slots: float = 4
    ack_delay: int = 4
    averaging_slots: float = 50.0
    bler: float | None = None
    policy: str = "proportional_fair"
    load_mbit_per_s: Any = None
    activity: float = 0.25
    burst_slots: float = 5.0
    schemes: Sequence[str] = ("coded", "olla_pilot", "olla_estimate")
    olla_target: float = 0.1
    olla_step_db: float = 1.0
    warm_up: int = 200
    slots: int = 1000
    sweep: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    draws: int = 20
    precision: float | None = None
    seed: int = 0
    # A checkpoint that lacks a key is taken to have had its default, so that must change nothing.
    method: str = "full"
    bler_target: float | None = None
    transmissions: int = 1
    combining: str = "incremental"
    harq_processes: int = 16
    sinr_offset_db: Any = 0.0
    max_sinr_offset_db: float | None = None
    interference_db: Any = None
    interference_activity: float = 0.3
    interference_slots: float = 10.0
    decoder_gap_db: float | None = None
    packet_bits: float | None = None
    buffer_bits: float | None = None
    deadline_slots: int | None = None
    antennas: int | Sequence[int] = 1
    spread_deg: Any = 15.0
    max_layers: int | None = None
    rival_layers: int | None = None
    rival_regulariser: float = 1.0
    rival_correlation: float | None = None
    reports: str = "pilots"
    subband_prbs: int | None = None
    tune_rivals: bool = False
    rival_retransmission_weight: float = 0.6
    rival_error_scale: float = 1.0
    rival_power_exponent: float = 0.65
    rivals: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    missed_grants: Any = None
    lost_acks: Any = None
    classes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    layout: Layout | None = None
    exchange_delay: int = 0
    fading_neighbours: int = 4
    rival_boost_db: float = 6.0
    rival_edge_sinr_db: float = 0.0
    rival_memory: float = 0.99
    rival_gap_db: float = 2.0

    def __post_init__(self) -> None:
        vars(self).update(
            schemes=known_schemes(self.schemes, SCHEMES),
            method=known_name("method", self.method, METHODS),
            combining=known_name("combining", self.combining, COMBININGS),
            reports=known_name("reports", self.reports, REPORTS),
            policy=known_name("policy", self.policy, POLICIES),
            sweep=dotted(self.sweep),
        )
        check_count("users", self.users, most=4096)
        check_draws_and_seed(self.draws, self.seed, _MAX_RATES // self.users)
        check_ranges(vars(self), type(self))
        check_sweep(self.sweep, self._sweepable_keys())
        self.numerology()  # it checks the spacing, on which a class's rates depend
        check_scenario_classes(self)
        if self.policy in NEED_DEADLINES and not (self.sweep or has_key(self, "deadline_slots")):
            raise ValueError(f"the policy {self.policy} needs traffic with deadline_slots")
        self._check_rivals()
        check_network(self)
        has_load = self.load_mbit_per_s is not None or "load_mbit_per_s" in self.sweep
        for name in ("packet_bits", "buffer_bits", "deadline_slots"):
            if getattr(self, name) is not None and not has_load:
                raise ValueError(
                    f"{name} needs load_mbit_per_s: without it, buffers are always full"
                )
        if self.site is not None and (self.snr_db is not None or not isinstance(self.site, Site)):
            raise ValueError("give either a Site or snr_db: each sets the users' SNRs")
        if self.snr_db is None and self.max_snr_db is not None:
            raise ValueError("max_snr_db needs snr_db, the low end of its range")
        robust = [name for name in self.schemes if name.startswith("mmse_")]
        if robust and self.antenna_count == 1 and "antennas" not in self.sweep:
            raise ValueError(f"{robust[0]} needs several antennas: for one, there is olla_mean")
        # Building the link and a channel checks the remaining fields.
        self.coded_link()
        self.cqi()
        Channel(
            self.users,
            snr_db=0 if self.snr_db is None else self.snr_db,
            speed_kmh=self.speed_kmh,
            profile=self.profile,
            numerology=self.numerology(),
        )
        check_points(self)

    def _check_rivals(self) -> None:
        plain.check_keys("rivals", self.rivals, [*RIVALS, *NETWORK_RIVALS])
        known = [name for name in plain.field_names(self) if name.startswith(("olla_", "rival_"))]
        for scheme, keys in self.rivals.items():
            plain.check_keys(f"rivals.{scheme}", keys, known)
            check_ranges(vars(self) | dict(keys), type(self))
            if swept := [key for key in keys if key in self.sweep]:
                raise ValueError(f"{swept[0]} is swept, but rivals.{scheme} sets it: take out one")

    def _sweepable_keys(self) -> list[str]:
        """The fields of a user's rules are not known yet, so `simulate` checks those."""
        given = self.sweep if isinstance(self.sweep, Mapping) else ()
        names = self.classes if isinstance(self.classes, Mapping) else ()
        return [
            *(name for name in plain.field_names(self) if name not in _NOT_SWEPT),
            *(f"{x}.{name}" for x, kind in _PLACES.items() for name in plain.field_names(kind)),
            *(f"link.{name}" for name in _LINK_KEYS),
            *(f"classes.{name}.{key}" for name in names for key in CLASS_KEYS),
            *(key for key in given if str(key).startswith(RULE_PREFIX)),
        ]

    @property
    def slot_ms(self) -> float:
        """The length of a slot."""
        return 15 / self.spacing_khz

    @property
    def antenna_count(self) -> int:
        """A, the base station's antennas."""
        return math.prod(panel_shape(self.antennas))

    def numerology(self) -> Numerology:
        """The carrier."""
        return Numerology.nr(self.bandwidth_mhz, self.spacing_khz, self.carrier_hz)

    def pilots(self) -> Pilots:
        """The pilots' timing, in symbols."""
        delay = _SYMBOLS_PER_SLOT * self.feedback_slots
        return Pilots(
            _SYMBOLS_PER_SLOT, self.pilot_history, delay, self.pilot_boost_db, self.pilot_period
        )

    def coded_link(self) -> CodedLink:
        """The link on all of the carrier's PRBs."""
        plain.check_keys("link", self.link, _LINK_KEYS)
        return CodedLink(self.numerology().subcarriers, **self.link)

    def cqi(self) -> CQI | None:
        """How terminals report, or None if the base station has pilots."""
        if (subbands := REPORTS[self.reports]) is None:
            return None
        if self.feedback_slots % 1 or self.antenna_count > 1:
            raise ValueError("CQI reports need one antenna, and a whole number of feedback_slots")
        size = None if subbands == "none" else self.subband_prbs
        return CQI(self.coded_link(), self.pilot_period, int(self.feedback_slots), subbands, size)

    def points(self) -> list[dict[str, Any]]:
        """Every combination of the swept values, the last key changing fastest."""
        return sweep_points(self.sweep)

    def at(self, point: Mapping[str, Any]) -> "CellScenario":
        """Return the scenario of one point, with no sweep.

        Args:
            point: one of `points()`.
        """
        changes: dict[str, Any] = {}
        for key, value in point.items():
            table, _, name = key.partition(".")
            if not name:
                changes[key] = plain.read_profile(value) if key == "profile" else value
            elif table == "link":
                changes[table] = {**changes.get(table, self.link), name: value}
            elif table == "classes":
                own, _, name = name.partition(".")
                tables = changes.setdefault(table, dict(self.classes))
                tables[own] = {**tables[own], name: value}
            elif table in _PLACES:
                given = vars(getattr(self, table) or _PLACES[table]())
                changes[table] = changes.get(table, given) | {name: value}
        changes |= {
            name: kind(**changes[name]) for name, kind in _PLACES.items() if name in changes
        }
        return dataclasses.replace(self, sweep={}, **changes)

    def scheduler(
        self,
        drop: int = 0,
        *,
        scheme: str | None = None,
        rule: Rule | None = None,
        point: int | None = None,
        channel: Any = None,
    ) -> tuple[CodedScheduler, Array]:
        """Rebuild one drop of this scenario's study, to run by hand.

        Args:
            drop: its number, from 0.
            scheme: the built-in scheme to run; by default "coded". With `tune_rivals`, a rival is
                tuned again. To save that time, put the settings that the study printed in `rivals`.
            rule: a `Rule` of your own, in place of a scheme.
            point: the point's index in `points()`. It is needed if the sweep has several.
            channel: as in `simulate`.

        Returns:
            A `CodedScheduler` and a key. With the study's policy, `slots` and `warm_up`, its `run`,
            `measure` and `log` repeat that drop.
        """
        points = self.points()
        if point is None and len(points) > 1:
            raise ValueError(f"the sweep has {len(points)} points: say which, as `point`")
        check_count("point", 0 if point is None else point, least=0, most=len(points) - 1)
        check_count("drop", drop, least=0, most=2**32 - 1)
        if scheme is not None and rule is not None:
            raise ValueError("give either scheme or rule: each says who decides")
        name = known_name("scheme", OURS if scheme is None else scheme, SCHEMES)
        swept = points[point or 0]
        parts, at_point = checked_parts(rule, None, channel), self.at(swept)
        tuned = tuned_keys(at_point, name, parts, fixed=swept)
        setting = set_up(dataclasses.replace(at_point, **tuned), name)
        return rebuild(parts, *with_swept_parameters(*setting, rule, swept), drop)

    def to_dict(self) -> dict[str, Any]:
        """Plain data with the keys of a scenario file."""
        return plain.write_scenario(self, KIND)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "CellScenario":
        """Build a scenario from plain data, as `to_dict` gives it.

        Args:
            data: the keys and values of a scenario file. Missing keys take their defaults.
        """
        return cls(**plain.read_arguments(data, cls, KIND))
