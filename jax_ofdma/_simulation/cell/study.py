"""The outcome of a study of a coded cell."""

import dataclasses
from typing import Any

from ..study import Study
from .report import format_answer, format_details


@dataclasses.dataclass(frozen=True)
class CellStudy(Study):
    """The `Study` of a `CellScenario`.

    Printing it gives the set-up and the main figures. The manual lists all figures.
    """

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

    def details(self) -> str:
        """Tables of all figures and their paired differences."""
        return format_details(self.results)

    def __str__(self) -> str:
        return format_answer(self.scenario, self.results)
