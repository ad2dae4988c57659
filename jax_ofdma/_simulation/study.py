"""The outcome of a simulation."""

import dataclasses
import importlib.metadata
import platform
from typing import Any, Self

from .. import __version__
from .._support.checks import check_option
from .report import format_answer, format_details
from .summary import paired_difference


def current_versions() -> dict[str, str]:
    """The software that results depend on."""
    packages = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")
    }
    return {"jax_ofdma": __version__, **packages, "python": platform.python_version()}


@dataclasses.dataclass(frozen=True)
class Study:
    """Statistics of a simulation; printing it gives the set-up and the main figures.

    Attributes:
        scenario: what was run, the seed included.
        results: one dictionary of plain data per point of the sweep.
        versions: the versions of the software that ran it.
        device: the devices that ran it, or None if they were not recorded.
        gains_of: the scheme whose gains are printed and drawn; None is ours, or else the first.
    """

    scenario: Any
    results: list[dict[str, Any]]
    versions: dict[str, str]
    device: str | None = None
    gains_of: str | None = None

    def difference(self, first: str, second: str, figure: str = "rate") -> list[dict[str, Any]]:
        """Compare two schemes on the same draws.

        Args:
            first, second: the names of the schemes.
            figure: "rate", "weighted_rate", "goodput", or under more limits "achieved".

        Returns:
            For each point, a dictionary with the `mean` of `first` minus `second`, and `ci95`, the
            half-width of its 95% interval.
        """
        compared = self.results[0]["differences"][0] if self.results[0]["differences"] else [figure]
        check_option("figure", figure, tuple(x for x in compared if x not in ("first", "second")))
        found = [paired_difference(result, first, second, figure) for result in self.results]
        if None in found:
            raise ValueError(f"compare two of the schemes {list(self.results[0]['schemes'])}")
        return [entry for entry in found if entry]

    def with_gains_of(self, scheme: str) -> Self:
        """Return the same study, which prints and draws the gains of another scheme.

        Args:
            scheme: its name.
        """
        self._check_scheme(scheme)
        return dataclasses.replace(self, gains_of=scheme)

    def _check_scheme(self, scheme: str) -> None:
        check_option("scheme", scheme, tuple(self.results[0]["schemes"]))

    def details(self) -> str:
        """Tables of the other figures and their paired differences."""
        return format_details(self.scenario, self.results, self.gains_of)

    def __str__(self) -> str:
        return format_answer(self.scenario, self.results, self.gains_of)
