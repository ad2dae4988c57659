"""Coordinated cells against tuned rivals: `python -m experiments.network [ROW ...]`.

Every scheme runs the same drops of 21 urban macro cells, with HARQ and proportional fairness. Each
rival is tuned for each row on two other drops.
"""

import argparse
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

WARM_UP, SLOTS, SLOT_MS, EXCHANGE_DELAY = 250, 450, 0.5, 4
TUNING_DROPS, DROPS = range(100, 102), range(102, 110)  # our constants were set on those from 0
LIGHT_MBIT_PER_CELL, PACKET_BITS = 7.5, 1e5
LAYOUT, CARRIER = jo.Layout("uma", sites=7, min_sinr_db=-10), jo.Numerology.nr(20, 30)
LINK, QUICK = jo.CodedLink(51, mcs_table=2), jo.ForecastRule(method="quick")
RIVALS: dict[str, list[Any]] = {
    "full power": [QUICK],
    "full power, OLLA": [
        jo.OLLA(*x, "mean") for x in itertools.product((0.1, 0.3, 0.5, 0.7), (0.1, 0.4))
    ],
    "soft reuse": [
        jo.SoftReuse(QUICK, *x) for x in itertools.product((1.5, 4.0, 8.0), (-6.0, 3.0))
    ],
    "WMMSE": [jo.WMMSE(QUICK, 16, *x) for x in itertools.product((0.95, 0.995), (2.0, 3.5))],
}


class Row(NamedTuple):
    """One comparison."""

    load: str
    users_per_cell: int
    speed_kmh: float
    fading_neighbours: int = 4


ROWS = [Row(*x) for x in itertools.product(("full", "light"), (5, 10), (3.0, 30.0))]
ROWS.append(Row("full", 5, 3.0, fading_neighbours=20))


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_drop(shape: Row, delay: int, speed_kmh: float, rule: Any, key: Array) -> jo.Measurements:
    """The speed is an argument, so that rows which differ only in it share a program."""
    drop_key, run_key = jax.random.split(key)
    drop = LAYOUT.drop(drop_key, LAYOUT.cells * shape.users_per_cell, CARRIER, balanced=True)
    channel = jo.NetworkChannel(
        drop.snr_db,
        drop.cell,
        speed_kmh=speed_kmh,
        pilots=jo.Pilots(14, feedback_delay=56, period=10),
        users_per_cell=shape.users_per_cell,
        fading_neighbours=shape.fading_neighbours,
    )
    bits = LIGHT_MBIT_PER_CELL / shape.users_per_cell * 1e3 * SLOT_MS
    traffic = jo.Traffic(bits, 1.0, packet_bits=PACKET_BITS) if shape.load == "light" else None
    cells = jo.CodedScheduler(
        channel, 51.0, LINK, traffic, rule=rule, harq=jo.HARQ(), exchange_delay=delay
    )
    return cells.measure(run_key, jo.proportional_fair, SLOTS, warm_up=WARM_UP, delay_slots=1)


def figures(row: Row, rule: Any, drops: range, delay: int = 0) -> np.ndarray:
    """`[2, drops]` the geometric mean and the 5% user's Mbit/s, or the same of the delay in ms."""
    found = []
    for key in map(jax.random.key, drops):
        run = jax.device_get(run_drop(row._replace(speed_kmh=0), delay, row.speed_kmh, rule, key))
        if run.failed:
            raise RuntimeError(f"{run.failed} slots failed for {rule} in {row}")
        if row.load == "full":
            rates = run.throughput / (1e3 * SLOT_MS)
            found.append([np.exp(np.log(rates).mean()), np.percentile(rates, 5)])
        else:
            delays = SLOT_MS * run.delay[run.arrived > 0]
            found.append([SLOT_MS * run.mean_delay, np.percentile(delays, 95)])
    return np.transpose(found)


def compare(row: Row) -> list[list[str]]:
    """A line for each scheme, with its figures and how much larger ours are."""
    sign, pricing = 1 if row.load == "full" else -1, jo.InterferencePricing(QUICK)
    found = {"ours": figures(row, pricing, DROPS)}
    found[f"ours, {EXCHANGE_DELAY} slots late"] = figures(row, pricing, DROPS, EXCHANGE_DELAY)
    for name, rules in RIVALS.items():
        merits = [sign * figures(row, x, TUNING_DROPS)[0].mean() for x in rules]
        best = int(np.argmax(merits))
        found[f"{name} (setting {best})"] = figures(row, rules[best], DROPS)

    def text(ours: np.ndarray, theirs: np.ndarray) -> str:
        ratio, width = ratio_of_means(ours, theirs)
        return f"{theirs.mean():.2f} ({ratio - 1:+.1%} ±{width:.1%})"

    return [[name, *map(text, found["ours"], own)] for name, own in found.items()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "rows", nargs="*", type=int, help=f"from 0 to {len(ROWS) - 1}; default: all"
    )
    for number in tqdm(parser.parse_args().rows or range(len(ROWS)), "rows"):
        unit = "Mbit/s" if ROWS[number].load == "full" else "ms of delay"
        header = ["scheme", f"mean {unit} (ours over it)", "the same for the 5% user"]
        print_table(str(ROWS[number]), header, compare(ROWS[number]))
