"""`allocate_network` on Nasir and Guo's channels: `python -m experiments.power_control FILE ...`.

A file has `snr_db` `[drops, slots, links, cells]` at full power, and `cell` `[drops, links]`. The
score is theirs: the mean over links of log₂(1 + min(SINR, 1000)).
"""

import argparse

import numpy as np
from scipy import special, stats

import jax_ofdma as jo
from evaluation.report import print_table

MAX_SNR, CORRELATION = 1000.0, special.j0(2 * np.pi * 0.2)  # of a gain, from one slot to the next


def scores(path: str) -> dict[str, np.ndarray]:
    """`[drops]` for each kind of knowledge, and for a simple rule."""
    with np.load(path) as data:
        cnr = 10 ** (data["snr_db"].astype("float32").swapaxes(2, 3)[..., None] / 10)
        cell = data["cell"][:, None]
    old, new, known = cnr[:, :-1], cnr[:, 1:], np.float32(CORRELATION**2)
    # Each link's mean comes from the slots so far.
    mean = old.cumsum(1) / np.arange(1, cnr.shape[1], dtype="float32")[:, None, None, None]
    counted = jo.CSI(known * old, (1 - known) * mean)
    knowledge = {"perfect": jo.CSI(new), "a slot old": jo.CSI(old), "and its error": counted}
    found = {
        name: jo.score(jo.allocate_network(csi, cell, 1.0, max_snr=MAX_SNR), new).user_rate
        for name, csi in knowledge.items()
    }
    expected = np.asarray(counted.cnr + counted.error)
    is_own = (cell[..., None, :] == np.arange(cnr.shape[2])[:, None])[..., None]
    sinr = np.where(is_own, expected / (1 + expected.sum(2, keepdims=True) - expected), -1)
    best = sinr.argmax(3)
    found["full power, best SINR"] = jo.score_network(best, 1.0 + 0 * best, new, MAX_SNR).user_rate
    return {name: np.mean(x, (1, 2)) for name, x in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    for path in parser.parse_args().files:
        rows = [
            [name, f"{x.mean():.3f} ±{stats.sem(x) * stats.t.ppf(0.975, len(x) - 1):.3f}"]
            for name, x in scores(path).items()
        ]
        print_table(path, ["knowledge", "bit/s/Hz a link"], rows)
