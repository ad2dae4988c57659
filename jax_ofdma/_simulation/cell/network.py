"""The keys of a scenario that make its one cell a network.

A `scenario` here is a `CellScenario`. That class imports this module.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..._channel.layout import Layout
from ..._scheduling.network.interface import NetworkRule
from ..._scheduling.network.prices import InterferencePricing
from ..._scheduling.network.reuse import SoftReuse
from ..._scheduling.network.wmmse import WMMSE
from ..._scheduling.rules.interface import Rule
from .classes import floats
from .names import NETWORK_SCHEMES, PRICING

_ONLY_WITH_A_LAYOUT = ("exchange_delay", "fading_neighbours")


def count_cells(scenario: Any) -> int:
    """C, which is 1 without a layout."""
    return 1 if scenario.layout is None else scenario.layout.cells


def check_network(scenario: Any) -> None:
    """Raise unless the scenario's keys fit its layout, or its lack of one."""
    layout = scenario.layout
    if layout is None:
        defaults = {field.name: field.default for field in dataclasses.fields(scenario)}
        given = [key for key in _ONLY_WITH_A_LAYOUT if getattr(scenario, key) != defaults[key]]
        given += [name for name in scenario.schemes if name in NETWORK_SCHEMES]
        if given and not any(key.startswith("layout.") for key in scenario.sweep):
            raise ValueError(f"{given[0]} is for a network of cells: give a layout")
        return
    if not isinstance(layout, Layout):
        raise ValueError(f"layout must be a Layout, not {layout!r}")
    if scenario.site is not None or scenario.snr_db is not None:
        raise ValueError("a layout sets the users' SNRs: leave out site and snr_db")
    if scenario.antenna_count > 1:
        raise ValueError("the cells of a layout have one antenna each: leave out antennas")
    if isinstance(scenario.profile, list | tuple):
        raise ValueError("all links of a network have one profile: give no list")
    if scenario.users % layout.cells and not {"users", "layout.sites"} & scenario.sweep.keys():
        raise ValueError(
            f"users counts those of all {layout.cells} cells, which have equally many: "
            f"give a multiple of {layout.cells}, not {scenario.users}"
        )


def network_rule(scheme: str, keys: Mapping[str, Any], rule: Rule) -> NetworkRule:
    """One of the `NETWORK_SCHEMES` with a scenario's `keys`, and with `rule` in each cell."""
    if scheme == PRICING:
        return InterferencePricing(rule)
    if scheme == "soft_reuse":
        return SoftReuse(rule, floats(keys["rival_boost_db"]), floats(keys["rival_edge_sinr_db"]))
    return WMMSE(rule, memory=floats(keys["rival_memory"]), gap_db=floats(keys["rival_gap_db"]))
