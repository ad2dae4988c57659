"""The paper's baselines, which take a CNR at face value.

Given the true CNR they are the perfect-CSI optimum; given an estimate, the naive scheme.
"""

from typing import Any

from .._channel.csi import CSI
from .._support.checks import as_real
from .continuous.allocate import allocate_continuous
from .discrete.allocate import allocate_discrete
from .discrete.table import RateTable
from .result import Allocation, DiscreteAllocation


def water_filling(cnr: Any, budget: Any, weights: Any = None, *, mask: Any = None) -> Allocation:
    """Multi-level water-filling (MWF) on linear CNRs `[..., M, K]`; see `allocate_continuous`."""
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
    """Multi-level fading inversion (MFI), p = η/γ; see `allocate_discrete`.

    `backoff_db` `[...]` is a fixed margin: CNRs are taken as that much lower than given.
    """
    cnr = CSI(cnr, 0.0, mask).cnr
    margin = 10 ** (as_real("backoff_db", backoff_db, cnr.dtype)[..., None, None] / 10)
    csi = CSI(cnr / margin, 0.0, mask)
    return allocate_discrete(csi, budget, weights, table=table, objective="nominal", method=method)
