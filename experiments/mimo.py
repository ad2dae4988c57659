"""Our rule with several antennas against tuned rivals: `python -m experiments.mimo [ROW ...]`.

Every scheme replays the same drops of 8 users on 51 PRBs, under proportional fairness. Each rival
has OLLA, and is tuned for each row on two other drops, one setting at a time.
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

USERS, DROPS, TUNING_DROPS = 8, 10, 2  # the tuning drops follow the counted ones
WARM_UP, SLOTS, TUNING_SLOTS = 200, 300, 150
PERIOD, DELAY, LEARNING = 10, 4, 600  # slots
COLUMNS = 19  # all frequency factors are padded to this, so that rows share their programs
CARRIER, LINK = jo.Numerology.nr(20, 30), jo.CodedLink(51)
SPEEDS = {"3": (3, 3), "15": (15, 15), "30": (30, 30), "3-60": (3, 60)}
STREET_NOISE = 10**-10.3  # gives its users −5 to 26 dB on one antenna

START = {"layers": 6, "regulariser": 4.0, "correlation": 0.7, "repeat": 0.6}
START |= {"target": 0.4, "step_db": 0.2, "error_scale": 1.0, "exponent": 0.65}
ERROR_SCALES = [{"error_scale": x} for x in (0.25, 0.4, 0.65, 1.0, 1.6)]
EXPONENTS = [{"exponent": x} for x in (0.35, 0.5, 0.65, 0.8, 1.0)]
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
    start: tuple[tuple[str, Any], ...] = ()  # changes to `START`
    on_aged_pilot: bool = False


_GREEDY, _FIRST_FIT = (REGULARISERS, LAYERS, REPEATS, LOOPS), (CORRELATIONS, LAYERS, LOOPS)
_ROBUST, _ROBUST_START = (LOOPS, ERROR_SCALES, EXPONENTS, REPEATS), (("layers", USERS),)
RIVALS = {
    "mmse-forecast": Scheme("robust", _ROBUST, start=_ROBUST_START),
    "mmse-pilot": Scheme("robust", _ROBUST, start=_ROBUST_START, on_aged_pilot=True),
    "zero-forcing-forecast": Scheme("greedy", _GREEDY, True),
    "zero-forcing-pilot": Scheme("greedy", _GREEDY),
    "first-fit-forecast": Scheme("first fit", (REGULARISERS, *_FIRST_FIT), True),
    "first-fit-pilot": Scheme("first fit", (REGULARISERS, *_FIRST_FIT)),
    "one-user": Scheme("mean", (LOOPS,), start=(("layers", 1),)),
    "our-beams": Scheme("mean", (LOOPS, REPEATS), start=(("layers", USERS),)),
}


class Drops(NamedTuple):
    """The drops, one after another in time."""

    trace: jo.ArrayTrace
    aged_pilot: jo.ArrayForecast  # what a base station without a predictor knows


def model_drops(antennas: int, speeds: tuple[float, float]) -> Drops:
    """Users at −5 to 20 dB across 120°, with 15° of spread."""

    def drop(key: jax.Array) -> Drops:
        *keys, path_key = jax.random.split(key, 4)
        azimuth, snr_db, speed = (
            jax.random.uniform(key, (USERS,), float, *ends)
            for key, ends in zip(keys, ((-60, 60), (-5, 20), speeds), strict=True)
        )
        pilots = jo.Pilots(14, feedback_delay=14 * DELAY, period=PERIOD)
        fading = {"profile": jo.tdl("C", 250), "numerology": CARRIER, "pilots": pilots}
        channel = jo.ArrayChannel(antennas, azimuth, snr_db=snr_db, speed_kmh=speed, **fading)
        aged = channel.on_aged_pilot().sample_path(path_key, WARM_UP + SLOTS).forecast
        return Drops(channel.sample_path(path_key, WARM_UP + SLOTS), aged)

    return _joined([drop(x) for x in jax.random.split(jax.random.key(0), DROPS + TUNING_DROPS)])


def street_drops(antennas: int, path: Path) -> Drops:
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
    users = [_aged_pilot(h[:, m], np.asarray(trace.last_pilot[:, m]), m) for m in range(h.shape[1])]
    aged = jo.ArrayForecast(*(np.stack(x, 1) for x in zip(*users, strict=True)), STREET_NOISE)
    chosen = [rng.choice(h.shape[1], USERS, replace=False) for _ in range(DROPS + TUNING_DROPS)]
    whole = Drops(trace, aged)
    return _joined([jax.tree.map(lambda x, users=x: x[LEARNING:, users], whole) for x in chosen])


def _aged_pilot(h: np.ndarray, pilot: np.ndarray, first_pilot: int) -> list[np.ndarray]:
    """One user's mean and error factors, as in `ArrayChannel.on_aged_pilot`.

    The rival is told the statistics of the true gains `h` `[T, K, A]`. `pilot` `[T − DELAY, K, A]`
    is the newest one that each later slot knows.
    """
    by_prb, by_antenna = (x.reshape(-1, x.shape[-1]) for x in (h.mT, h))
    over_prbs = np.linalg.eigh(by_prb.T @ by_prb.conj())[1][:, -COLUMNS:]
    over_antennas = np.linalg.eigh(by_antenna.T @ by_antenna.conj())[1]
    modes, heard = (over_prbs.conj().T @ x @ over_antennas.conj() for x in (h, pilot))
    power = np.mean(abs(modes) ** 2, 0)
    by_age = [np.mean(h[x:] * h[:-x].conj()) for x in DELAY + np.arange(PERIOD)]
    correlation = np.array(by_age)[(np.arange(len(pilot)) - first_pilot) % PERIOD, None, None]
    correlation /= np.mean(abs(h) ** 2)
    weight = correlation * power / (power + STREET_NOISE)
    error = power * np.maximum(1 - (weight * correlation.conj()).real, 1e-6)
    shares = error.sum(1, keepdims=True) / error.sum((1, 2), keepdims=True)
    return [
        over_prbs @ (weight * heard) @ over_antennas.T,
        over_prbs * np.sqrt(error.sum(2))[:, None],
        over_antennas * np.sqrt(shares),
    ]


def _joined(drops: list[Drops]) -> Drops:
    def padded(known: jo.ArrayForecast) -> jo.ArrayForecast:
        factor = known.frequency_factor
        factor = jnp.pad(factor, [(0, 0)] * 3 + [(0, COLUMNS - factor.shape[-1])])
        return jo.ArrayForecast(known.h_hat, factor, known.antenna_factor, known.noise_power)

    trace, aged = jax.tree.map(lambda *x: jnp.concatenate(x), *drops)
    return Drops(dataclasses.replace(trace, forecast=padded(trace.forecast)), padded(aged))


class Replay(NamedTuple):
    """One of the drops. Showing the estimate as the pilot lets two rivals share a program."""

    drops: jo.ArrayTrace
    drop: Any
    trusts_estimate: Any

    def init(self, key: jax.Array) -> jax.Array:
        return self.drop * (WARM_UP + SLOTS)

    def observe_slot(self, key: jax.Array, state: jax.Array) -> Any:
        state, seen = self.drops.observe_slot(key, state)
        trusted = jnp.where(self.trusts_estimate, seen.forecast.h_hat, seen.last_pilot)
        return state, jo.Observation(seen.forecast, seen.h, trusted)


def _rule(program: str, settings: dict[str, Any], slot: Any) -> Any:
    if program == "ours":
        return jo.ForecastRule()
    # Large first steps let OLLA settle within the warm-up, whatever its own step is.
    early_db = 4 * (1 - settings["target"]) * 0.975**slot
    loop = settings["target"], jnp.maximum(early_db, settings["step_db"])
    if program == "robust":
        names = ("error_scale", "exponent", "layers", "repeat")
        return jo.RobustMMSE(*loop, *(settings[name] for name in names))
    correlation = settings["correlation"] if program == "first fit" else None
    grouping = jo.Grouping(
        settings["layers"], settings["regulariser"], correlation, settings["repeat"]
    )
    return jo.OLLA(*loop, "mean" if program == "mean" else "pilot", grouping)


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


def tuned(scheme: Scheme, drops: Drops, transmissions: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the figures `[3, drops]` of `run` at the scheme's best settings, and those."""
    trace = drops.trace
    if scheme.on_aged_pilot:
        trace = dataclasses.replace(trace, forecast=drops.aged_pilot)

    def results(trials: list[dict[str, Any]], first_drop: int, slots: int) -> np.ndarray:
        each = DROPS // len(trials)
        settings = {name: np.repeat([float(x[name]) for x in trials], each) for name in START}
        replay = Replay(trace, first_drop + np.arange(DROPS) % each, scheme.trusts_estimate)
        return np.array(run(scheme.program, transmissions, replay, settings, slots)).T

    best, record = START | dict(scheme.start), -np.inf
    for stage in scheme.stages:
        trials = [best | change for change in stage]
        scores = results(trials, DROPS, TUNING_SLOTS)[0].reshape(-1, TUNING_DROPS).mean(1)
        if scores.max() > record:
            best, record = trials[scores.argmax()], scores.max()
    return results([best], 0, SLOTS), best


def gain(differences: np.ndarray) -> str:
    """A paired gain with its 95% interval, from the differences of the drops' logarithms."""
    ratio = np.exp(differences.mean())
    width = ratio * stats.sem(differences) * stats.t.ppf(0.975, len(differences) - 1)
    return f"{ratio - 1:+.1%} ±{width:.1%}"


def compare(title: str, drops: Drops, transmissions: int, rivals: list[str]) -> None:
    """Print one row's table."""
    lines = []
    for name, scheme in ({"ours": Scheme("ours")} | {x: RIVALS[x] for x in rivals}).items():
        (logs, layers, bler), best = tuned(scheme, drops, transmissions)
        if name == "ours":
            ours = logs
        figures = [f"{np.exp(logs.mean()) / 500:.2f}", gain(ours - logs), (ours < logs).sum()]
        settings = {key: best[key] for stage in scheme.stages for key in stage[0]}
        lines.append([name, *figures, f"{layers.mean():.1f}", f"{bler.mean():.2f}", settings])
    header = ["", "Mbit/s per user", "our gain", "drops lost", "layers", "BLER", "settings"]
    print_table(title, header, lines)


def main() -> None:
    """Print a table for each row."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(SPEEDS), help="km/h, or street_array.npz")
    parser.add_argument("--antennas", type=int, nargs="+", default=[8, 16])
    parser.add_argument("--transmissions", type=int, default=4, help="1 turns HARQ off")
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS)[:4])
    arguments = parser.parse_args()
    for antennas in arguments.antennas:
        for row in arguments.rows:
            if row in SPEEDS:
                drops = model_drops(antennas, SPEEDS[row])
            else:
                drops = street_drops(antennas, Path(row))
            title = f"{antennas} antennas, {Path(row).name}"
            compare(title, drops, arguments.transmissions, arguments.rivals)


if __name__ == "__main__":
    main()
