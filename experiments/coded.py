"""Our rule in a coded cell against tuned rivals: `python -m experiments.coded [--recording FILE]`.

Every scheme replays the same drops of 8 users, under proportional fairness with full buffers. For
each row the rivals are tuned on two other drops, and the best few settings run on the counted ones.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

USERS, DROPS, TUNING_DROPS, WARM_UP, SLOTS = 8, 8, 2, 400, 780
FEEDBACK_SLOTS, USUAL_TARGET = 4, 0.1
MODELS = {  # the range of speeds, and the pilots' period
    "3 km/h": ((3, 3), 10),
    "30 km/h, pilots in each slot": ((30, 30), 1),
    "30 km/h": ((30, 30), 10),
    "120 km/h": ((120, 120), 10),
    "3 to 120 km/h": ((3, 120), 10),
}
RECORDINGS = {"street, pilots in each slot": 1, "street, every fourth slot": 4}
WITH_EVERY_LINK = ("3 km/h", "3 to 120 km/h")
KNOWLEDGE = {"last pilot": ["pilot"], "same forecast": ["estimate", "mean"]}
TARGETS, STEPS_DB = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7), (0.02, 0.07, 0.25, 1.0)
FINALISTS, _TARGET_SLACK = 3, 1.1


class Link(NamedTuple):
    """How the real link differs from the model."""

    offset_db: Any = 0.0
    offset_spread_db: Any = 0.0  # each user's offset lies evenly within this
    interference_db: Any = -200.0
    decoder: Any = 0.9  # its `gap_db`; in `run`, its `CodedLink`

    def on(self, trace: jo.Trace) -> "Link":
        """The form that `run` takes."""
        return self._replace(decoder=jo.CodedLink(trace.true_cnr.shape[-1], gap_db=self.decoder))


RIGHT, ALL_WRONG = "the model is right", "±3 dB, bursts and a weak decoder"
LINKS = {
    RIGHT: Link(),
    **{f"{x:+g} dB": Link(offset_db=x) for x in (-6.0, -3.0, 3.0, 6.0)},
    "±6 dB by user": Link(offset_spread_db=6.0),
    **{f"bursts of {x:g} dB": Link(interference_db=x) for x in (3.0, 10.0)},
    ALL_WRONG: Link(0.0, 3.0, 6.0, 1.9),
}


class Row(NamedTuple):
    """One comparison."""

    cell: str
    link: str
    transmissions: int


class Trusting(NamedTuple):
    """A rule that sends what `allocate_coded` chooses, and learns nothing from ACKs."""

    def init(self, slot: jo.SlotView) -> None:
        return None

    def decide(self, state: None, slot: jo.SlotView) -> tuple[None, jo.Decision]:
        grant = jo.allocate_coded(slot.forecast, slot.budget, slot.weights, link=slot.link)
        return None, jo.Decision(grant.user, grant.mcs, grant.bler, grant.goodput)

    def learn(self, state: None, feedback: jo.Feedback) -> None:
        return None


@functools.partial(jax.jit, static_argnums=1)
def model_drop(speeds_kmh: Array, period: int, key: Array) -> jo.Trace:
    """Users at 0 to 25 dB on 51 PRBs."""
    snr_key, speed_key, start_key, path_key = jax.random.split(key, 4)
    channel = jo.Channel(
        snr_db=jax.random.uniform(snr_key, (USERS,), maxval=25),
        speed_kmh=jax.random.uniform(speed_key, (USERS,), float, *speeds_kmh),
        profile=jo.tdl("C", delay_spread_ns=300),
        numerology=jo.Numerology.nr(bandwidth_mhz=20, spacing_khz=30),
        pilots=jo.Pilots(spacing=14, feedback_delay=14 * FEEDBACK_SLOTS, period=period),
    )
    _, seen = jax.lax.scan(
        lambda state, key: channel.observe_slot(key, state),
        channel.init(start_key),
        jax.random.split(path_key, WARM_UP + SLOTS),
    )
    return jo.Trace(seen.forecast, seen.true_cnr, seen.last_pilot)


def recorded_drop(path: str, period: int, key: Array) -> jo.Trace:
    """The recording's gains are taken as true. Each drop has its own SNRs and pilot noise."""
    h = jo.read_recording(path, axes="time,users,subcarriers").pilots
    h = h / np.sqrt(np.mean(abs(h) ** 2, (0, 2), keepdims=True))
    first_pilot = np.arange(h.shape[1]) * period // h.shape[1]
    has_pilot = (np.arange(len(h))[:, None] - first_pilot) % period == 0
    snr_key, noise_key = jax.random.split(key)
    noise = 10 ** (-jax.random.uniform(snr_key, (h.shape[1], 1), maxval=25) / 10)
    pilots = h + jnp.sqrt(noise) * jax.random.normal(noise_key, h.shape, jnp.complex64)
    pilots = jnp.where(has_pilot[..., None], pilots, jnp.nan)
    return jo.trace_from_pilots(pilots, h, noise, FEEDBACK_SLOTS)


class Drops(NamedTuple):
    """Traces `[drops, slots, M, K]`."""

    indices: np.ndarray
    whole: jo.Trace
    # What a rival trusts stands in the place of the last pilot, so that all share one program.
    knowing: dict[str, jo.Trace]


def drops_of(cell: str, recording: str | None, indices: np.ndarray) -> Drops:
    """The drops of these numbers."""
    keys = [jax.random.key(index) for index in indices]
    if cell in MODELS:
        speeds, period = MODELS[cell]
        traces = [model_drop(np.float32(speeds), period, key) for key in keys]
    else:
        traces = [recorded_drop(str(recording), RECORDINGS[cell], key) for key in keys]
    return stacked(indices, traces)


def stacked(indices: np.ndarray, traces: list[jo.Trace]) -> Drops:
    """The drops of these numbers, from a trace of each."""
    whole = jax.tree.map(lambda *x: jnp.stack(x), *traces)
    csi = jax.jit(lambda forecast: forecast.csi)(whole.csi)
    trusted = {"pilot": whole.last_pilot, "estimate": csi.cnr, "mean": csi.cnr + csi.error}
    return Drops(indices, whole, {x: jo.Trace(csi, whole.true_cnr, trusted[x]) for x in trusted})


def run_drop(transmissions: int, link: Link, rule: Any, trace: Any, index: Array) -> Array:
    """A drop's geometric mean of the bits per slot, and its blocks sent, lost and expected lost."""
    key, (users, prbs) = jax.random.fold_in(jax.random.key(1), index), trace.true_cnr.shape[1:]
    spread = jax.random.uniform(jax.random.fold_in(key, 1), (users,), minval=-1)
    offset_db = link.offset_db + link.offset_spread_db * spread
    receiver = jo.Receiver(offset_db, link.interference_db, link=link.decoder)
    harq, code = jo.HARQ(transmissions), jo.CodedLink(prbs)
    cell = jo.CodedScheduler(trace, float(prbs), code, rule=rule, harq=harq, receiver=receiver)
    found = cell.run(key, jo.proportional_fair, SLOTS, warm_up=WARM_UP)
    counts = (x.sum() for x in (found.blocks, found.lost, found.expected_lost))
    return jnp.stack([jnp.exp(jnp.log(found.throughput).mean()), *counts])


run = jax.jit(jax.vmap(run_drop, in_axes=(None, None, None, 0, 0)), static_argnums=0)


class Stacked(NamedTuple):
    """A channel that replays one of several traces, each `slots` long, which are laid end to end.

    Runs in one batch can so have different traces, without a copy for each run.
    """

    traces: jo.Trace
    slots: int
    index: Any

    @property
    def true_cnr(self) -> Array:
        return self.traces.true_cnr

    def init(self, key: Array) -> Array:
        return self.index * self.slots

    def observe_slot(self, key: Array, state: Array) -> Any:
        return self.traces.observe_slot(key, state)


@functools.partial(jax.jit, static_argnums=0)
def run_trials(
    transmissions: int, link: Link, rules: Any, traces: list[jo.Trace], trace: Array, drop: Array
) -> Array:
    """`run_drop` for a batch of `rules`, each on the `drop` of the `trace` that it names."""
    drops, slots = traces[0].true_cnr.shape[:2]
    joined = jax.tree.map(lambda *x: jax.lax.collapse(jnp.stack(x), 0, 3), *traces)

    def trial(rule: Any, trace: Array, drop: Array) -> Array:
        channel = Stacked(joined, slots, trace * drops + drop)
        return run_drop(transmissions, link, rule, channel, drop)

    return jax.vmap(trial)(rules, trace, drop)


def tuning(row: Row, drops: Drops) -> dict[tuple, np.ndarray]:
    """The figures of `run_drop` for every rival and setting, summed over the tuning drops."""
    grid, found = list(itertools.product(TARGETS, STEPS_DB)), {}
    link, traces = LINKS[row.link].on(drops.whole), list(drops.knowing.values())
    shape = (len(traces), len(grid), TUNING_DROPS)
    trace, setting, drop = np.indices(shape, np.int32).reshape(3, -1)
    for kind in (jo.OLLA, jo.SALAD):
        rules = jax.vmap(kind)(*np.float32(grid)[setting].T)
        trials = run_trials(row.transmissions, link, rules, traces, trace, drop)
        sums = np.asarray(trials).reshape(-1, TUNING_DROPS, trials.shape[1]).sum(1)
        keys = ((kind, knows, *x) for knows in drops.knowing for x in grid)
        found |= dict(zip(keys, sums, strict=True))
    return found


def best_rivals(row: Row, tuning_drops: Drops, drops: Drops) -> dict:
    """For each kind of knowledge, at any BLER and at the usual one: goodputs and setting."""
    tuned, found = tuning(row, tuning_drops), {}
    ranking = sorted(tuned, key=lambda x: -tuned[x][0])
    blers = {x: lost / blocks for x, (_, blocks, lost, _) in tuned.items()}

    @functools.cache
    def final(kind: type, knows: str, *setting: float) -> np.ndarray:
        link, traces = LINKS[row.link].on(drops.whole), drops.knowing[knows]
        return np.asarray(run(row.transmissions, link, kind(*setting), traces, drops.indices))[:, 0]

    for name, knowledge in KNOWLEDGE.items():
        for target in (None, USUAL_TARGET)[: 1 + (row.transmissions > 1)]:
            allowed = [x for x in ranking if x[1] in knowledge]
            if target:  # what counts is the real BLER, which a small step may never bring down
                limit = _TARGET_SLACK * max(target, min(blers[x] for x in allowed))
                allowed = [x for x in allowed if blers[x] <= limit]
            best = max(allowed[:FINALISTS], key=lambda x: final(*x).mean())
            found[name, target] = final(*best), f"{best[0].__name__} {best[2]:g}, {best[3]:g} dB"
    return found


def rows_of(cell: str) -> Iterator[Row]:
    """Every cell has the right link and a wrong one, and two cells have all."""
    for link, transmissions in itertools.product(LINKS, (1, 4)):
        if cell in WITH_EVERY_LINK or link == RIGHT or (link == ALL_WRONG and transmissions > 1):
            yield Row(cell, link, transmissions)


def compare(row: Row, tuning_drops: Drops, drops: Drops) -> dict[str, Any]:
    """The figures of one row. A gain is a ratio less 1, with the half-width of its interval."""

    def ours(rule: Any) -> np.ndarray:
        link = LINKS[row.link].on(drops.whole)
        return np.asarray(run(row.transmissions, link, rule, drops.whole, drops.indices)).T

    def gain(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        ratio, width = ratio_of_means(first, second)
        return ratio - 1, width

    goodput, blocks, lost, expected = ours(jo.ForecastRule())
    goodputs = {None: goodput}
    if row.transmissions > 1:
        goodputs[USUAL_TARGET] = ours(jo.ForecastRule(target=USUAL_TARGET))[0]
    figures: dict[str, Any] = {
        "Mbit/s per user": f"{goodput.mean() / 500:.2f}",
        "BLER": f"{lost.sum() / blocks.sum():.3f}",
        "realised over reported": gain(lost, expected),
        "quick over full": gain(ours(jo.ForecastRule(method="quick"))[0], goodput),
    }
    if row[1:] == (RIGHT, 1):
        figures["over trusting the model"] = gain(goodput, ours(Trusting())[0])
    for (name, target), (other, setting) in best_rivals(row, tuning_drops, drops).items():
        figures[f"over {name}" + " at 0.1" * bool(target)] = gain(goodputs[target], other)
        if target is None:
            figures[f"best on {name}"] = setting
    return figures


def print_results(results: dict[Row, dict[str, Any]]) -> None:
    """Print every row, and then the least, mean and most of each gain over kinds of rows."""
    names = list(dict.fromkeys(name for figures in results.values() for name in figures))

    def text(x: Any) -> str:
        return x if isinstance(x, str) else "{:+.1%} ±{:.1%}".format(*x)

    lines = [[*row, *(text(x.get(name, "")) for name in names)] for row, x in results.items()]
    print_table(f"{DROPS} drops", [*Row._fields, *names], lines)

    lines = []
    for name, has_harq, is_right in itertools.product(names, (False, True), (True, False)):
        gains = [
            x[name][0]
            for row, x in results.items()
            if (row.transmissions > 1, row.link == RIGHT) == (has_harq, is_right)
            and isinstance(x.get(name), tuple)
        ]
        if gains:
            kind = ["yes" if has_harq else "no", "right" if is_right else "wrong", len(gains)]
            lines.append([name, *kind, *(f"{f(gains):+.1%}" for f in (min, np.mean, max))])
    print_table("Summary", ["", "HARQ", "model", "rows", "least", "mean", "most"], lines)


def main(recording: str | None) -> None:
    """Run all rows."""
    warnings.filterwarnings("ignore", "the delay profile outlasts")  # by one tap, at -23 dB
    results, indices = {}, np.split(np.arange(TUNING_DROPS + DROPS), [TUNING_DROPS])
    for cell in [*MODELS, *(RECORDINGS if recording else ())]:
        tuning_drops, drops = (drops_of(cell, recording, x) for x in indices)
        for row in tqdm(list(rows_of(cell)), cell):
            results[row] = compare(row, tuning_drops, drops)
    print_results(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recording", help="true gains [1200 or more slots, users, PRBs]")
    main(parser.parse_args().recording)
