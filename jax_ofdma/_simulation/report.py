"""A study's results as text for people to read."""

from typing import Any

from .._support.text import format_table
from .summary import paired_difference


def describe_point(point: dict[str, Any]) -> str:
    """A point of a sweep in words."""
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def format_estimate(figure: dict[str, Any] | None, value: str = ".4f", width: str = ".4f") -> str:
    """A mean in the format `value`, and the half-width of its interval in the format `width`."""
    if figure is None or figure["mean"] is None:
        return "-"
    return f"{figure['mean']:{value}}" + (
        "" if figure["ci95"] is None else f" ±{figure['ci95']:{width}}"
    )


def point_title(result: dict[str, Any], unit: str) -> str:
    """The point and its number of draws, which are called `unit`."""
    parts = [describe_point(result["point"]), f"{result['draws']:,} {unit}"]
    return ", ".join(filter(None, parts))


def _as_percent(figure: dict[str, Any], base: float) -> str:
    return format_estimate({key: x and x / base for key, x in figure.items()}, "+.1%", ".1%")


def _gains_over_tuned(result: dict[str, Any]) -> list[str]:
    """A line that compares every other discrete scheme with the tuned back-off."""
    lines = []
    for tuned, figures in result["schemes"].items():
        if "backoff_db" in figures and (base := figures["goodput"]["mean"]):
            gains = [
                f"{name} {_as_percent(gain, base)}"
                for name, own in result["schemes"].items()
                if "ber" in own and (gain := paired_difference(result, name, tuned, "goodput"))
            ]
            backoff = f"{tuned} backs off by {figures['backoff_db']['mean']:g} dB."
            lines.append(f"{backoff} Goodput over it:\n  {', '.join(gains)}" if gains else backoff)
    return lines


def _too_few_draws(result: dict[str, Any]) -> list[str]:
    """A line that names the schemes whose BER has no interval."""
    names = [
        name
        for name, figures in result["schemes"].items()
        if any(
            figures[ber]["mean"] is not None and figures[ber]["ci95"] is None
            for ber in figures.keys() & {"ber", "pooled_ber"}
        )
    ]
    warning = f"Too few draws for an interval on the BER of {', '.join(names)}:\n"
    return (
        [warning + "  it takes about 2/BER, and with fewer it tends to read low."] if names else []
    )


def _point_table(result: dict[str, Any]) -> str:
    rows = [
        [
            "scheme",
            "rate",
            "difference",
            "goodput",
            "5% sum",
            "5% user",
            "BER",
            "pooled",
            "objective",
            "failed",
        ]
    ]
    first_of_kind: dict[bool, str] = {}
    for name, figures in result["schemes"].items():
        baseline = first_of_kind.setdefault("ber" in figures, name)
        edges = [figures[f"{kind}rate_quantiles"]["0.05"] for kind in ("", "pooled_user_")]
        objective = figures.get("objective", {}).get("mean")
        rows.append(
            [
                name,
                format_estimate(figures["rate"]),
                format_estimate(paired_difference(result, name, baseline, "rate"), "+.4f"),
                format_estimate(figures["goodput"]),
                *("-" if edge is None else f"{edge:.3f}" for edge in edges),
                format_estimate(figures.get("ber"), ".2e", ".0e"),
                format_estimate(figures.get("pooled_ber"), ".2e", ".0e"),
                "-" if objective is None else f"{objective:.4f}",
                str(figures["failed"]),
            ]
        )
    title = point_title(result, "draws")
    return "\n".join(
        [title, format_table(rows), *_gains_over_tuned(result), *_too_few_draws(result)]
    )


_LEGEND = """\
Rates are bit/s/Hz per subcarrier on the true channel, summed over users; ± is a 95% interval.
Differences are paired, from the first scheme with the same kind of rate. In 5% of draws the sum,
or one user's rate, is under the "5%" figures. "objective" is the weighted rate a scheme expects.
"BER" is the mean over draws and active subcarriers; "pooled" is wrong bits over bits sent."""


def format_study(results: list[dict[str, Any]]) -> str:
    """A table for each point, and a legend."""
    return "\n\n".join([*map(_point_table, results), _LEGEND])
