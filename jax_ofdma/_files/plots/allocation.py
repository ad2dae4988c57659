"""Draw an allocation's owners and powers."""

from collections.abc import Sequence

import numpy as np

from ..._allocation.result import Allocation
from ..._support.host import PathLike, optional_import
from .figure import new_figure, save_figure

_MOST_SHOWN = 1000


def plot_allocation(
    path: PathLike, allocation: Allocation, *, labels: Sequence[str] | None = None
) -> None:
    """Draw the first problem's powers by owner and, for a batch, the owners of the first 1,000.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        allocation: an `Allocation` or a `DiscreteAllocation`.
        labels: the users' names, one for each user.
    """
    figure = new_figure(path, (9, 6 if allocation.status.size > 1 else 3.6))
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
    axes[0].set(
        ylabel="power (the budget's unit)",
        title="Powers and owners" + ", problem 0" * (len(user) > 1),
    )
    if len(user) > 1:
        axes[1].imshow(palette[user], aspect="auto", interpolation="nearest")
        axes[1].set(ylabel="problem", title="Owners (white is idle)")
    axes[-1].set(xlabel="subcarrier", xlim=(-0.5, subcarriers - 0.5))
    axes[-1].locator_params(axis="x", integer=True)
    if 0 < len(served) <= 40:
        names = [labels[m].replace("$", r"\$") if labels else f"user {m}" for m in served]
        handles = [patches.Patch(color=palette[m]) for m in served]
        figure.legend(handles, names, loc="outside right upper", ncols=1 + len(served) // 21)
    save_figure(figure, path)
