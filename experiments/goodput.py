"""Is knowing the error worth more than a tuned rule? `python -m experiments.goodput`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import figure, print_table, ratio_of_means, save

ROWS = [(5, 120), (10, 120), (15, 3), (15, 360), (10, 360)]  # SNR in dB, and km/h
SPEEDS_KMH = [3, 60, 120, 180, 240, 300, 360]
BACKOFFS_DB = np.arange(-1, 6.1, 0.25)
DRAWS, BUDGET, TARGET = 10_000, 33.0, 1e-3


def _backed_off(csi: jo.CSI, backoff_db: float) -> Any:
    return jo.fading_inversion(csi.cnr, BUDGET, backoff_db=backoff_db)


def _backed_off_mean(csi: jo.CSI, backoff_db: float) -> Any:
    return jo.fading_inversion(csi.cnr + csi.error, BUDGET, backoff_db=backoff_db)


def _nominal(csi: jo.CSI, ber: float = TARGET) -> Any:
    return jo.allocate_discrete(csi, BUDGET, table=jo.RateTable.qam(ber=ber), objective="nominal")


def _goodput(csi: jo.CSI) -> Any:
    return jo.allocate_discrete(csi, BUDGET, objective="goodput")


def _outcome(rule: Callable[..., Any], draw: jo.Draw, *setting: float) -> tuple[np.ndarray, float]:
    """Each draw's goodput per subcarrier, and wrong bits over bits sent."""
    scored = jax.device_get(jo.score(rule(draw.csi, *setting), draw.true_cnr))
    return scored.goodput.mean(-1), (scored.ber * scored.rate).sum() / scored.rate.sum()


def _tuned(rule: Callable[..., Any], settings: np.ndarray, tuning: jo.Draw) -> float:
    return max(settings, key=lambda setting: _outcome(rule, tuning, setting)[0].mean())


def _draws(snr_db: float, speed_kmh: float) -> list[jo.Draw]:
    """One set to tune on, and one to measure on."""
    channel = jo.Channel(snr_db=snr_db, speed_kmh=speed_kmh)
    return [channel.sample(jax.random.key(seed), DRAWS) for seed in (1, 2)]


def table() -> None:
    """Print each rule's goodput over that of the tuned back-off."""
    rows = []
    for snr_db, speed_kmh in ROWS:
        tuning, test = _draws(snr_db, speed_kmh)
        backoff_db = _tuned(_backed_off, BACKOFFS_DB, tuning)
        base = _outcome(_backed_off, test, backoff_db)[0]
        others = [
            _outcome(_backed_off_mean, test, _tuned(_backed_off_mean, BACKOFFS_DB, tuning)),
            _outcome(_nominal, test),
            _outcome(_nominal, test, _tuned(_nominal, np.geomspace(3e-4, 2e-2, 20), tuning)),
            _outcome(_goodput, test),
        ]
        gains = (ratio_of_means(goodput, base) for goodput, _ in others)
        rows.append(
            [f"{snr_db} dB, {speed_kmh} km/h", f"{base.mean():.3f} ({backoff_db:g} dB)"]
            + [f"{ratio - 1:+.1%} ± {width:.1%}" for ratio, width in gains]
        )
    header = ["", "tuned back-off", "on the mean CNR", "nominal", "nominal, tuned BER", "goodput"]
    print_table("Goodput in bit/s/Hz, and gains over it", header, rows)


def against_speed(snr_db: float = 10) -> None:
    """Draw both objectives beside the back-offs that are tuned, at each speed, for the same aim."""
    found = []
    for speed_kmh in SPEEDS_KMH:
        tuning, test = _draws(snr_db, speed_kmh)
        safe = next(
            x for x in np.arange(0, 30, 0.25) if _outcome(_backed_off, tuning, x)[1] <= TARGET
        )
        outcomes = [
            _outcome(_goodput, test),
            _outcome(_backed_off, test, _tuned(_backed_off, BACKOFFS_DB, tuning)),
            _outcome(_nominal, test),
            _outcome(_backed_off, test, safe),
        ]
        found.append([goodput.mean() for goodput, _ in outcomes])
    curves = np.array(found).T.reshape(2, 2, -1)
    canvas, panels = figure(2, width=4.8)
    cases = {"goodput": "Only goodput counts", "nominal": "A BER of 0.001 must be held"}
    for axes, (objective, title), (ours, rival) in zip(panels, cases.items(), curves, strict=True):
        axes.plot(SPEEDS_KMH, ours, "C0o-", label=f'objective="{objective}"')
        axes.plot(SPEEDS_KMH, rival, "C3x--", label="back-off tuned for each speed")
        axes.set(title=title, xlabel="speed (km/h)", ylabel="goodput (bit/s/Hz)", ylim=(1, 2))
        axes.legend(loc="lower left")
    save(canvas, "goodput")
    rows = [
        [title, *(f"{gain:+.1%}" for gain in ours / rival - 1)]
        for title, (ours, rival) in zip(cases.values(), curves, strict=True)
    ]
    print_table(f"Gain at {snr_db} dB", ["km/h", *SPEEDS_KMH], rows)


if __name__ == "__main__":
    table()
    against_speed()
