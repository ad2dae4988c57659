"""Draw a coded cell's slots."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._scheduling.log import SlotLog
from ..._support.checks import check_count
from ..._support.host import PathLike
from .figure import new_figure, save_figure

_DEFAULT_USERS = 3


def plot_log(path: PathLike, log: SlotLog, users: int | Sequence[int] | None = None) -> None:
    """Draw some users' SINR, MCS, PRBs and queue over the slots, with lost blocks marked.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        log: a `SlotLog` of one run.
        users: those to draw, a column each. By default they are the three who were served least.
    """
    if not isinstance(log, SlotLog) or np.ndim(log.mcs) != 2:
        raise ValueError("log must be the SlotLog of one run, with fields of shape [slots, M]")
    log = jax.tree.map(np.asarray, log)
    least_served = np.argsort(log.served.sum(0, dtype=float), kind="stable")[:_DEFAULT_USERS]
    chosen = np.ravel(least_served if users is None else users).tolist()
    check_count("the number of users to draw", len(chosen))
    for user in chosen:
        check_count("each of users", user, least=0, most=log.mcs.shape[1] - 1)
    rows = {"true SINR (dB)": log.sinr_db, "MCS": log.mcs, "PRBs": log.prbs}
    has_traffic = bool((log.queue != 1).any())
    figure = new_figure(path, (max(7, 4 * len(chosen)), 7))
    grid = figure.subplots(
        len(rows) + has_traffic, len(chosen), sharex=True, sharey="row", squeeze=False
    )
    for column, user in zip(grid.T, chosen, strict=True):
        for axes, values in zip(column, rows.values(), strict=False):
            _draw_blocks(axes, log, user, values[:, user])
        if has_traffic:
            column[-1].plot(log.queue[:, user] / 1e3, color="0.3", linewidth=1)
        column[0].set_title(_title(log, user), fontsize=10)
        column[-1].set_xlabel("slot")
    for axes, name in zip(grid[:, 0], [*rows, "queue (kbit)"], strict=False):
        axes.set_ylabel(name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, path)


def _draw_blocks(axes: Any, log: SlotLog, user: int, values: Any) -> None:
    number, is_decoded = log.transmission[:, user], log.decoded[:, user]
    for label, is_shown, style in (
        ("new block, decoded", (number == 1) & is_decoded, "C0."),
        ("new block, lost", (number == 1) & ~is_decoded, "C3x"),
        ("retransmission, decoded", (number > 1) & is_decoded, "C2."),
        ("retransmission, lost", (number > 1) & ~is_decoded, "C1x"),
    ):
        axes.plot(np.flatnonzero(is_shown), values[is_shown], style, markersize=3, label=label)
    axes.grid(alpha=0.3)


def _title(log: SlotLog, user: int) -> str:
    is_new = log.transmission[:, user] == 1
    lost = (is_new & ~log.decoded[:, user]).sum()
    bits = log.served[:, user].mean(dtype=float)
    return f"user {user}: {bits:,.0f} bits a slot\n{lost:,} of {is_new.sum():,} new blocks lost"
