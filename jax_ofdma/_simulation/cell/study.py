"""The outcome of a study of a coded cell."""

import dataclasses
from typing import Any

import numpy as np

from ..statistics import Tally
from ..study import Study
from ..tables import Result
from . import frames
from .frames import Drops
from .report import format_answer, format_details


def nested_drops(results: list[Result], points: list[Tally]) -> Drops:
    """`CellStudy.drops`, from arrays that are named by the scheme's index and the figure."""
    drops: Drops = []
    for result, arrays in zip(results, points, strict=True):
        names = list(result["schemes"])
        drops.append({name: {} for name in names})
        for key, array in arrays.items():
            index, _, figure = key.partition("/")
            drops[-1][names[int(index)]][figure] = array
    return drops


def flat_drops(drops: Drops) -> list[Tally]:
    """Undo `nested_drops`."""
    return [
        {
            f"{i}/{name}": x
            for i, figures in enumerate(point.values())
            for name, x in figures.items()
        }
        for point in drops
    ]


@dataclasses.dataclass(frozen=True)
class CellStudy(Study):
    """The `Study` of a `CellScenario`.

    Printing it gives the set-up and the main figures. The manual lists all figures.

    Attributes:
        drops: each user's figures in each drop. `drops[point][scheme][figure]` is `[drops, M]`.
        channel: the channel of your own in words, or None if it was the scenario's.
    """

    drops: Drops = dataclasses.field(default_factory=list, repr=False, compare=False)
    channel: str | None = None

    def difference(
        self, first: str, second: str, figure: str = "mbit_per_s"
    ) -> list[dict[str, Any]]:
        """Compare two schemes on the same drops.

        Args:
            first, second: the names of the schemes.
            figure: any of the study's figures.

        Returns:
            For each point, a dictionary with the `mean` and `ci95` of `first` minus `second`.
        """
        return super().difference(first, second, figure)

    def user_rates(self, scheme: str) -> np.ndarray:
        """Each user's goodput in each drop.

        Args:
            scheme: the name of a scheme.

        Returns:
            `[points, drops, M]` in Mbit/s. It is NaN in a drop with a failed slot, and where a
            point has fewer drops or users than another.
        """
        self._check_scheme(scheme)
        return frames.padded(self._kept_drops(), scheme, "user_mbit_per_s")

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` of `drops`, with a row for each point, scheme, drop and user."""
        return frames.data_frame(self.results, self._kept_drops())

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `drops`, by each swept key, scheme, drop and user."""
        return frames.dataset(self.scenario.sweep, self._kept_drops())

    def details(self) -> str:
        """Tables of all figures and their paired differences."""
        return format_details(self.scenario, self.results, self.gains_of)

    def _kept_drops(self) -> Drops:
        if not any(figures for point in self.drops for figures in point.values()):
            raise ValueError(
                "this study was run before release 0.4.0, which is the first to keep each drop: "
                "run its scenario again"
            )
        return self.drops

    def __str__(self) -> str:
        return format_answer(self.scenario, self.results, self.gains_of, self.channel)
