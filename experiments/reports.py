"""A cell on CQI reports against tuned rivals: `python -m experiments.reports`.

The drops, the HARQ and the rivals' tuning are those of `experiments.coded`. Each rival gets the
newest report, and in another column our prediction from the reports.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

from . import coded

TRANSMISSIONS, PRBS = 4, 51
FIRST_DROP = 100  # the forecast was developed on the drops before it


class Case(NamedTuple):
    """What terminals report, how often, and how they move."""

    subbands: str
    period: int
    speeds_kmh: tuple[float, float]
    link: str = coded.RIGHT


CASES = [
    *(Case("differential", 10, x) for x in ((3, 3), (10, 10), (30, 30), (3, 120))),
    Case("differential", 10, (3, 120), coded.ALL_WRONG),
    Case("differential", 40, (3, 30)),
    Case("absolute", 10, (3, 30)),
    *(Case("none", 10, x) for x in ((3, 3), (3, 120))),
]


@jax.jit
def reported(cqi: jo.CQI, true_cnr: Array) -> jo.Trace:
    """What the base station makes of reports of `true_cnr` `[slots, M, K]`."""
    channel, key = jo.ReportedChannel(jo.Trace(jo.CSI(true_cnr), true_cnr), cqi), jax.random.key(0)
    _, seen = jax.lax.scan(
        lambda state, _: channel.observe_slot(key, state), channel.init(key), length=len(true_cnr)
    )
    return jo.Trace(seen.forecast, true_cnr, seen.last_pilot)


def drops_of(case: Case, indices: np.ndarray) -> coded.Drops:
    """The drops of these numbers."""
    cqi = jo.CQI(jo.CodedLink(PRBS), case.period, coded.FEEDBACK_SLOTS, case.subbands)
    speeds = np.float32(case.speeds_kmh)
    paths = (coded.model_drop(speeds, 10, jax.random.key(x)).true_cnr for x in indices)
    return coded.stacked(indices, [reported(cqi, x) for x in paths])


def compare(case: Case, first_drop: int = FIRST_DROP) -> tuple[list[str], list[float]]:
    """One row as text, and its gains: on the last report and the prediction, then both at 0.1."""
    indices = first_drop + np.arange(coded.TUNING_DROPS + coded.DROPS)
    tuning_drops, drops = (drops_of(case, x) for x in np.split(indices, [coded.TUNING_DROPS]))
    link, ours = coded.LINKS[case.link].on(drops.whole), {}
    for target in (None, coded.USUAL_TARGET):
        rule = jo.ForecastRule(target=target)
        ours[target] = np.asarray(coded.run(TRANSMISSIONS, link, rule, drops.whole, drops.indices))
    rivals = coded.best_rivals(coded.Row("", case.link, TRANSMISSIONS), tuning_drops, drops)
    ratios = [ratio_of_means(ours[x][:, 0], rivals[y, x][0]) for x in ours for y in coded.KNOWLEDGE]
    goodput, blocks, lost, _ = ours[None].mean(0)
    text = [f"{goodput / 500:.2f}", f"{lost / blocks:.2f}"]
    text += [f"{ratio - 1:+.1%} ±{width:.1%}" for ratio, width in ratios]
    return [*text, *(rivals[x, None][1] for x in coded.KNOWLEDGE)], [x - 1 for x, _ in ratios]


def main() -> None:
    """Run all rows."""
    warnings.filterwarnings("ignore", "the delay profile outlasts")  # by one tap, at -23 dB
    texts, gains = zip(*map(compare, tqdm(CASES, "cells")), strict=True)
    rows = [[*case, *text] for case, text in zip(CASES, texts, strict=True)]
    rows.append(["mean", *[""] * 5, *(f"{x:+.1%}" for x in np.mean(gains, 0)), "", ""])
    known = ("last report", "our prediction")
    header = [*Case._fields, "Mbit/s per user", "BLER"]
    header += [f"over {x}{at}" for at in ("", " at 0.1") for x in known]
    print_table(f"{coded.DROPS} drops", [*header, *(f"best on {x}" for x in known)], rows)


if __name__ == "__main__":
    main()
