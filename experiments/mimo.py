"""Our rule with several antennas against tuned rivals: `python -m experiments.mimo [ROW ...]`.

Every scheme replays the same drops of 8 users on 51 PRBs, under proportional fairness. Each rival
has OLLA, and is tuned for each row on the first two drops, one setting at a time.
"""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jax_ofdma as jo
from evaluation.report import print_table

USERS, DROPS, TUNING_DROPS = 8, 10, 2
WARM_UP, SLOTS, TUNING_SLOTS = 200, 300, 150
PERIOD, DELAY, LEARNING = 10, 4, 600  # slots
COLUMNS = 19  # all frequency factors are padded to this, so that rows share their programs
CARRIER, LINK = jo.Numerology.nr(20, 30), jo.CodedLink(51)
SPEEDS = {"3": (3, 3), "15": (15, 15), "30": (30, 30), "3-60": (3, 60)}
STREET_NOISE = 10**-10.3  # gives its users −5 to 26 dB on one antenna

START = {"layers": 6, "regulariser": 4.0, "correlation": 0.7, "repeat": 0.6}
START |= {"target": 0.4, "step_db": 0.2}
LAYERS = [{"layers": x} for x in (1, 2, 3, 4, 8)]
REGULARISERS = [{"regulariser": x} for x in (0.5, 2.0, 8.0, 32.0, 128.0)]
CORRELATIONS = [{"correlation": x} for x in (0.1, 0.2, 0.35, 0.5, 0.7)]
REPEATS = [{"repeat": x} for x in (0.03, 0.08, 0.15, 0.3, 1.0)]
LOOPS = [
    {"target": target, "step_db": step}
    for target, step in ((0.1, 0.2), (0.25, 0.1), (0.4, 0.05), (0.55, 0.1), (0.7, 0.1))
]


class Scheme(NamedTuple):
    """A rule, and how it is tuned."""

    program: str
    stages: tuple[list[dict[str, Any]], ...] = ()  # each tries five changes to the best so far
    trusts_estimate: bool = False  # in place of the pilot
    starts_from: str = ""  # the scheme whose best settings replace `START`


_GREEDY, _FIRST_FIT = (REGULARISERS, LAYERS, REPEATS, LOOPS), (CORRELATIONS, LAYERS, LOOPS)
SCHEMES = {
    "ours": Scheme("ours"),
    "one user per PRB": Scheme("mean", ([x | {"layers": 1} for x in LOOPS],)),
    "zero-forcing, pilot": Scheme("greedy", _GREEDY),
    "first fit, pilot": Scheme("first fit", _FIRST_FIT, False, "zero-forcing, pilot"),
    "zero-forcing, forecast": Scheme("greedy", _GREEDY, True),
    "first fit, forecast": Scheme("first fit", _FIRST_FIT, True, "zero-forcing, forecast"),
    "our beams, OLLA": Scheme("mean", ([x | {"layers": USERS} for x in LOOPS], REPEATS)),
}


def model_drops(antennas: int, speeds: tuple[float, float]) -> jo.ArrayTrace:
    """Users at −5 to 20 dB across 120°, with 15° of spread; the drops follow each other."""

    def drop(key: jax.Array) -> jo.ArrayTrace:
        *keys, path_key = jax.random.split(key, 4)
        azimuth, snr_db, speed = (
            jax.random.uniform(key, (USERS,), float, *ends)
            for key, ends in zip(keys, ((-60, 60), (-5, 20), speeds), strict=True)
        )
        pilots = jo.Pilots(14, feedback_delay=14 * DELAY, period=PERIOD)
        fading = {"profile": jo.tdl("C", 250), "numerology": CARRIER, "pilots": pilots}
        channel = jo.ArrayChannel(antennas, azimuth, snr_db=snr_db, speed_kmh=speed, **fading)
        return channel.sample_path(path_key, WARM_UP + SLOTS)

    return _joined([drop(key) for key in jax.random.split(jax.random.key(0), DROPS)])


def street_drops(antennas: int, path: Path) -> jo.ArrayTrace:
    """Forecasts are learned from the pilots. Each drop has 8 of the street's 12 users."""
    paths, rng = np.load(path), np.random.default_rng(0)
    slots = np.arange(LEARNING + WARM_UP + SLOTS + DELAY)
    in_time = np.exp(2j * np.pi * 5e-4 * slots[:, None] * paths["doppler_hz"][:, None])
    by_prb = np.exp(-2j * np.pi * paths["delay_s"][..., None] * CARRIER.frequencies_hz)
    gains = by_prb[..., None] * paths["gain"][:, :antennas].mT[:, :, None]
    h = (in_time @ gains.reshape(*gains.shape[:2], -1)).swapaxes(0, 1)
    h = h.reshape(*h.shape[:2], LINK.prbs, antennas)
    pilots = h + rng.normal(size=(*h.shape, 2)) @ [1, 1j] * (STREET_NOISE / 2) ** 0.5
    pilots[(slots[:, None] - np.arange(h.shape[1])) % PERIOD > 0] = np.nan
    trace = jo.array_trace_from_pilots(pilots, h, STREET_NOISE, DELAY)
    chosen = [rng.choice(h.shape[1], USERS, replace=False) for _ in range(DROPS)]
    return _joined([jax.tree.map(lambda x, users=x: x[LEARNING:, users], trace) for x in chosen])


def _joined(drops: list[jo.ArrayTrace]) -> jo.ArrayTrace:
    trace = jax.tree.map(lambda *x: jnp.concatenate(x), *drops)
    known, factor = trace.forecast, trace.forecast.frequency_factor
    factor = jnp.pad(factor, [(0, 0)] * 3 + [(0, COLUMNS - factor.shape[-1])])
    known = jo.ArrayForecast(known.h_hat, factor, known.antenna_factor, known.noise_power)
    return dataclasses.replace(trace, forecast=known)


class Replay(NamedTuple):
    """One of the drops. Showing the estimate as the pilot lets two rivals share a program."""

    drops: jo.ArrayTrace
    drop: Any
    trusts_estimate: Any

    def init(self, key: jax.Array) -> jax.Array:
        return self.drop * (WARM_UP + SLOTS)

    def _observe_slot(self, key: jax.Array, state: jax.Array) -> Any:
        state, seen = self.drops._observe_slot(key, state)
        trusted = jnp.where(self.trusts_estimate, seen.forecast.h_hat, seen.last_pilot)
        return state, seen._replace(last_pilot=trusted)


def _rule(program: str, settings: dict[str, Any], slot: Any) -> Any:
    if program == "ours":
        return jo.ForecastRule()
    correlation = settings["correlation"] if program == "first fit" else None
    grouping = jo.Grouping(
        settings["layers"], settings["regulariser"], correlation, settings["repeat"]
    )
    # Large first steps let OLLA settle within the warm-up, whatever its own step is.
    early_db = 4 * (1 - settings["target"]) * 0.975**slot
    step_db = jnp.maximum(early_db, settings["step_db"])
    return jo.OLLA(settings["target"], step_db, "mean" if program == "mean" else "pilot", grouping)


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None, None, Replay(None, 0, None), 0, None))
def run(program: str, transmissions: int, replay: Replay, settings: Any, slots: Any) -> jax.Array:
    """The logarithm of the geometric mean of the bits per slot, the layers and the BLER."""
    key = jax.random.key(replay.drop)

    def cell(slot: Any) -> jo.CodedScheduler:
        rule, harq = _rule(program, settings, slot), jo.HARQ(transmissions)
        return jo.CodedScheduler(replay, float(LINK.prbs), LINK, rule=rule, harq=harq)

    def step(slot: Any, carry: Any) -> Any:
        state, totals = carry
        weights = jo.proportional_fair(state)
        state, info = cell(slot).step(jax.random.fold_in(key, slot), state, weights)
        is_new, prbs = info.allocation.goodput > 0, info.allocation.served.mean(1, dtype=float)
        latest = jnp.array([info.served, prbs, is_new, is_new & (info.served == 0)], float)
        return state, totals + jnp.where(slot < WARM_UP, 0, latest / slots.astype(float))

    start = (cell(0).init(key), jnp.zeros((4, USERS)))
    bits, layers, blocks, lost = jax.lax.fori_loop(0, WARM_UP + slots, step, start)[1]
    return jnp.stack([jnp.log(bits).mean(), layers.sum(), lost.sum() / blocks.sum()])


def tuned(
    scheme: Scheme, best: dict[str, Any], drops: jo.ArrayTrace, transmissions: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """Improve the `best` settings. Return the figures `[3, drops]` of `run`, and the settings."""

    def results(trials: list[dict[str, Any]], slots: int) -> np.ndarray:
        each = DROPS // len(trials)
        settings = {name: np.repeat([float(x[name]) for x in trials], each) for name in START}
        replay = Replay(drops, np.arange(DROPS) % each, scheme.trusts_estimate)
        return np.array(run(scheme.program, transmissions, replay, settings, slots)).T

    record = -np.inf
    for stage in scheme.stages:
        trials = [best | change for change in stage]
        scores = results(trials, TUNING_SLOTS)[0].reshape(-1, TUNING_DROPS).mean(1)
        if scores.max() > record:
            best, record = trials[scores.argmax()], scores.max()
    return results([best], SLOTS), best


def gain(differences: np.ndarray) -> str:
    """A paired gain with its 95% interval, from the differences of the drops' logarithms."""
    ratio = np.exp(differences.mean())
    width = ratio * stats.sem(differences) * stats.t.ppf(0.975, len(differences) - 1)
    return f"{ratio - 1:+.1%} ±{width:.1%}"


def compare(title: str, drops: jo.ArrayTrace, transmissions: int) -> None:
    """Print one row's table."""
    best, lines = {"": START}, []
    for name, scheme in SCHEMES.items():
        start = best[scheme.starts_from]
        (logs, layers, bler), best[name] = tuned(scheme, start, drops, transmissions)
        if name == "ours":
            ours = logs
        figures = [f"{np.exp(logs.mean()) / 500:.2f}", gain(ours - logs), (ours < logs).sum()]
        settings = {key: best[name][key] for stage in scheme.stages for key in stage[0]}
        lines.append([name, *figures, f"{layers.mean():.1f}", f"{bler.mean():.2f}", settings])
    header = ["", "Mbit/s per user", "our gain", "drops lost", "layers", "BLER", "settings"]
    print_table(title, header, lines)


def main() -> None:
    """Print a table for each row."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(SPEEDS), help="km/h, or street_array.npz")
    parser.add_argument("--antennas", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--transmissions", type=int, default=4, help="1 turns HARQ off")
    arguments = parser.parse_args()
    for antennas in arguments.antennas:
        for row in arguments.rows:
            if row in SPEEDS:
                drops = model_drops(antennas, SPEEDS[row])
            else:
                drops = street_drops(antennas, Path(row))
            compare(f"{antennas} antennas, {Path(row).name}", drops, arguments.transmissions)


if __name__ == "__main__":
    main()
