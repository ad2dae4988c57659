"""Draw an array's users and beams against the angle."""

from typing import Any

import numpy as np

from ..._channel.array_forecast import ArrayForecast
from ..._channel.array_geometry import panel_shape
from ..._support.checks import check_count
from ..._support.host import PathLike
from .figure import new_figure, save_figure

ANGLES_DEG = np.linspace(-90, 90, 721)
_RANGE_DB = 35
_MOST_NAMED = 20


def _pattern(weights: np.ndarray, columns: int) -> np.ndarray:
    """The power `[M, angles]` that the sum of n beams `[M, n, A]` radiates, over all elevations."""
    towards = np.exp(1j * np.pi * np.outer(np.arange(columns), np.sin(np.deg2rad(ANGLES_DEG))))
    return (abs(weights.reshape(len(weights), -1, columns) @ towards) ** 2).sum(1)


def patterns(
    forecast: ArrayForecast, precoder: Any, prb: int, columns: int
) -> tuple[np.ndarray, ...]:
    """`[M, angles]` each user's known and unknown CNR on a beam to each angle, and its beam's gain.

    The gain is over that of one antenna with all of the PRB's power.
    """
    mean, over_prbs, noise, beams = (
        np.asarray(x[:, prb], complex)
        for x in (forecast.h_hat, forecast.frequency_factor, forecast.noise_power, precoder)
    )
    error = np.linalg.norm(over_prbs, axis=1)[:, None, None] * np.array(forecast.antenna_factor).mT
    usable = True if forecast.mask is None else np.asarray(forecast.mask)[:, prb, None]
    known, unknown = (
        np.where(usable, _pattern(x.conj(), columns) / (columns * noise.real[:, None]), 0)
        for x in (mean, error)
    )
    return known, unknown, _pattern(beams, columns) / (np.linalg.norm(beams) or 1) ** 2


def draw_beams(figure: Any, forecast: ArrayForecast, precoder: Any, prb: int, columns: int) -> None:
    """Fill a figure, or a part of one."""
    known, unknown, gain = patterns(forecast, precoder, prb, columns)
    users_db, unknown_db, gain_db = (
        10 * np.log10(np.maximum(x, 1e-300)) for x in (known + unknown, unknown, gain)
    )
    top, bottom = figure.subplots(2, sharex=True)
    served = np.flatnonzero(gain.any(1))
    top.plot(ANGLES_DEG, np.delete(users_db, served, 0).T, color="0.8", linewidth=1)
    for index, user in enumerate(served):
        top.plot(ANGLES_DEG, users_db[user], f"C{index}", label=f"user {user}")
        top.plot(ANGLES_DEG, unknown_db[user], f"C{index}:", linewidth=1)
        bottom.plot(ANGLES_DEG, gain_db[user], f"C{index}")
    for axes, levels in ((top, users_db), (bottom, gain_db)):
        peaks = levels[served].max(1) if len(served) else levels.max(keepdims=True)
        axes.set_ylim(min(peaks.max() - _RANGE_DB, peaks.min() - 15), levels.max() + 3)
        axes.grid(alpha=0.3)
    top.set(title=f"Users on PRB {prb} (dotted: forecast error; grey: no beam)", ylabel="CNR (dB)")
    bottom.set(
        title="Their beams",
        xlabel="angle from the array's normal (degrees)",
        ylabel="gain over one antenna (dB)",
        xlim=(-90, 90),
    )
    if 0 < len(served) <= _MOST_NAMED:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(served) // 9)


def plot_beams(
    path: PathLike,
    forecast: ArrayForecast,
    precoder: Any,
    *,
    prb: int | None = None,
    antennas: int | tuple[int, int] | None = None,
) -> None:
    """Draw the directions of the users' channels, and those of their beams, on one PRB.

    The antennas are taken to be half a wavelength apart, and ordered as in `ArrayChannel`.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        forecast: `[M, K, A]` one slot's `ArrayForecast`.
        precoder: `[M, K, A]` as in `ArrayGrant`.
        prb: which PRB to draw, from 0; by default the first of those with the most layers.
        antennas: `(rows, columns)` of a panel, whose rows' powers are added; by default a line.
    """
    if not isinstance(forecast, ArrayForecast):
        raise ValueError(f"forecast must be an ArrayForecast, not {type(forecast).__name__}")
    shape, precoder = forecast.h_hat.shape, np.asarray(precoder)
    if len(shape) != 3 or precoder.shape != shape:
        raise ValueError(
            "forecast and precoder must both be one slot's [users, PRBs, antennas], "
            f"not {shape} and {precoder.shape}"
        )
    rows, columns = panel_shape(shape[2] if antennas is None else antennas)
    if rows * columns != shape[2]:
        raise ValueError(f"antennas is {antennas}, but the forecast has {shape[2]}")
    if prb is None:
        prb = int(precoder.any(2).sum(0).argmax())
    check_count("prb", prb, least=0, most=shape[1] - 1)
    figure = new_figure(path, (8, 6))
    draw_beams(figure, forecast, precoder, prb, columns)
    save_figure(figure, path)
