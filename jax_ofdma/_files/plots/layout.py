"""Draw a network's sites and users as a map."""

import numpy as np

from ..._channel.hexagons import hexagon_corners
from ..._channel.layout import BORESIGHTS_DEG, Layout
from ..._channel.network_drop import NetworkDrop
from ..._support.host import PathLike
from .figure import new_figure, save_figure

_SINR_RANGE_DB = -10, 25


def plot_layout(path: PathLike, layout: Layout, drop: NetworkDrop | None = None) -> None:
    """Draw each site with its area and sectors, and each user in the colour of its SINR.

    Args:
        path: a name that ends in .png, .pdf or .svg.
        layout: the sites.
        drop: one of its drops, or None for the sites alone.
    """
    if not isinstance(layout, Layout):
        raise ValueError(f"layout must be a Layout, not {type(layout).__name__}")
    if drop is not None and np.ndim(getattr(drop, "position_m", ())) != 2:
        raise ValueError("drop must be one NetworkDrop that has positions, as from Layout.drop")
    figure = new_figure(path, (7.5, 6.5))
    axes, sites = figure.subplots(), layout.site_positions_m @ [1, 1j]
    outline = layout._spacing_m * np.resize(hexagon_corners(), 7)  # back to the first corner
    sectors = 0.16 * layout._spacing_m * np.exp(1j * np.deg2rad(BORESIGHTS_DEG))
    borders = outline[:, None] + sites[None]
    axes.plot(borders.real, borders.imag, color="0.75", linewidth=0.8)
    for cell, (site, way) in enumerate((x, y) for x in sites for y in sectors):
        axes.arrow(site.real, site.imag, way.real, way.imag, head_width=abs(way) / 5, color="k")
        label = site + 1.75 * way
        axes.text(label.real, label.imag, str(cell), ha="center", va="center", fontsize=8)
    if drop is not None:
        x, y, _ = np.asarray(drop.position_m).T
        users = axes.scatter(x, y, 12, np.asarray(drop.sinr_db), clim=_SINR_RANGE_DB)
        figure.colorbar(users, label="a user's SINR at full power (dB)", extend="both", shrink=0.7)
    title = f"{layout.cells} cells, numbered at their sectors"
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    save_figure(figure, path)
