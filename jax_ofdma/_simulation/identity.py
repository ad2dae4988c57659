"""What makes two runs the same, so that a checkpoint is resumed only by its own."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._allocation.discrete.table import RateTable, resolve
from . import checkpoint as checkpoints
from .checkpoint import Progress
from .chunk import Sampler, Setting, run_chunk
from .own import OwnFunction
from .scenario import Scenario
from .schemes import Scheme
from .statistics import Tally, merge

_TRIAL_DRAWS = 256
_TRIAL_FIGURES = ("rate", "weighted_rate", "goodput", "power_used")
_DEFAULT_RANDOM_SETTINGS = {"jax_threefry_partitionable": True, "jax_random_seed_offset": 0}


def _name(function: Any) -> str:
    if isinstance(function, functools.partial):
        options = {
            key: x for key, x in function.keywords.items() if isinstance(x, str | int | float)
        }
        return f"{_name(function.func)}{options}"
    return getattr(function, "__qualname__", type(function).__qualname__)


def _trial(
    scenario: Scenario, schemes: Mapping[str, Scheme], sampler: Sampler | OwnFunction, size: int
) -> list[float]:
    """Means over the first draws, which show changes in whatever a function reads."""
    setting = Setting.of(scenario.at(scenario.points()[0]))
    tally: Tally = {}
    for done in range(0, _TRIAL_DRAWS, size):
        count = min(size, _TRIAL_DRAWS - done)
        tally = merge(tally, run_chunk(schemes, sampler, setting, size, done, count))
    return [float(tally[f"{i}/{name}"][1]) for i in range(len(schemes)) for name in _TRIAL_FIGURES]


def describe_run(
    scenario: Scenario, schemes: Mapping[str, Scheme], sampler: Sampler | OwnFunction, size: int
) -> dict[str, Any]:
    """Plain data that differs between runs whose results would."""
    own = {name: x.allocate for name, x in schemes.items() if isinstance(x.allocate, OwnFunction)}
    samplers = [sampler] if isinstance(sampler, OwnFunction) else []
    tried = schemes if samplers else {name: schemes[name] for name in own}
    return scenario.to_dict() | {
        "own allocators": [[name, _name(each.function)] for name, each in own.items()],
        "own sampler": _name(samplers[0].function) if samplers else None,
        "own parameters": [each.digest() for each in (*own.values(), *samplers)],
        checkpoints.TRIAL: _trial(scenario, tried, sampler, size) if tried else [],
        **numerical_settings(),
    }


def numerical_settings() -> dict[str, Any]:
    """JAX's settings on which the results of any study depend."""
    return {
        "float type": jax.dtypes.canonicalize_dtype(float).name,
        "JAX random-number settings": {
            name: jax.config.values.get(name, default)
            for name, default in _DEFAULT_RANDOM_SETTINGS.items()
        },
    }


def _had_square_fit(stored: dict[str, Any], table: RateTable) -> bool:
    """Whether `stored` is this `RateTable.qam` as release 0.1.0 made it, with other odd levels."""
    orders = 2.0**table.bits
    if not (table.bits % 1 == 0).all() or stored["bits"] != table.bits.tolist():
        return False
    return (
        np.array_equal(stored["b"], np.minimum(1.6 / (orders - 1), 1))
        and np.array_equal(table.b, RateTable.qam([int(x) for x in orders]).b)
        and not np.array_equal(stored["b"], table.b)
    )


def migrate_scenario(path: Path, stored: dict[str, Any], scenario: Scenario) -> Scenario:
    """`scenario` as the release that began the checkpoint understood it."""
    table = resolve(scenario.table)
    if not _had_square_fit(stored["table"], table):
        return scenario
    warnings.warn(
        f"{path} was begun with a BER model that is too hopeful for 8-, 32- and other odd QAM "
        "orders, and is finished with it: name another file for the present model",
        stacklevel=3,
    )
    old = RateTable(**scenario.to_dict()["table"] | {"b": stored["table"]["b"]})
    return dataclasses.replace(scenario, table=old)


def migrate_progress(
    path: Path,
    stored: dict[str, Any],
    identity: dict[str, Any],
    schemes: Mapping[str, Scheme],
    progress: Progress,
) -> Progress:
    """The part of `progress` that may be kept; release 0.1.0 recorded less about a run."""
    if "own parameters" in stored:
        return progress
    if identity["JAX random-number settings"] != _DEFAULT_RANDOM_SETTINGS:
        warnings.warn(
            f"{path} does not record JAX's random-number settings, and the present ones are not "
            "the defaults: its draws are mixed unless it was begun with the same",
            stacklevel=3,
        )
    scored_with = RateTable(**stored["table"])
    for name, scheme in schemes.items():
        if scheme.table is not None and not all(
            np.array_equal(getattr(scheme.table, x), getattr(scored_with, x))
            for x in ("bits", "a", "b")
        ):
            warnings.warn(
                f"{path} scored {name!r} with the scenario's rate table, so its draws are redone",
                stacklevel=3,
            )
            return Progress([], 0, {})
    return progress
