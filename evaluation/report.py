"""Figures, Markdown tables and intervals."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def figure(columns: int, rows: int = 1, width: float = 4.4) -> tuple[Figure, Any]:
    """A figure and its axes, row by row."""
    canvas = Figure(figsize=(width * columns, 3.5 * rows), layout="constrained")
    axes = canvas.subplots(rows, columns, squeeze=False).ravel()
    for each in axes:
        each.grid(alpha=0.3)
    return canvas, axes


def save(canvas: Figure, name: str) -> None:
    """Write docs/figures/`name`.png."""
    FIGURES.mkdir(parents=True, exist_ok=True)
    canvas.savefig(FIGURES / f"{name}.png", dpi=100)


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = (
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )
    print(f"\n{title}\n", *lines, sep="\n", flush=True)


def ratio_of_means(numerator: Any, denominator: Any) -> tuple[float, float]:
    """The ratio over independent pairs, and the half-width of its 95% interval (delta method)."""
    numerator, denominator = np.asarray(numerator, float), np.asarray(denominator, float)
    ratio = numerator.mean() / denominator.mean()
    error = stats.sem(numerator - ratio * denominator) / denominator.mean()
    return ratio, error * stats.t.ppf(0.975, len(numerator) - 1)
