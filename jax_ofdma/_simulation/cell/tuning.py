"""Find a rival's best settings at one point of a study, on drops that the study does not count.

A `scenario` here is a `CellScenario` with no sweep. That class imports this module.
"""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ..._scheduling.rules.robust_mmse import RobustMMSE
from .batches import Batches
from .figures import can_drop_bits, has_traffic
from .names import NETWORK_RIVALS, RIVALS
from .parts import Parts
from .setting import set_up
from .sizes import chunk_sizes

_FIRST_DROP = 2**32 - 2**26  # beyond those of any study
_LEAST_DROPS, _MOST_DROPS = 4, 20
_PASSES = 2
_GRIDS: dict[str, tuple[float, ...]] = {
    "olla_target": (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7),
    "olla_step_db": (0.03, 0.1, 0.3, 1.0),
    "rival_layers": (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64),
    "rival_regulariser": (0.5, 2.0, 8.0, 32.0, 128.0),
    "rival_correlation": (0.1, 0.2, 0.35, 0.5, 0.7),
    "rival_error_scale": (0.4, 0.7, 1.0, 1.6),
    "rival_power_exponent": (0.35, 0.5, 0.65, 0.8, 1.0),
    "rival_retransmission_weight": (0.1, 0.3, 0.6, 1.0),
}
_NETWORK_GRIDS: dict[str, tuple[float, ...]] = {
    "rival_boost_db": (1.5, 3.0, 6.0, 10.0),
    "rival_edge_sinr_db": (-30.0, -6.0, 0.0, 6.0),
    "rival_memory": (0.9, 0.99, 0.999),
    "rival_gap_db": (0.5, 2.0, 3.5),
}


def count_drops(scenario: Any) -> int:
    """The drops on which rivals are tuned. If they are as many as a chunk's, nothing recompiles."""
    return min(max(scenario.draws, _LEAST_DROPS), _MOST_DROPS)


def bler_limit(scenario: Any) -> float | None:
    """The BLER that our rule is held to, if any."""
    return min((x for x in (scenario.bler, scenario.bler_target) if x is not None), default=None)


def _grids(scenario: Any, scheme: str) -> dict[str, Collection[float]]:
    """The values to try for each key that this rival reads."""
    if scheme in NETWORK_RIVALS:
        return {key: _NETWORK_GRIDS[key] for key in NETWORK_RIVALS[scheme]}
    (rule, knows), limit = RIVALS[scheme], bler_limit(scenario) or 1
    has_array, is_robust = scenario.antenna_count > 1, rule is RobustMMSE
    correlation = scenario.rivals.get(scheme, {}).get("rival_correlation")
    is_first_fit = (correlation or scenario.rival_correlation) is not None
    is_read = {
        "rival_layers": has_array,
        "rival_regulariser": has_array and not is_robust and (knows != "mean" or is_first_fit),
        "rival_correlation": has_array and not is_robust and is_first_fit,
        "rival_error_scale": is_robust,
        "rival_power_exponent": is_robust,
        "rival_retransmission_weight": has_array and scenario.transmissions > 1,
    }
    layers = min(scenario.users, scenario.antenna_count, scenario.max_layers or scenario.users)
    most = {"olla_target": limit, "rival_layers": layers}  # a rival gets the limits that ours has
    return {
        key: dict.fromkeys(min(x, most.get(key, x)) for x in grid)
        for key, grid in _GRIDS.items()
        if is_read.get(key, True)
    }


def _merit(scenario: Any, drops: dict[str, np.ndarray]) -> tuple[float, float]:
    """The figure in which the study reports gains, with more as better; then the cell's goodput."""
    rates = drops["throughput"].astype(float)
    if can_drop_bits(scenario):
        main = -drops["dropped_share"].mean()
    elif has_traffic(scenario):
        main = -drops["mean_delay"].mean()
    else:
        with np.errstate(divide="ignore"):
            main = np.exp(np.log(rates).mean(1)).mean()
    return float(np.nan_to_num(main, nan=-np.inf)), float(rates.sum())


def tuned_keys(
    scenario: Any, scheme: str, parts: Parts, fixed: Collection[str], chunk: int | None = None
) -> dict[str, Any]:
    """The best values of a rival's keys but the `fixed` ones, found by changing one at a time.

    It is empty unless the `scheme` is a rival, and the scenario asks for tuning.
    """
    if not (scenario.tune_rivals and (scheme in RIVALS or scheme in NETWORK_RIVALS)):
        return {}
    fixed = {*fixed, *scenario.rivals.get(scheme, ())}
    grids = {key: grid for key, grid in _grids(scenario, scheme).items() if key not in fixed}
    own, count = None if parts.channel is None else parts.as_function(), count_drops(scenario)
    settings = [set_up(scenario, scheme)]
    (size,) = chunk_sizes([parts], settings, [count], chunk, jax.default_backend())

    @functools.cache
    def merit(*values: float) -> tuple[float, float]:
        trial = dataclasses.replace(scenario, **dict(zip(grids, values, strict=True)))
        batches = Batches({0: [set_up(trial, scheme)]}, [own], size, size)
        chunks = [batches.figures(0, _FIRST_DROP + done)[0] for done in range(0, count, size)]
        return _merit(scenario, jax.tree.map(lambda *x: np.concatenate(x)[:count], *chunks))

    given = {key: getattr(scenario, key) for key in grids}
    best = {key: min(x for x in (given[key], max(grids[key])) if x is not None) for key in grids}
    for key, grid in [*grids.items()] * _PASSES:
        trials = [best, *(best | {key: value} for value in grid)]
        best = max(trials, key=lambda trial: merit(*trial.values()))
    return best
