"""Draw a study's results."""

import itertools
from typing import Any

import numpy as np

from ..._simulation.cell.report import label as cell_label
from ..._simulation.cell.study import CellStudy
from ..._simulation.report import describe_point
from ..._simulation.study import Study
from ..._support.host import PathLike
from .figure import new_figure, save_figure

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "speed_kmh": "speed (km/h)",
    "feedback_delay": "feedback delay (symbols)",
    "backoff_db": "back-off (dB)",
    "ber": "BER target",
}
_PANELS = {"rate": "rate (bit/s/Hz)", "goodput": "goodput (bit/s/Hz)", "ber": "BER"}


def _sweep_axis(study: Study) -> tuple[str | None, list[Any]]:
    """The first swept key, and each point's place along it."""
    key = next(iter(study.scenario.sweep), None)
    places = [result["point"].get(key, "") for result in study.results]
    return key, places if all(isinstance(x, int | float) for x in places) else list(
        map(str, places)
    )


def _plot_user_rates(path: PathLike, study: CellStudy) -> None:
    figure = new_figure(path, (8, 4.5))
    axes = figure.subplots()
    for result, style in zip(study.results, itertools.cycle(["-", "--", ":", "-."])):
        for index, (scheme, figures) in enumerate(result["schemes"].items()):
            fractions, rates = np.array(list(figures["user_mbit_per_s_quantiles"].items()), float).T
            name = ", ".join(filter(None, [cell_label(scheme), describe_point(result["point"])]))
            axes.plot(rates, fractions, style, color=f"C{index}", label=name)
    axes.set(
        title="Goodput of the users in a 5G cell",
        xlabel="a user's goodput (Mbit/s)",
        ylabel="share of users with less",
        xlim=(0, None),
        ylim=(0, 1),
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    save_figure(figure, path)


def plot_study(path: PathLike, study: Study) -> None:
    """Draw a study's rate, goodput and BER, with 95% intervals, against the first swept key.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        study: a `Study`. For a `CellStudy`, the distribution of the users' rates is drawn instead.
    """
    if isinstance(study, CellStudy):
        _plot_user_rates(path, study)
        return
    figure = new_figure(path, (12, 4.2))
    key, places = _sweep_axis(study)
    curves: dict[str, list[tuple[Any, dict[str, Any]]]] = {}
    for place, result in zip(places, study.results, strict=True):
        others = describe_point({name: x for name, x in result["point"].items() if name != key})
        for scheme, figures in result["schemes"].items():
            curves.setdefault(f"{scheme}, {others}" if others else scheme, []).append(
                (place if key else scheme, figures)
            )
    panels = [name for name in _PANELS if any(name in points[0][1] for points in curves.values())]
    for axes, name in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for (index, (label, points)), marker in zip(
            enumerate(curves.items()), itertools.cycle("osd^v<>x")
        ):
            if name in points[0][1]:
                mean, width = (
                    np.array([figures[name][part] for _, figures in points], float)
                    for part in ("mean", "ci95")
                )
                style = {"color": f"C{index}", "marker": marker, "fillstyle": "none", "capsize": 2}
                axes.errorbar(
                    [place for place, _ in points],
                    mean,
                    width,
                    label=label if name == "rate" else None,
                    **style,
                )
        axes.set(
            xlabel=_AXIS_LABELS.get(key or "", key),
            ylabel=_PANELS[name],
            yscale="log" if name == "ber" else "linear",
        )
        if key == "ber":
            axes.set_xscale("log")
        axes.tick_params("x", labelrotation=60 if isinstance(places[0], str) else 0)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    save_figure(figure, path)
