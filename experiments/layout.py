"""`Layout` against 3GPP's calibration, and its map: `python -m experiments.layout`."""

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.network import CALIBRATION, CALIBRATION_CARRIER, PERCENTILES, calibration_figures
from evaluation.report import FIGURES, print_table

USERS = 200_000


def main() -> None:
    """Print our percentiles less 3GPP's, and draw the manual's map."""
    rows = []
    for model, published in CALIBRATION.items():
        drop = jo.Layout(model).drop(jax.random.key(0), USERS, CALIBRATION_CARRIER)
        errors = calibration_figures(drop) - np.array(published)
        for name, row in zip(("coupling loss", "SINR"), errors, strict=True):
            rows.append([f"{model}, {name}", *(f"{x:+.2f}" for x in row)])
    print_table("Ours less 3GPP's, in dB", ["", *(f"{x}%" for x in PERCENTILES)], rows)
    layout = jo.Layout(sites=7)
    drop = layout.drop(jax.random.key(0), 1000, jo.Numerology.nr())
    jo.plot_layout(FIGURES / "layout.png", layout, drop)


if __name__ == "__main__":
    main()
