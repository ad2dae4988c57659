"""Turn the tally of a finished point into its results, as plain data."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .chunk import PAIRED
from .schemes import Scheme
from .statistics import (
    BIT_COUNTS,
    Moments,
    Tally,
    estimate,
    estimate_ber,
    estimate_pooled_ber,
    quantiles,
    scheme_entries,
)


def summarise_point(
    point: dict[str, Any],
    draws: int,
    compared: Mapping[str, Scheme],
    tally: Tally,
) -> dict[str, Any]:
    """One entry of `Study.results`."""
    schemes = {}
    for index, (name, scheme) in enumerate(compared.items()):
        own = scheme_entries(tally, index)
        *per_user, summed = own.pop("histogram")
        pooled = own.pop(BIT_COUNTS, None)
        schemes[name] = {
            "failed": draws - int(Moments(*own["rate"]).draws),
            **{
                figure: (estimate_ber if figure.endswith("ber") else estimate)(own[figure])
                for figure in sorted(own)
            },
            **({} if pooled is None else {"pooled_ber": estimate_pooled_ber(pooled)}),
            "rate_quantiles": quantiles(summed),
            "pooled_user_rate_quantiles": quantiles(np.sum(per_user, 0)),
            "user_rate_quantiles": [quantiles(counts) for counts in per_user],
        }
        if scheme.backoff_db is not None:
            schemes[name]["backoff_db"] = {"mean": scheme.backoff_db, "ci95": None}
    paired = [name for name in PAIRED if f"0/{name}" in tally]
    differences = [
        {"first": first, "second": second}
        | {name: estimate(tally["differences"][:, pair, i]) for i, name in enumerate(paired)}
        for pair, (first, second) in enumerate(itertools.combinations(compared, 2))
    ]
    return {"point": point, "draws": draws, "schemes": schemes, "differences": differences}


def paired_difference(
    result: dict[str, Any], first: str, second: str, figure: str
) -> dict[str, Any] | None:
    """`first` minus `second` at one point, or None if they were not compared."""
    for pair in result["differences"]:
        if {pair["first"], pair["second"]} == {first, second}:
            mean = pair[figure]["mean"]
            return pair[figure] | {
                "mean": mean if mean is None or pair["first"] == first else -mean
            }
    return None
