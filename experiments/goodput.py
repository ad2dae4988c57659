"""Goodput against speed: is knowing the error worth more than a fixed SNR back-off?"""

import dataclasses

import numpy as np

import jax_ofdma as jo

from .report import figure, print_table, save

SPEEDS_KMH = [3, 60, 120, 180, 240, 300, 360]
BACKOFFS_DB = np.arange(-1, 15.1, 0.5)
TARGET = 1e-3
BASE = jo.Scenario(snr_db=15, draws=5000, packet_bits=100)


def _sweep(scheme: str, speeds: list[list[int]], seed: int, **settings: object) -> np.ndarray:
    """Goodput and BER, `[2, settings, speeds]`."""
    scenario = dataclasses.replace(
        BASE, schemes=[scheme], seed=seed, sweep=settings | {"speed_kmh": speeds}
    )
    figures = [result["schemes"][scheme] for result in jo.simulate(scenario).results]
    means = [[each[name]["mean"] for each in figures] for name in ("goodput", "ber")]
    return np.array(means, float).reshape(2, -1, len(speeds))


def _curves(speeds: list[list[int]]) -> dict[str, np.ndarray]:
    """Back-offs are chosen on one seed and every curve is measured on another."""
    goodput, ber = _sweep("mfi", speeds, 1, backoff_db=BACKOFFS_DB)
    best = BACKOFFS_DB[goodput.mean(1).argmax()]
    safe = BACKOFFS_DB[np.flatnonzero((ber <= TARGET).all(1))[0]]
    naive = _sweep("mfi", speeds, 2, backoff_db=[best, safe])
    return {
        "jax_ofdma": _sweep("discrete_nominal", speeds, 2)[:, 0],
        f"MFI, {best:g} dB back-off: best goodput": naive[:, 0],
        f"MFI, {safe:g} dB back-off: least that holds the BER": naive[:, 1],
    }


def run() -> None:
    """Draw the figure, and print its numbers."""
    canvas, panels = figure(2, rows=2, width=4.8)
    cases = {
        "Both users at this speed": [[v, v] for v in SPEEDS_KMH],
        "One user walks": [[3, v] for v in SPEEDS_KMH],
    }
    for (title, speeds), (left, right) in zip(cases.items(), panels.reshape(2, 2), strict=True):
        curves = _curves(speeds)
        for (label, (goodput, ber)), style in zip(
            curves.items(), ("C0o-", "C3x--", "C2s--"), strict=True
        ):
            left.plot(SPEEDS_KMH, goodput, style, label=label)
            right.semilogy(SPEEDS_KMH, ber, style)
        right.axhline(TARGET, color="k", linewidth=0.6, zorder=0)
        left.set(title=title, xlabel="speed (km/h)", ylabel="goodput (bit/s/Hz)", ylim=(0, 3.4))
        right.set(title="BER, for a target of 0.001", xlabel="speed (km/h)", ylim=(1e-5, 1e-2))
        left.legend(loc="lower left", fontsize=9)
        rows = [
            [label, *(f"{x:.2f} ({y:.0e})" for x, y in curve.T)] for label, curve in curves.items()
        ]
        print_table(f"{title}: goodput (BER)", ["km/h", *SPEEDS_KMH], rows)
    save(canvas, "goodput")


if __name__ == "__main__":
    run()
