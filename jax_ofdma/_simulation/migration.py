"""Resume the checkpoints of release 0.1.0, which had another BER model and recorded less."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from .checkpoint import Progress
from .identity import DEFAULT_RANDOM_SETTINGS
from .scenario import Scenario
from .schemes import Scheme

_CALLER_OF_SIMULATE = 5  # as a warning's stacklevel


def _had_square_fit(saved: dict[str, Any], table: RateTable) -> bool:
    """Whether `saved` is `table` as release 0.1.0 made it, with every QAM taken as square."""
    orders = 2.0**table.bits
    if not (table.bits % 1 == 0).all() or saved["bits"] != table.bits.tolist():
        return False
    return (
        np.array_equal(saved["b"], np.minimum(1.6 / (orders - 1), 1))
        and np.array_equal(table.b, RateTable.qam([int(x) for x in orders]).b)
        and not np.array_equal(saved["b"], table.b)
    )


def migrate_scenario(path: Path, saved: dict[str, Any], scenario: Scenario) -> Scenario:
    """`scenario` as the release that began the checkpoint understood it."""
    table = resolve(scenario.table)
    if not _had_square_fit(saved["table"], table):
        return scenario
    warnings.warn(
        f"{path} was begun with a BER model that is too hopeful for 8-, 32- and other odd QAM "
        "orders, and is finished with it: name another file for the present model",
        stacklevel=_CALLER_OF_SIMULATE,
    )
    old = RateTable(**scenario.to_dict()["table"] | {"b": saved["table"]["b"]})
    return dataclasses.replace(scenario, table=old)


def migrate_progress(
    path: Path,
    saved: dict[str, Any],
    identity: dict[str, Any],
    schemes: Mapping[str, Scheme],
    progress: Progress,
) -> Progress:
    """The part of `progress` that may be kept; release 0.1.0 recorded less about a run."""
    if "own parameters" in saved:
        return progress
    if identity["JAX random-number settings"] != DEFAULT_RANDOM_SETTINGS:
        warnings.warn(
            f"{path} does not record JAX's random-number settings, and the present ones are not "
            "the defaults: its draws are mixed unless it was begun with the same",
            stacklevel=_CALLER_OF_SIMULATE,
        )
    scored_with = RateTable(**saved["table"])
    for name, scheme in schemes.items():
        if scheme.table is not None and not all(
            np.array_equal(getattr(scheme.table, x), getattr(scored_with, x))
            for x in ("bits", "a", "b")
        ):
            warnings.warn(
                f"{path} scored {name!r} with the scenario's rate table, so its draws are redone",
                stacklevel=_CALLER_OF_SIMULATE,
            )
            return Progress.start()
    return progress
