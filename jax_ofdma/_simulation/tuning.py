"""The best fixed back-off for one point of a study."""

import numpy as np

from .chunk import Sampler, run_chunk, weighted_goodput
from .delivery import describe_aim
from .own import OwnFunction
from .schemes import Scheme, Setting
from .statistics import Moments, scheme_entries, tally_draws

_DRAWS = 4000
_FIRST_DRAW = 2**32 - 2**26  # the index is beyond those of any study's own draws
_COARSE_DB = np.arange(-4.0, 21, 2)
_REFINEMENTS_DB = (1.0, 0.5, 0.25)
# Where a back-off must keep a promise, each step too many costs the rival that much power.
_FINE_DB = (0.125, 0.0625, 0.03125, 0.015625)


def _merit(
    scheme: Scheme, sampler: Sampler | OwnFunction, setting: Setting, size: int
) -> tuple[float, ...]:
    """The weighted goodput. Under limits: minus the miss of its promise, then what it achieves.

    Minimum rates promise a mean rate to each user, or with QAM a mean BER.
    """
    given, limits = (sampler, setting, size), setting.limits
    draws = _FIRST_DRAW, _DRAWS, size
    if limits is None:
        tally = tally_draws(lambda *chunk: {"": weighted_goodput(scheme, *given, *chunk)}, *draws)
        return (Moments(*tally[""]).mean,)
    tally = tally_draws(lambda *chunk: run_chunk({"": scheme}, *given, *chunk), *draws)
    figures, miss = scheme_entries(tally, 0), 0.0
    if limits.min_rates is not None and "ber" in figures:
        miss = Moments(*figures["ber"]).mean / float(setting.table.ber) - 1
    elif limits.min_rates is not None:
        miss = 1 - Moments(*figures["user_share"]).mean.min(where=limits.min_rates > 0, initial=1)
    return -max(miss - 1e-3, 0), describe_aim(limits)[1] * Moments(*figures["achieved"]).mean


def best_backoff_db(
    scheme: Scheme, sampler: Sampler | OwnFunction, setting: Setting, size: int
) -> float:
    """The back-off at which `scheme` has most `_merit`, on draws of its own."""
    found: dict[float, tuple[float, ...]] = {}

    def measure(backoff_db: float) -> None:
        found[backoff_db] = _merit(scheme._replace(backoff_db=backoff_db), sampler, setting, size)

    for backoff_db in _COARSE_DB.tolist():
        measure(backoff_db)
    has_promise = setting.limits is not None and setting.limits.min_rates is not None
    for step in (*_REFINEMENTS_DB, *(_FINE_DB if has_promise else ())):
        best = max(found, key=found.__getitem__)
        measure(best - step)
        measure(best + step)
    return max(found, key=found.__getitem__)
