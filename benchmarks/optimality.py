"""The discrete methods against HiGHS, at 2×33."""

import contextlib
import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Iterator

import numpy as np

import jax_ofdma as jo
from evaluation import reference
from evaluation.report import print_table
from evaluation.timing import problems, race, timed

_PROBLEMS = 100


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS writes debugging lines straight to the process's output."""
    sys.stdout.flush()
    output = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


def _row(objective: str, snr_db: int) -> list[object]:
    csi, budget, weights = problems(_PROBLEMS, 2, 33, snr_db)
    each = list(zip(*map(np.asarray, (csi.cnr, csi.error, weights)), strict=True))
    with _silenced():
        highs_time, optimum = timed(
            lambda: np.array(
                [
                    reference.discrete_optimum(c, e, budget, w, objective=objective)
                    for c, e, w in each
                ]
            )
        )
    allocate = functools.partial(jo.allocate_discrete, csi, budget, weights, objective=objective)
    results = {method: allocate(method=method) for method in ("paper", "fast", "exact")}
    loss = {
        method: (optimum - reference.discrete_outcome(csi, weights, result, objective=objective)[0])
        / np.maximum(optimum, 1e-30)
        for method, result in results.items()
    }
    exact_time = race({"exact": functools.partial(allocate, method="exact")}, rounds=3)["exact"]
    return [
        f"{objective}, {snr_db} dB",
        *(f"{loss[method].mean():.1e}" for method in ("paper", "fast")),
        f"{(abs(loss['exact']) < 1e-4).mean():.0%}",
        f"{(results['exact'].gap == 0).mean():.0%}",
        *(f"{time / _PROBLEMS * 1e3:.2f}" for time in (exact_time, highs_time)),
        f"{highs_time / exact_time:.0f}",
    ]


def run() -> None:
    """Print the table."""
    header = [
        "case",
        "loss, paper",
        "loss, fast",
        "exact within 1e-4",
        "proved",
        "exact, ms",
        "HiGHS, ms",
        "ratio",
    ]
    cases = itertools.product(("expected", "nominal"), (5, 10, 15))
    print_table(f"{_PROBLEMS} problems a row", header, [_row(*case) for case in cases])
