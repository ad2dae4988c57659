"""The cell edge: the rate that 5% of all users fall below, and its 95% interval."""

from typing import Any

import numpy as np
from scipy import special

_SHARE = 0.05
_RESAMPLES = 200  # they give an interval's width to about 5%


def cell_edge(rates: np.ndarray) -> dict[str, Any]:
    """From the users' `rates` `[drops, M]`. The interval is withheld if they are too few.

    It reaches the farther of two order statistics that enclose the quantile, whatever the
    distribution. Users of one drop may fare alike, and then count as fewer (Woodruff's method).
    """
    if not rates.size:
        return {"mean": None, "ci95": None}
    edge, ranked = float(np.quantile(rates, _SHARE)), np.sort(rates, None)
    # Few users are under the edge itself, so their likeness is measured at a higher quantile.
    is_low = rates <= np.quantile(rates, 0.25)
    likeness = is_low.mean(1).var(ddof=1) * rates.shape[1] / (0.25 * 0.75) if len(rates) > 1 else 1
    count = int(rates.size / np.clip(likeness, 1, rates.shape[1]))
    chance_of_no_more = special.bdtr(np.arange(count + 1), count, _SHARE)
    lowest, highest = np.searchsorted(chance_of_no_more, [0.025, 0.975]) + np.array([0, 1])
    if lowest == 0 or len(rates) < 2:
        return {"mean": edge, "ci95": None}
    low = ranked[(lowest - 1) * rates.size // count]
    high = ranked[min(-(-highest * rates.size // count), rates.size) - 1]
    return {"mean": edge, "ci95": float(max(edge - low, high - edge))}


def _resampled_edges(rates: np.ndarray) -> np.ndarray:
    """The edge in each resample of the drops. The resamples depend only on the number of drops."""
    order, rng = np.argsort(rates, None), np.random.default_rng(0)
    ranked, drop_of_rank = rates.ravel()[order], order // rates.shape[1]
    place = _SHARE * (rates.size - 1)  # as in `np.quantile`

    def edge(drops: np.ndarray) -> float:
        counts = np.cumsum(np.bincount(drops, minlength=len(rates))[drop_of_rank])
        low, high = ranked[np.searchsorted(counts, [int(place) + 1, int(place) + 2])]
        return low + place % 1 * (high - low)

    return np.array([edge(rng.integers(len(rates), size=len(rates))) for _ in range(_RESAMPLES)])


def edge_difference(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
    """The same for a difference on the same drops, which are resampled in pairs (a bootstrap)."""
    one, other = cell_edge(first), cell_edge(second)
    if one["mean"] is None:
        return one
    width = None
    if len(first) > 1:
        deviation = np.std(_resampled_edges(first) - _resampled_edges(second), ddof=1)
        if deviation == 0 or None not in (one["ci95"], other["ci95"]):
            width = float(special.stdtrit(len(first) - 1, 0.975) * deviation)
    return {"mean": one["mean"] - other["mean"], "ci95": width}
