"""Start a Matplotlib figure, and save it."""

from typing import Any

from ..._support.host import PathLike, atomic_write, check_destination, optional_import
from ..suffixes import PLOT_SUFFIXES


def new_figure(path: PathLike, inches: tuple[float, float]) -> Any:
    """An empty figure of that width and height. It raises at once if `path` cannot be written."""
    check_destination(path, PLOT_SUFFIXES)
    return optional_import("matplotlib.figure", "a plot").Figure(inches, layout="constrained")


def save_figure(figure: Any, path: PathLike) -> None:
    """Write `figure` atomically, in the format that the suffix names."""
    with atomic_write(path) as file:
        figure.savefig(file, format=str(path).rpartition(".")[2].lower(), dpi=130)
