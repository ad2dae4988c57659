"""`LinkAdapter` against tuned OLLA on links with faults: `python -m experiments.tournament`.

Each link of the tournament has a random channel and a random mix of faults. OLLA gets the best of
its settings for each link in hindsight, and the adapter is the same on all.
"""

import argparse
import collections
from pathlib import Path

import numpy as np

from evaluation import links
from evaluation.report import print_table

LINKS, SLOTS, DELAYS = 57, 10_000, (1, 4)  # the links of each delay
FIRST_SEED = 7000  # the adapter was developed on lower seeds
CAPS, CAPPED_SLOTS = (1e-2, 1e-3), 50_000


def tournament() -> None:
    """Print the gains over all links, and over those with each kind of channel or fault."""
    gains = collections.defaultdict(list)
    for first, delay in zip(FIRST_SEED + LINKS * np.arange(len(DELAYS)), DELAYS, strict=True):
        each, faults = zip(
            *(links.random_link(first + i, SLOTS) for i in range(LINKS)), strict=True
        )
        batch = links.stacked(list(each))
        ratios = links.adapt(batch, delay).goodput() / links.best_olla(batch, delay)
        for ratio, names in zip(ratios, faults, strict=True):
            for name in ("all", f"delay {delay}", *names):
                gains[name].append(ratio - 1)
    rows = [
        [name, len(x), *(f"{f(x):+.1%}" for f in (np.min, np.median, np.mean))]
        for name, x in sorted(gains.items())
    ]
    print_table(
        f"Gain over OLLA in {SLOTS:,} slots", ["", "links", "worst", "median", "mean"], rows
    )


def caps() -> None:
    """Print the gains under a cap, over the best OLLA that loses no more blocks than we do."""
    rng = np.random.default_rng(FIRST_SEED)
    true_db = {
        "steady at 15 dB": np.full(CAPPED_SLOTS, 15.0),
        "18 ±2 dB, white": rng.normal(18, 2, CAPPED_SLOTS),
        "fading around 15 dB": 15 + links.fading_db(rng, CAPPED_SLOTS, doppler=0.01, paths=3),
    }
    cases = {(name, x): links.Link.of(y, y + x) for name, y in true_db.items() for x in (0, -3, 3)}
    batch, rows = links.stacked(list(cases.values())), []
    for cap in CAPS:
        ours = links.adapt(batch, bler=cap)
        settings = [(cap * x, y) for x in (0.03, 0.1, 0.2, 0.4, 0.6, 0.8) for y in (0.1, 0.3, 1, 3)]
        rivals = [links.olla(batch, *setting) for setting in settings]
        goodputs, blers = np.swapaxes([(x.goodput(), x.bler.mean(1)) for x in rivals], 0, 1)
        most = np.maximum(ours.bler.mean(1), blers.min(0))
        best = np.where(blers <= 1.1 * most, goodputs, 0).max(0)
        rows += [
            [cap, *case, f"{bler:.1e}", f"{ratio - 1:+.1%}"]
            for case, bler, ratio in zip(
                cases, ours.bler.mean(1), ours.goodput() / best, strict=True
            )
        ]
    print_table("Under a cap", ["cap", "channel", "reports off by, dB", "BLER", "gain"], rows)


def drive_test(path: Path) -> None:
    """Print the gain on logged SINRs. Each block is scored on the row after its report."""
    log, sinr_db = np.loadtxt(path, delimiter=",", skiprows=1).T
    drives = [sinr_db[log == x] for x in np.unique(log)]
    slots = max(map(len, drives))
    batch = links.stacked(
        [links.Link.of(np.resize(x, slots), seed=i) for i, x in enumerate(drives)]
    )
    counts = np.arange(slots) < np.array([[len(x)] for x in drives])

    def goodput(sent: links.Sent) -> float:
        return np.mean(links.SIZES[sent.mcs] * (1 - sent.bler), where=counts)

    rivals = {setting: goodput(links.olla(batch, *setting)) for setting in links.SETTINGS}
    best, ours = max(rivals, key=rivals.__getitem__), goodput(links.adapt(batch))
    row = [f"{ours:.0f}", f"{rivals[best]:.0f}", best, f"{ours / rivals[best] - 1:+.1%}"]
    print_table(path.name, ["our bits a slot", "OLLA's", "its target and step", "gain"], [row])


if __name__ == "__main__":
    parts = {"tournament": tournament, "caps": caps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--drive-test", type=Path, help="a CSV file with the columns log, snr_db")
    arguments = parser.parse_args()
    if arguments.drive_test:
        drive_test(arguments.drive_test)
    for part in arguments.only:
        parts[part]()
