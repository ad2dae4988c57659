"""The paper's baselines, which treat a CNR as exact.

Given the true CNR, they find the optimum for perfect knowledge. Given an estimate, they are the
naive scheme that ignores its error.
"""

from typing import Any

from .._channel.csi import CSI
from .._support.checks import as_real
from .continuous.allocate import allocate_continuous
from .discrete.allocate import allocate_discrete
from .discrete.table import RateTable
from .problem import line_up
from .result import Allocation, DiscreteAllocation


def water_filling(cnr: Any, budget: Any, weights: Any = None, *, mask: Any = None) -> Allocation:
    """Allocate continuous rates as if the CNRs were exact: multi-level water-filling (MWF).

    This is `allocate_continuous` with no error. An owner of weight w gets the power max(w/(λ ln 2)
    − 1/γ, 0), where λ is the price of power.

    Args:
        cnr: `[..., M, K]` linear CNRs per unit of power, which are taken as true.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        mask: True where a user may use a subcarrier; broadcast to `[..., M, K]`.

    Returns:
        An `Allocation`.
    """
    return allocate_continuous(CSI(cnr, 0.0, mask), budget, weights)


def fading_inversion(
    cnr: Any,
    budget: Any,
    weights: Any = None,
    *,
    table: RateTable | None = None,
    backoff_db: Any = 0.0,
    method: str = "fast",
    mask: Any = None,
) -> DiscreteAllocation:
    """Allocate discrete rates as if the CNRs were exact: multi-level fading inversion (MFI).

    This is `allocate_discrete` with no error and the objective "nominal". A level whose SNR
    threshold is η gets the power η/γ.

    Args:
        cnr: `[..., M, K]` linear CNRs per unit of power, which are taken as true.
        budget: `[...]` total power, in the unit of the noise power.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        table: the levels and the BER target; by default `RateTable.qam()`.
        backoff_db: `[...]` a fixed margin. The CNRs are taken to be this much lower than given.
        method: as in `allocate_discrete`.
        mask: True where a user may use a subcarrier; broadcast to `[..., M, K]`.

    Returns:
        A `DiscreteAllocation`.
    """
    cnr = CSI(cnr, 0.0, mask).cnr
    backoff_db = as_real("backoff_db", backoff_db, cnr.dtype)
    cnr, backoff_db = line_up(cnr=(cnr, 2), backoff_db=(backoff_db, 0))
    csi = CSI(cnr / 10 ** (backoff_db[..., None, None] / 10), 0.0, mask)
    return allocate_discrete(csi, budget, weights, table=table, objective="nominal", method=method)
