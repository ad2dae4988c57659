"""Pictures of an allocation and of a study."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._allocation.result import Allocation
from .._simulation.cell.study import CellStudy
from .._simulation.replay import Replay
from .._simulation.study import Study, describe_point
from .._support.host import PathLike, atomic_write, check_destination, optional_import
from .suffixes import PLOT_SUFFIXES

_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "speed_kmh": "speed (km/h)",
    "feedback_delay": "feedback delay (symbols)",
    "backoff_db": "back-off (dB)",
    "ber": "BER target",
}
_PANELS = {"rate": "rate (bit/s/Hz)", "goodput": "goodput (bit/s/Hz)", "ber": "BER"}
_MOST_SHOWN = 1000


def check_plot(path: PathLike) -> Any:
    """Raise unless a plot can be drawn to `path`; return Matplotlib's figure module."""
    check_destination(path, PLOT_SUFFIXES)
    return optional_import("matplotlib.figure", "a plot")


def _save(figure: Any, path: PathLike) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=str(path).rpartition(".")[2].lower(), dpi=130)


def plot_allocation(
    path: PathLike, allocation: Allocation, *, labels: Sequence[str] | None = None
) -> None:
    """Draw the first problem's powers by owner and, for a batch, the owners of the first 1,000.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        allocation: an `Allocation` or a `DiscreteAllocation`.
        labels: the users' names, one for each user.
    """
    figure = check_plot(path).Figure(
        figsize=(9, 6 if allocation.status.size > 1 else 3.6), layout="constrained"
    )
    colour_maps, patches = (
        optional_import("matplotlib", "a plot").colormaps,
        optional_import("matplotlib.patches", "a plot"),
    )
    subcarriers = allocation.user.shape[-1]
    user, power = (
        np.asarray(x).reshape(-1, subcarriers)[:_MOST_SHOWN]
        for x in (allocation.user, allocation.power)
    )
    if not len(user):
        raise ValueError("the batch is empty: there is nothing to plot")
    served = np.unique(user[user >= 0])
    palette = np.ones((allocation.user_rate.shape[-1] + 1, 4))  # the last, white, is for idle
    distinct = colour_maps["tab10" if len(served) <= 10 else "tab20"](np.arange(len(served)))
    palette[served] = (
        distinct if len(served) <= 20 else colour_maps["turbo"](np.linspace(0, 1, len(served)))
    )

    axes = figure.subplots(1 + (len(user) > 1), sharex=True, squeeze=False)[:, 0]
    axes[0].bar(
        range(subcarriers), power[0], 0.85 if subcarriers < 150 else 1, color=palette[user[0]]
    )
    axes[0].set(ylabel="power (the budget's unit)", title="Problem 0" if len(user) > 1 else "")
    if len(user) > 1:
        axes[1].imshow(palette[user], aspect="auto", interpolation="nearest")
        axes[1].set(ylabel="problem", title="Owners (white is idle)")
    axes[-1].set(xlabel="subcarrier", xlim=(-0.5, subcarriers - 0.5))
    axes[-1].locator_params(axis="x", integer=True)
    if 0 < len(served) <= 40:
        names = [labels[m].replace("$", r"\$") if labels else f"user {m}" for m in served]
        handles = [patches.Patch(color=palette[m]) for m in served]
        figure.legend(handles, names, loc="outside right upper", ncols=1 + len(served) // 21)
    _save(figure, path)


def _sweep_axis(study: Study) -> tuple[str | None, list[Any]]:
    """The first swept key, and each point's place along it."""
    key = next(iter(study.scenario.sweep), None)
    places = [result["point"].get(key, "") for result in study.results]
    return key, places if all(isinstance(x, int | float) for x in places) else list(
        map(str, places)
    )


def _plot_user_rates(path: PathLike, study: CellStudy) -> None:
    figure = check_plot(path).Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for result, style in zip(study.results, itertools.cycle(["-", "--", ":", "-."])):
        for index, (scheme, figures) in enumerate(result["schemes"].items()):
            fractions, rates = np.array(list(figures["user_mbit_per_s_quantiles"].items()), float).T
            label = ", ".join(filter(None, [scheme, describe_point(result["point"])]))
            axes.plot(rates, fractions, style, color=f"C{index}", label=label)
    axes.set(
        xlabel="a user's goodput (Mbit/s)",
        ylabel="share of users with less",
        xlim=(0, None),
        ylim=(0, 1),
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    _save(figure, path)


def plot_study(path: PathLike, study: Study) -> None:
    """Draw a study's rate, goodput and BER, with 95% intervals, against the first swept key.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        study: a `Study`. For a `CellStudy`, the distribution of the users' rates is drawn instead.
    """
    if isinstance(study, CellStudy):
        _plot_user_rates(path, study)
        return
    figure = check_plot(path).Figure(figsize=(12, 4.2), layout="constrained")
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
    _save(figure, path)


def plot_replay(
    path: PathLike, result: Replay, horizon: int, first: int, target: float | None
) -> None:
    """Draw goodput, BER and the forecast's error over time; slots before `first` are shaded."""
    figure = check_plot(path).Figure(figsize=(9, 8), layout="constrained")
    goodput, ber, error = figure.subplots(3, sharex=True)
    starts = np.arange(0, len(result.subcarriers), max(1, len(result.subcarriers) // 60))
    slot = horizon + (starts + np.append(starts[1:], len(result.subcarriers)) - 1) / 2

    def quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        top, bottom = (np.add.reduceat(np.nan_to_num(x), starts) for x in (numerator, denominator))
        return np.where(top > 0, top, np.nan) / np.where(bottom > 0, bottom, np.nan)

    for (name, outcome), colour in zip(result.schemes.items(), ("0.5", "C0", "C3"), strict=True):
        goodput.plot(slot, quotient(outcome.goodput, result.subcarriers), color=colour, label=name)
        ber.semilogy(slot, quotient(outcome.wrong_bits, outcome.bits), color=colour)
    if target is not None:
        ber.axhline(target, color="k", linestyle=":")
        ber.set_title("The dotted line is the target", fontsize=10)
    for values, style in ((result.realised_error, "-"), (result.predicted_error, "--")):
        error.set_prop_cycle(None)
        error.plot(slot, 10 * np.log10(quotient(values, result.power)[:, :10]), style, linewidth=1)
    goodput.set(ylabel="goodput (bit/s/Hz)", ylim=(0, None))
    goodput.set_title("The shaded slots are left for learning", fontsize=10)
    goodput.legend(loc="lower right", ncols=3)
    ber.set(ylabel="BER")
    error.set(xlabel="slot", ylabel="forecast error over gain (dB)")
    error.set_title("A colour per user: realised (solid) and predicted (dashed)", fontsize=10)
    for axes in (goodput, ber, error):
        axes.axvspan(0, first, color="0.93", zorder=0)
        axes.grid(alpha=0.3)
    _save(figure, path)
