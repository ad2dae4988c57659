"""Turn the drops of a finished point into its results, as plain data."""

import itertools
from typing import Any

import numpy as np

from ..statistics import Tally, estimate, is_within
from .scenario import CellScenario

KEPT = ("throughput", "mean_delay", "fairness", "bler", "failed")  # fields of `CodedReport`
PAIRED = (
    "mbit_per_s",
    "geometric_mean_mbit_per_s",
    "edge_mbit_per_s",
    "fairness",
    "bler",
    "delay_ms",
)
_EDGE = 0.05
_RESAMPLES = 400


def _mean(values: np.ndarray) -> dict[str, Any]:
    """The mean and its interval, over the drops that did not fail."""
    values = values[np.isfinite(values)]
    mean = values.mean() if len(values) else 0
    return estimate(np.array([len(values), mean, ((values - mean) ** 2).sum()]))


def _figures(
    scenario: CellScenario, tally: Tally, index: int, drops: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Users' Mbit/s `[drops, M]`, and each drop's figures; NaN for a drop with a failed slot."""
    bits, delay, fairness, bler, failed = (
        tally[f"{index}/{name}"][:drops].astype(float) for name in KEPT
    )
    nan_if_failed = np.where(failed > 0, np.nan, 0)
    rates = bits / (1e3 * scenario.slot_ms) + nan_if_failed[:, None]
    with np.errstate(divide="ignore"):
        figures = {
            "mbit_per_s": rates.sum(1),
            "geometric_mean_mbit_per_s": np.exp(np.log(rates).mean(1)),
        }
    figures |= {"fairness": fairness + nan_if_failed, "bler": bler + nan_if_failed}
    if scenario.load_mbit_per_s is not None:
        figures["delay_ms"] = delay * scenario.slot_ms + nan_if_failed
    return rates, figures


def _edge(*rates: np.ndarray) -> dict[str, Any]:
    """The 5% quantile of all users' rates, or its difference between two schemes.

    Its interval comes from a bootstrap over whole drops.
    """
    kept = np.flatnonzero(np.isfinite(sum(rates)).all(1))

    def statistic(drops: np.ndarray) -> float:
        first, *second = (np.quantile(x[drops], _EDGE) for x in rates)
        return float(first - sum(second))

    if len(kept) < 2:
        return {"mean": statistic(kept) if len(kept) else None, "ci95": None}
    rng = np.random.default_rng(0)
    low, high = np.quantile(
        [statistic(rng.choice(kept, len(kept))) for _ in range(_RESAMPLES)], [0.025, 0.975]
    )
    return {"mean": statistic(kept), "ci95": float(high - low) / 2}


def is_precise(scenario: CellScenario, tally: Tally, drops: int) -> bool:
    """Whether the first `drops` give every scheme's throughput to the scenario's precision."""
    found = (
        _mean(_figures(scenario, tally, index, drops)[1]["mbit_per_s"])
        for index in range(len(scenario.schemes))
    )
    return scenario.precision is not None and all(is_within(x, scenario.precision) for x in found)


def summarise_point(
    scenario: CellScenario, point: dict[str, Any], tally: Tally, drops: int
) -> dict[str, Any]:
    """One entry of `CellStudy.results`, from the first `drops` of the tally."""
    found = {
        name: _figures(scenario, tally, index, drops) for index, name in enumerate(scenario.schemes)
    }
    schemes = {}
    for name, (rates, figures) in found.items():
        pooled, fractions = rates[np.isfinite(rates)], np.arange(101) / 100
        quantiles = (
            np.quantile(pooled, fractions).tolist() if len(pooled) else [None] * len(fractions)
        )
        schemes[name] = {
            "failed": int(np.isnan(rates).any(1).sum()),
            **{figure: _mean(values) for figure, values in figures.items()},
            "edge_mbit_per_s": _edge(rates),
            "user_mbit_per_s_quantiles": dict(zip(map(str, fractions), quantiles, strict=True)),
        }
    differences = [
        {
            "first": first,
            "second": second,
            "edge_mbit_per_s": _edge(found[first][0], found[second][0]),
        }
        | {
            figure: _mean(values - found[second][1][figure])
            for figure, values in found[first][1].items()
        }
        for first, second in itertools.combinations(found, 2)
    ]
    return {"point": point, "draws": drops, "schemes": schemes, "differences": differences}
