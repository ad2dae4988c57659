"""Turn the drops of a finished point into its results, as plain data."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..statistics import Tally, estimate, is_within
from .edge import cell_edge, edge_difference
from .figures import can_drop_bits, has_traffic, of_classes, of_scheme, user_rates
from .names import RIVALS
from .network import count_cells
from .scenario import CellScenario
from .tuning import bler_limit

_SETTLED_RATE, _SETTLED_BLER = 0.05, 0.03  # the most that may change from one half to the other
_OVER_A_LIMIT, _FAR = (
    1.2,
    2.0,
)  # a BLER over its target is reported from these factors: ours, a rival's
_LONG_WAIT = 50  # slots from a NACK to its retransmission


def _mean(values: np.ndarray) -> dict[str, Any]:
    """The mean and its interval, over the drops that have a value; None if one is infinite."""
    values = values[~np.isnan(values) & ~np.isinf(values).any()]
    mean = values.mean() if len(values) else 0
    return estimate(np.array([len(values), mean, ((values - mean) ** 2).sum()]))


def _figures(scenario: CellScenario, own: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The figures `[drops]` that are averaged, and compared between schemes."""
    rates = user_rates(scenario, own)
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {
            "mbit_per_s": rates.sum(1) / count_cells(scenario),
            "geometric_mean_mbit_per_s": np.exp(np.log(rates).mean(1)),
            "fairness": own["fairness"],
            "bler": np.where(own["blocks"] > 0, own["bler"], np.nan),
            "expected_bler": own["expected_lost"] / own["blocks"],
            **of_classes(scenario, own),
        }
    if scenario.antenna_count > 1:
        figures["layers"] = own["prb_share"]
    if scenario.transmissions > 1:
        figures["residual_bler"] = np.where(own["blocks"] > 0, own["residual_bler"], np.nan)
    if has_traffic(scenario):
        names = {"delay_ms": "mean_delay", "delay_p95_ms": "delay_p95", "delay_p99_ms": "delay_p99"}
        figures |= {name: own[kept] * scenario.slot_ms for name, kept in names.items()}
    if can_drop_bits(scenario):
        figures["dropped_share"] = own["dropped_share"]
    return figures


def _is_unsettled(own: dict[str, np.ndarray]) -> bool:
    """Whether the two halves of the slots clearly differ, or nearly every block is lost."""
    total = own["throughput"].sum(1)
    changes = (
        (2 * (total - own["early_throughput"]) / np.maximum(total, 1e-30), _SETTLED_RATE),
        (2 * (own["bler"] - own["early_bler"]), _SETTLED_BLER),
    )
    for values, allowed in changes:
        change = _mean(values)
        if change["ci95"] is not None and abs(change["mean"]) > max(allowed, 1.3 * change["ci95"]):
            return True
    return (_mean(own["bler"])["mean"] or 0) > 0.95


def _count_stalled(own: dict[str, np.ndarray], slots: int) -> int:
    """The drops in which some user's lost blocks waited very long to be sent again, on average."""
    mean_wait = own["postponed"] * slots / np.maximum(own["retransmissions"] * slots, 1)
    return int((mean_wait > min(_LONG_WAIT, slots / 2)).any(1).sum())


def _scheme(scenario: CellScenario, own: dict[str, np.ndarray]) -> dict[str, Any]:
    rates, fractions = user_rates(scenario, own), np.arange(101) / 100
    sound = rates[np.isfinite(rates).all(1)]
    quantiles = np.quantile(sound, fractions).tolist() if len(sound) else [None] * len(fractions)
    found: dict[str, Any] = {
        "failed": len(rates) - len(sound),
        **{figure: _mean(values) for figure, values in _figures(scenario, own).items()},
        "edge_mbit_per_s": cell_edge(sound),
        "user_mbit_per_s_quantiles": dict(zip(map(str, fractions), quantiles, strict=True)),
        "unsettled": _is_unsettled(own),
        "unserved": int((sound == 0).any(1).sum()),
    }
    if scenario.transmissions > 1:
        found["stalled"] = _count_stalled(own, scenario.slots)
    if has_traffic(scenario):
        found["overloaded"] = int((own["overloaded"] > 0).sum())
    blocks = np.nansum(own["blocks"]) * scenario.slots
    for name in ("bler", "residual_bler"):
        if name in found and found[name]["mean"] == 0 and blocks > 0:
            found[name]["ci95"] = float(1 - 0.05 ** (1 / blocks))  # a 95% upper bound
    return found


def _exactly(value: float) -> dict[str, Any]:
    return {"mean": value, "ci95": None}


def _missed_target(
    scenario: CellScenario, scheme: str, tuned: dict[str, Any], bler: dict[str, Any]
) -> dict[str, Any]:
    """The entry "missed_target", if a built-in scheme's `bler` is clearly far from its target."""
    is_rival, own = scheme in RIVALS, {**scenario.rivals.get(scheme, {}), **tuned}
    target = own.get("olla_target", scenario.olla_target) if is_rival else bler_limit(scenario)
    if target is None or bler["mean"] is None:
        return {}
    least, most = (bler["mean"] + sign * (bler["ci95"] or 0) for sign in (-1, 1))
    if not is_rival:
        is_missed = least > _OVER_A_LIMIT * target
    else:  # with traffic, blocks are small and safe on purpose
        is_timid = not (has_traffic(scenario) or scenario.classes) and most < target / _FAR**2
        is_missed = is_timid or least > min(_FAR * target, (1 + target) / 2)
    return {"missed_target": _exactly(target)} if is_missed else {}


def is_precise(scenario: CellScenario, schemes: int, tally: Tally, drops: int) -> bool:
    """Whether the first `drops` give every scheme's throughput to the scenario's precision."""
    totals = (of_scheme(tally, index, drops)["throughput"].sum(1) for index in range(schemes))
    precision = scenario.precision
    return precision is not None and all(is_within(_mean(x), precision) for x in totals)


def _difference(
    scenario: CellScenario, first: dict[str, np.ndarray], second: dict[str, np.ndarray]
) -> dict[str, Any]:
    rates = [user_rates(scenario, own) for own in (first, second)]
    is_sound = np.isfinite(rates).all((0, 2))
    found, subtracted = {}, _figures(scenario, second)
    for name, values in _figures(scenario, first).items():
        is_unknown = np.isinf(values) | np.isinf(subtracted[name])
        found[name] = _mean(
            np.where(is_unknown, np.inf, values) - np.where(is_unknown, 0, subtracted[name])
        )
    return {"edge_mbit_per_s": edge_difference(*(x[is_sound] for x in rates)), **found}


def summarise_point(
    scenario: CellScenario,
    tuned: Mapping[str, dict[str, Any]],
    point: dict[str, Any],
    tally: Tally,
    drops: int,
) -> dict[str, Any]:
    """One entry of `CellStudy.results`, from the first `drops` of the tally.

    `tuned` names the schemes in their order, each with the keys that tuning has set for it.
    """
    own = {name: of_scheme(tally, index, drops) for index, name in enumerate(tuned)}
    differences = [
        {"first": first, "second": second} | _difference(scenario, own[first], own[second])
        for first, second in itertools.combinations(own, 2)
    ]
    schemes = {name: _scheme(scenario, figures) for name, figures in own.items()}
    for name in scenario.schemes:
        schemes[name] |= {f"tuned_{key}": _exactly(x) for key, x in tuned[name].items()}
        schemes[name] |= _missed_target(scenario, name, tuned[name], schemes[name]["bler"])
    return {"point": point, "draws": drops, "schemes": schemes, "differences": differences}
