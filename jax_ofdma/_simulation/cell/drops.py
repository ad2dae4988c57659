"""Run a cell's drops, a chunk at a time, on every device."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._channel.model import Channel
from ..._channel.ofdm import Numerology, Pilots
from ..._channel.site import Site
from ..._coding.link import CodedLink
from ..._scheduling.coded import CodedScheduler
from ..._scheduling.measurements import CodedReport
from ..._scheduling.rules.olla import OLLA
from ..._scheduling.traffic import Traffic
from ..._xla.tiling import map_in_tiles
from ..checkpoint import Progress
from ..devices import SPLIT, WHOLE, all_devices, everywhere, on_each_device
from ..running import chunk_size, stopping_counts
from .scenario import POLICIES, SCHEMES, CellScenario
from .summary import KEPT, is_precise, summarise_point

_CHUNK_PAIRS = {"cpu": 2**13, "accelerator": 2**17}  # users × resource blocks, per device
_FIRST_STOP = 16


class _Layout(NamedTuple):
    """What a program is compiled for."""

    users: int
    site: Site | None
    profile: Any
    numerology: Numerology
    pilots: Pilots
    policy: str
    ack_delay: int
    warm_up: int
    slots: int


class _Values(NamedTuple):
    """What can change without compiling."""

    seed: Any
    snr_db: Any  # [2, M] the low and the high end of each user's range
    speed_kmh: Any  # [2, M] likewise
    link: CodedLink
    traffic: Traffic | None
    averaging_slots: Any
    bler: Any
    olla: OLLA | None


def _set_up(scenario: CellScenario, scheme: str) -> tuple[_Layout, _Values]:
    def ends(low: Any, high: float | None) -> np.ndarray:
        return np.array(
            [np.broadcast_to(x, scenario.users) for x in (low, low if high is None else high)],
            float,
        )

    traffic, knows = None, SCHEMES[scheme]
    if scenario.load_mbit_per_s is not None:
        bits = np.multiply(scenario.load_mbit_per_s, 1e3 * scenario.slot_ms)
        traffic = Traffic(bits, float(scenario.activity), float(scenario.burst_slots))
    layout = _Layout(
        scenario.users,
        scenario.site or Site() if scenario.snr_db is None else None,
        tuple(scenario.profile) if isinstance(scenario.profile, list) else scenario.profile,
        scenario.numerology(),
        scenario.pilots(),
        *(getattr(scenario, name) for name in ("policy", "ack_delay", "warm_up", "slots")),
    )
    return layout, _Values(
        np.uint32(scenario.seed),
        ends(0 if scenario.snr_db is None else scenario.snr_db, scenario.max_snr_db),
        ends(scenario.speed_kmh, scenario.max_speed_kmh),
        scenario.coded_link(),
        traffic,
        float(scenario.averaging_slots),
        scenario.bler if knows is None else None,
        None
        if knows is None
        else OLLA(float(scenario.olla_target), float(scenario.olla_step_db), knows),
    )


def _drop(layout: _Layout, index: Array, values: _Values) -> CodedReport:
    key = jax.random.fold_in(jax.random.key(values.seed, impl="threefry2x32"), index)
    place_key, speed_key, run_key = jax.random.split(key, 3)
    snr_db, speed_kmh = (
        jax.random.uniform(key, (layout.users,), ends.dtype, *ends)
        for key, ends in ((place_key, values.snr_db), (speed_key, values.speed_kmh))
    )
    if layout.site is not None:
        snr_db = layout.site.drop(place_key, layout.users, layout.numerology).snr_db
    with warnings.catch_warnings(action="ignore"):  # the scenario gave any warning already
        channel = Channel(
            snr_db=snr_db,
            speed_kmh=speed_kmh,
            profile=layout.profile,
            numerology=layout.numerology,
            pilots=layout.pilots,
        )
    cell = CodedScheduler(
        channel,
        channel.budget,
        values.link,
        values.traffic,
        values.bler,
        values.olla,
        layout.ack_delay,
        values.averaging_slots,
    )
    return cell.run(run_key, POLICIES[layout.policy], layout.slots, warm_up=layout.warm_up)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _drops(mesh: Mesh, layout: _Layout, indices: Array, values: _Values) -> CodedReport:
    def run(indices: Array, values: _Values) -> CodedReport:
        return map_in_tiles(lambda index: _drop(layout, index, values), indices, 1)

    return everywhere(mesh, on_each_device(mesh, run, SPLIT, WHOLE)(indices, values))


def _run_schemes(
    mesh: Mesh, schemes: list[tuple[_Layout, _Values]], start: int, size: int
) -> list[CodedReport]:
    indices = np.arange(start, start + size, dtype=np.uint32)
    reports = []
    for layout, values in schemes:
        reports.append(_drops(mesh, layout, indices, values))
        if mesh.size > 1:
            jax.block_until_ready(reports[-1])  # CPU collectives must not overtake each other
    return reports


def advance(scenario: CellScenario, chunk: int | None, progress: Progress) -> Iterator[Progress]:
    """The progress after each chunk. The tally holds every drop's figures, by scheme and name."""
    results, done, tally = progress.results, progress.draws, progress.tally
    mesh = all_devices()
    for point in scenario.points()[len(results) :]:
        here = scenario.at(point)
        schemes = [_set_up(here, scheme) for scheme in here.schemes]
        pairs = here.users * here.numerology().subcarriers
        size, end = chunk_size(here.draws, pairs, chunk, **_CHUNK_PAIRS), None
        while end is None:
            reports = jax.device_get(_run_schemes(mesh, schemes, done, size))
            for index, report in enumerate(reports):
                new = {f"{index}/{name}": getattr(report, name) for name in KEPT}
                tally = tally | {
                    key: np.concatenate([tally.get(key, x[:0]), x]) for key, x in new.items()
                }
            due = (
                stop for stop in stopping_counts(here, _FIRST_STOP) if done < stop <= done + size
            )
            end = next((x for x in due if x == here.draws or is_precise(here, tally, x)), None)
            done += size
            if end is not None:
                results, done, tally = [*results, summarise_point(here, point, tally, end)], 0, {}
            yield Progress(results, done, tally)
