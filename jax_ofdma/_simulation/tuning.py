"""The best fixed back-off for one point of a study."""

import numpy as np

from .chunk import Sampler, weighted_goodput
from .own import OwnFunction
from .schemes import SCHEMES, Setting
from .statistics import Moments, Tally, merge

_DRAWS = 4000
_FIRST_DRAW = 2**32 - 2**26  # the index is beyond those of any study's own draws
_COARSE_DB = np.arange(-4.0, 21, 2)
_REFINEMENTS_DB = (1.0, 0.5, 0.25)


def best_backoff_db(sampler: Sampler | OwnFunction, setting: Setting, size: int) -> float:
    """The multiple of 0.25 dB at which "mfi" has most weighted goodput, on draws of its own."""
    found: dict[float, float] = {}

    def measure(backoff_db: float) -> None:
        trial = setting._replace(margin=np.float64(10 ** (backoff_db / 10)))
        tally: Tally = {}
        for done in range(0, _DRAWS, size):
            count = min(size, _DRAWS - done)
            sums = weighted_goodput(SCHEMES["mfi"], sampler, trial, size, _FIRST_DRAW + done, count)
            tally = merge(tally, {"goodput": sums})
        found[backoff_db] = Moments(*tally["goodput"]).mean

    for backoff_db in _COARSE_DB.tolist():
        measure(backoff_db)
    for step in _REFINEMENTS_DB:
        best = max(found, key=found.__getitem__)
        measure(best - step)
        measure(best + step)
    return max(found, key=found.__getitem__)
