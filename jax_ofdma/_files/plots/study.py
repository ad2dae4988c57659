"""Draw a study's results."""

import itertools
from typing import Any

import numpy as np

from ..._simulation.cell.report import label as cell_label
from ..._simulation.cell.study import CellStudy
from ..._simulation.report import aim, describe, labels, leaders, main_figure
from ..._simulation.study import Study
from ..._simulation.tables import Result, describe_point, percent_gain, who
from ..._support.host import PathLike
from .figure import new_figure, save_figure

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "speed_kmh": "speed (km/h)",
    "feedback_delay": "feedback delay (symbols)",
    "backoff_db": "back-off (dB)",
    "ber": "BER target",
    "min_rates": "minimum rates (bit/s/Hz)",
}
_PANELS = {
    "goodput": "goodput (bit/s/Hz)",
    "rate": "rate (bit/s/Hz)",
    "weighted_rate": "weighted rate (bit/s/Hz)",
    "gain": "gain of * over each scheme (%)",
    "rate_met": "share of slots in which a minimum rate is met",
    "pooled_ber": "BER",
}
_NO_FIGURE = {"mean": None, "ci95": None}
_LINES, _MARKERS = ("-", "--", ":", "-."), "osd^v<>x"


def _curves(study: Study, key: str | None) -> dict[str, list[dict[str, Any]]]:
    """The points along `key`, for each combination of the other swept values."""
    curves: dict[str, list[dict[str, Any]]] = {}
    for result in study.results:
        others = {name: x for name, x in result["point"].items() if name != key}
        curves.setdefault(describe_point(others), []).append(result)
    return curves


def _draw_panel(axes: Any, study: Study, name: str) -> None:
    """One figure: a colour and a marker for each scheme, and a kind of line for each curve."""
    key = next(iter(study.scenario.sweep), None)
    is_number = all(isinstance(x["point"].get(key), int | float) for x in study.results)
    names = labels(study.scenario, study.results[0], study.gains_of)
    firsts = leaders(study.scenario, study.results[0], study.gains_of)
    main, (aimed_at, sign) = main_figure(study.scenario, study.results[0]), aim(study.scenario)
    titles = (
        _PANELS | {"achieved": aimed_at} | ({"gain": "power saved by * (%)"} if sign < 0 else {})
    )

    def figure_of(result: Result, scheme: str) -> Any:
        if name == "gain":
            gain = percent_gain(result, firsts[scheme], scheme, main)
            return gain and gain | {"mean": sign * gain["mean"]}
        return result["schemes"][scheme].get(name)

    for results, line in zip(_curves(study, key).values(), itertools.cycle(_LINES)):
        for index, (scheme, label) in enumerate(names.items()):
            figures = [figure_of(result, scheme) or _NO_FIGURE for result in results]
            if any(x["mean"] is not None for x in figures):
                places = [result["point"].get(key, label) for result in results]
                axes.errorbar(
                    places if is_number else list(map(str, places)),
                    *(np.array([x[part] for x in figures], float) for part in ("mean", "ci95")),
                    **_style(index),
                    linestyle=line,
                    capsize=2,
                )
    axes.set(xlabel=_AXIS_LABELS.get(key or "", key), ylabel=titles[name])
    axes.set(yscale="log" if name == "pooled_ber" else "linear")
    if key == "ber":
        axes.set_xscale("log")
    axes.tick_params("x", labelrotation=0 if is_number else 90)
    axes.grid(alpha=0.3)
    if name == "gain":
        axes.axhline(0, color="black", linewidth=0.8)


def _style(index: int) -> dict[str, str]:
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)], "fillstyle": "none"}


def _plot_user_rates(path: PathLike, study: CellStudy) -> None:
    figure = new_figure(path, (8, 4.5))
    axes = figure.subplots()
    for result, style in zip(study.results, itertools.cycle(_LINES)):
        for index, (scheme, figures) in enumerate(result["schemes"].items()):
            fractions, rates = np.array(list(figures["user_mbit_per_s_quantiles"].items()), float).T
            name = who(cell_label(study.scenario, scheme), result["point"])
            axes.plot(rates, fractions, style, color=f"C{index}", label=name)
    is_network = study.scenario.layout is not None
    axes.set(
        title="Goodput of the users in a " + ("network" if is_network else "5G cell"),
        xlabel="a user's goodput (Mbit/s)",
        ylabel="share of users with less",
        xlim=(0, None),
        ylim=(0, 1),
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    save_figure(figure, path)


def plot_study(path: PathLike, study: Study) -> None:
    """Draw a study's main figure, gains and BER, with 95% intervals, against the first swept key.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        study: a `Study`. For a `CellStudy`, the distribution of the users' rates is drawn instead.
    """
    if isinstance(study, CellStudy):
        _plot_user_rates(path, study)
        return
    figure = new_figure(path, (12, 4.5))
    first = study.results[0]
    names = labels(study.scenario, first, study.gains_of)
    firsts = set(leaders(study.scenario, first, study.gains_of).values())
    panels = [main_figure(study.scenario, first)]
    panels += ["gain"] * (len(names) > len(firsts))
    panels += [
        x for x in ("rate_met", "pooled_ber") if any(x in y for y in first["schemes"].values())
    ]
    for axes, name in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw_panel(axes, study, name)
    for index, (scheme, label) in enumerate(names.items()):
        axes.plot([], [], label="* " * (scheme in firsts) + label, **_style(index))
    curves = _curves(study, next(iter(study.scenario.sweep), None))
    for others, line in zip(filter(None, curves), itertools.cycle(_LINES)):
        axes.plot([], [], line, color="grey", label=others)
    figure.suptitle(describe(study.scenario))
    figure.legend(loc="outside right center")
    save_figure(figure, path)
