"""Draw a replay's results over time."""

import numpy as np

from ..._simulation.replay import Replay
from ..._support.host import PathLike
from .figure import new_figure, save_figure


def plot_replay(
    path: PathLike, result: Replay, horizon: int, first: int, target: float | None
) -> None:
    """Draw goodput, BER and the forecast's error over time; slots before `first` are shaded."""
    figure = new_figure(path, (9, 8))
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
    save_figure(figure, path)
