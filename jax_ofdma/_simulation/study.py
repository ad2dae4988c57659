"""The outcome of a simulation."""

import dataclasses
import importlib.metadata
import itertools
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import __version__
from .._support.checks import check_option
from .._support.text import format_table
from .chunk import PAIRED
from .statistics import BIT_COUNTS, Tally, estimate, estimate_ber, estimate_pooled_ber, quantiles


def current_versions() -> dict[str, str]:
    """The software that results depend on."""
    packages = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
    }
    return {"jax_ofdma": __version__, **packages, "python": platform.python_version()}


def summarise_point(
    point: dict[str, Any],
    draws: int,
    names: Sequence[str],
    tally: Tally,
    backoffs_db: dict[str, float],
) -> dict[str, Any]:
    """One entry of `Study.results`."""
    schemes = {}
    for index, name in enumerate(names):
        prefix = f"{index}/"
        own = {key.removeprefix(prefix): x for key, x in tally.items() if key.startswith(prefix)}
        *per_user, summed = own.pop("histogram")
        pooled = own.pop(BIT_COUNTS, None)
        schemes[name] = {
            "failed": draws - int(own["rate"][0]),
            **{
                figure: (estimate_ber if figure.endswith("ber") else estimate)(own[figure])
                for figure in sorted(own)
            },
            **({} if pooled is None else {"pooled_ber": estimate_pooled_ber(pooled)}),
            "rate_quantiles": quantiles(summed),
            "pooled_user_rate_quantiles": quantiles(np.sum(per_user, 0)),
            "user_rate_quantiles": [quantiles(counts) for counts in per_user],
        }
        if name in backoffs_db:
            schemes[name]["backoff_db"] = {"mean": backoffs_db[name], "ci95": None}
    differences = [
        {"first": first, "second": second}
        | {name: estimate(tally["differences"][:, pair, i]) for i, name in enumerate(PAIRED)}
        for pair, (first, second) in enumerate(itertools.combinations(names, 2))
    ]
    return {"point": point, "draws": draws, "schemes": schemes, "differences": differences}


def describe_point(point: dict[str, Any]) -> str:
    """A point of a sweep in words."""
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def show(figure: dict[str, Any] | None, value: str = ".4f", width: str = ".4f") -> str:
    """A mean and its interval in those formats."""
    if figure is None or figure["mean"] is None:
        return "-"
    return f"{figure['mean']:{value}}" + (
        "" if figure["ci95"] is None else f" ±{figure['ci95']:{width}}"
    )


def paired_difference(
    result: dict[str, Any], first: str, second: str, figure: str
) -> dict[str, Any] | None:
    """`first` minus `second` at one point, or None if they were not compared."""
    for pair in result["differences"]:
        if {pair["first"], pair["second"]} == {first, second}:
            mean = pair[figure]["mean"]
            return pair[figure] | {
                "mean": mean if mean is None or pair["first"] == first else -mean
            }
    return None


def _gains_over_tuned(result: dict[str, Any]) -> list[str]:
    """A line that compares every other discrete scheme with the tuned back-off."""
    lines = []
    for rival, figures in result["schemes"].items():
        if "backoff_db" in figures and (base := figures["goodput"]["mean"]):
            gains = [
                f"{name} {show({key: x and x / base for key, x in gain.items()}, '+.1%', '.1%')}"
                for name, own in result["schemes"].items()
                if "ber" in own and (gain := paired_difference(result, name, rival, "goodput"))
            ]
            backoff = f"{rival} backs off by {figures['backoff_db']['mean']:g} dB."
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
    leaders: dict[bool, str] = {}
    for name, figures in result["schemes"].items():
        leader = leaders.setdefault("ber" in figures, name)
        edges = [figures[f"{kind}rate_quantiles"]["0.05"] for kind in ("", "pooled_user_")]
        objective = figures.get("objective", {}).get("mean")
        rows.append(
            [
                name,
                show(figures["rate"]),
                show(paired_difference(result, name, leader, "rate"), "+.4f"),
                show(figures["goodput"]),
                *("-" if edge is None else f"{edge:.3f}" for edge in edges),
                show(figures.get("ber"), ".2e", ".0e"),
                show(figures.get("pooled_ber"), ".2e", ".0e"),
                "-" if objective is None else f"{objective:.4f}",
                str(figures["failed"]),
            ]
        )
    title = ", ".join(filter(None, [describe_point(result["point"]), f"{result['draws']:,} draws"]))
    return "\n".join(
        [title, format_table(rows), *_gains_over_tuned(result), *_too_few_draws(result)]
    )


_LEGEND = """\
Rates are bit/s/Hz per subcarrier on the true channel, summed over users; ± is a 95% interval.
Differences are paired, from the first scheme with the same kind of rate. In 5% of draws the sum,
or one user's rate, is under the "5%" figures. "objective" is the weighted rate a scheme expects.
"BER" is the mean over draws and active subcarriers; "pooled" is wrong bits over bits sent."""


@dataclasses.dataclass(frozen=True)
class Study:
    """Statistics of a simulation; printing it gives a table.

    Attributes:
        scenario: what was run, the seed included.
        results: one dictionary of plain data per point of the sweep.
        versions: the versions of the software that ran it.
    """

    scenario: Any
    results: list[dict[str, Any]]
    versions: dict[str, str]

    def difference(self, first: str, second: str, figure: str = "rate") -> list[dict[str, Any]]:
        """Compare two schemes on the same draws.

        Args:
            first, second: the names of the schemes.
            figure: "rate", "weighted_rate" or "goodput".

        Returns:
            For each point, a dictionary with the `mean` of `first` minus `second`, and `ci95`, the
            half-width of its 95% interval.
        """
        compared = self.results[0]["differences"][0] if self.results[0]["differences"] else [figure]
        check_option("figure", figure, tuple(x for x in compared if x not in ("first", "second")))
        found = [paired_difference(result, first, second, figure) for result in self.results]
        if None in found:
            raise ValueError(f"compare two of the schemes {list(self.results[0]['schemes'])}")
        return [entry for entry in found if entry]

    def __str__(self) -> str:
        return "\n\n".join([*map(_point_table, self.results), _LEGEND])
