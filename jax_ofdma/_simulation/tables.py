"""The layout that both kinds of study print their results in."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._support.text import format_table
from .summary import paired_difference

WIDTH = 100
Result = dict[str, Any]  # one point of `Study.results`
Rows = Callable[[Result], Iterable[list[str]]]


def describe_point(point: dict[str, Any]) -> str:
    """A point of a sweep in words."""
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def who(label: str, point: dict[str, Any]) -> str:
    """A scheme's label, followed by the point if there is a sweep."""
    return ", ".join(filter(None, [label, describe_point(point)]))


def span(values: Any, style: str = "g") -> str:
    """The one value, or the range from the least to the most."""
    least, most = np.min(values), np.max(values)
    return f"{least:{style}}" + (f" to {most:{style}}" if most > least else "")


def count_draws(results: Sequence[Result]) -> str:
    """The draws of each point, which differ if a precision stopped some early."""
    return span([result["draws"] for result in results], ",")


def format_figure(figure: dict[str, Any] | None, sign: str = "", exponent: bool = False) -> str:
    """A mean and its 95% interval. A mean of 0 with an interval stands for an upper bound."""
    if figure is None or figure["mean"] is None:
        return "-"
    mean, width = figure["mean"], figure.get("ci95")
    if mean == 0 and width and not sign:
        return f"<{width:.0e}"
    size = max(abs(mean), width or 0)
    style = width_style = ".3f" if size < 1 else ".2f" if size < 100 else ".0f"
    if exponent or 0 < size < 0.01:
        style, width_style = ".1e", ".0e"
    return f"{mean:{sign}{style}}" + ("" if width is None else f" ±{width:{width_style}}")


def percent_gain(result: Result, first: str, second: str, name: str) -> dict[str, Any] | None:
    """`first` minus `second`, in percent of the mean of `second`; None if that is 0 or unknown."""
    own, base = (result["schemes"][x].get(name, {}) for x in (first, second))
    difference = paired_difference(result, first, second, name) if base.get("mean") else None
    if difference is None or difference["mean"] is None:
        return None
    gain, width = difference["mean"] / base["mean"], difference["ci95"]
    if None not in (width, own["ci95"], base["ci95"]):
        # The delta method, for the divisor is uncertain too. The widths give the covariance.
        square = (1 + gain) * (width**2 + gain * base["ci95"] ** 2) - gain * own["ci95"] ** 2
        width = max(square, 0) ** 0.5
    return {"mean": 100 * gain, "ci95": width and 100 * width / base["mean"]}


def format_gain(result: Result, first: str, second: str, name: str, sign: int = 1) -> str:
    """By how many percent `first` beats `second`. `sign` is -1 where less is better."""
    if first == second:
        return ""
    if (gain := percent_gain(result, first, second, name)) is None:
        return "-"
    mean, width = sign * gain["mean"], gain["ci95"]
    if width is None:
        return f"{mean:+.1f}%"
    digits = 2 if 0 < width < 0.05 else 1
    return f"{mean:+.{digits}f}% ±{width:.{digits}f}%"


def answer(
    set_up: str, header: list[str], results: Sequence[Result], rows_of: Rows, notes: Iterable[str]
) -> str:
    """The set-up, one table with the rows of each point under its values, and the notes."""
    rows = [["", *header]]
    for result in results:
        indent = "  " * bool(result["point"])
        rows += [[describe_point(result["point"])]] * bool(indent)
        rows += [[indent + label, *entries] for label, *entries in rows_of(result)]
    below = "\n".join(textwrap.fill(note, WIDTH) for note in notes)
    return "\n\n".join([textwrap.fill(set_up, WIDTH), format_table(rows), below])


def details(results: Sequence[Result], unit: str, rows_of: Rows) -> str:
    """A table for each point, under its values and its number of draws, which are called `unit`."""
    titles = (
        ", ".join(filter(None, [describe_point(x["point"]), f"{x['draws']:,} {unit}"]))
        for x in results
    )
    return "\n\n".join(
        f"{title}\n{format_table(list(rows_of(result)))}"
        for title, result in zip(titles, results, strict=True)
    )
