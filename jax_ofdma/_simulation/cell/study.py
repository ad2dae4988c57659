"""The outcome of a study of a coded cell."""

import dataclasses
from typing import Any

from ..._support.text import format_table
from ..report import format_estimate, point_title
from ..study import Study
from ..summary import paired_difference
from .summary import PAIRED

_COLUMNS = dict(
    zip(
        PAIRED,
        ("Mbit/s", "geometric mean", "cell edge", "fairness", "BLER", "delay (ms)"),
        strict=True,
    )
)
_LEGEND = """\
Mbit/s is the cell's total of decoded bits. The geometric mean is over a drop's users, and 5% of all
users get less than the cell edge; both are in Mbit/s. Fairness is Jain's index. ± is a 95% interval
over drops, and differences are paired. A drop with a slot that failed is in no other figure."""


def _point_table(result: dict[str, Any]) -> str:
    first, *others = result["schemes"]
    figures = [name for name in PAIRED if name in result["schemes"][first]]
    digits = {name: ".3f" if name in ("fairness", "bler") else ".2f" for name in figures}
    rows = [["scheme", *(_COLUMNS[name] for name in figures), "failed"]]
    for scheme, own in result["schemes"].items():
        rows.append(
            [
                scheme,
                *(format_estimate(own[name], x, x) for name, x in digits.items()),
                str(own["failed"]),
            ]
        )
    for scheme in others:
        differences = (
            format_estimate(paired_difference(result, first, scheme, name), f"+{x}", x)
            for name, x in digits.items()
        )
        rows.append([f"{first} - {scheme}", *differences, ""])
    title = point_title(result, "drops")
    return f"{title}\n{format_table(rows)}"


@dataclasses.dataclass(frozen=True)
class CellStudy(Study):
    """The `Study` of a `CellScenario`.

    Its figures are "mbit_per_s", "geometric_mean_mbit_per_s", "edge_mbit_per_s", "fairness", "bler"
    and, with traffic, "delay_ms".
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

    def __str__(self) -> str:
        return "\n\n".join([*map(_point_table, self.results), _LEGEND])
