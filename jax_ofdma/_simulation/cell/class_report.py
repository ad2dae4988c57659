"""The classes of a cell's study as text for people to read."""

from collections.abc import Callable

from ..._support.text import format_table
from .. import tables
from ..tables import Result
from .scenario import CellScenario

_COLUMNS = {
    "mbit_per_s": "mean Mbit/s",
    "prb_share": "share of PRBs",
    "bler": "BLER",
    "delay_ms": "delay ms",
    "dropped_share": "share dropped",
}
_MISSED = 0.95  # a need is reported as missed if a class gets less than this part of it


def format_classes(
    scenario: CellScenario,
    results: list[Result],
    label: Callable[[str], str],
    entry: Callable[[dict, str], str],
) -> str:
    """One table, with a row for each point, class and scheme."""
    rows = [["", *_COLUMNS.values()]]
    for result in results:
        for name in scenario.classes:
            rows.append([tables.who(name, result["point"])])
            for scheme, own in result["schemes"].items():
                entries = (entry(own, f"{name}.{figure}") for figure in _COLUMNS)
                rows.append([f"  {label(scheme)}", *entries])
    return format_table(rows)


def missed_needs(
    scenario: CellScenario, results: list[Result], label: Callable[[str], str]
) -> list[str]:
    """A sentence for each guaranteed rate and BLER target that a scheme clearly missed."""
    lines = []
    for result in results:
        for name, keys in scenario.at(result["point"]).classes.items():
            rate, load = keys.get("guaranteed_mbit_per_s") or 0, keys.get("load_mbit_per_s")
            if load is not None and load < 2 * rate:  # in a short drop, a user may offer less
                rate = 0
            for scheme, own in result["schemes"].items():
                who = tables.who(f"{label(scheme)}, {name}", result["point"])
                least, bler = (own[f"{name}.{x}"]["mean"] for x in ("least_mbit_per_s", "bler"))
                if least is not None and least < _MISSED * rate:
                    lines.append(
                        f"{who}: a drop's slowest user gets {least:.3g} Mbit/s on average, "
                        f"for a guarantee of {rate:g}."
                    )
                if (target := keys.get("bler_target")) and (bler or 0) > 1.5 * target:
                    lines.append(f"{who}: its BLER is {bler:.2g}, for a target of {target:g}.")
    return lines
