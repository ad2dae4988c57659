"""Quality and time of the problems that have more limits than one budget."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from evaluation import constraints
from evaluation.report import print_table
from evaluation.timing import filling, race, timed

from . import peers

SIZES = [(512, 4, 64), (48, 16, 300)]
UNKNOWN = (0.3, 0.02)  # the share of the channel's power that is error
_CHECKED = {4: 32, 16: 2}  # problems of each batch, by the users
_HIGHS_SECONDS = 5.0  # with less, it would finish only the easy problems
_COLUMNS = [f"{m}×{k}, {x:.0%} error" for (_, m, k), x in itertools.product(SIZES, UNKNOWN)]


def _distance(problem: constraints.Problem) -> str:
    """The mean distance from the reference, and for HiGHS on how many problems it finished."""
    count = _CHECKED[problem.cnr.shape[1]]
    result = jax.tree.map(lambda x: x[:count], jax.device_get(problem.solve()))
    few = problem._replace(cnr=problem.cnr[:count], error=problem.error[:count])
    solved, found = result.status == 0, few.objectives(result)
    assert (few.misses(result)[solved] < 1e-5).all()
    if problem.objective is None:
        bounds = [few.dual_bound(index, result) for index in range(count)]
        return f"{np.mean(abs(found / bounds - 1)):.2%}"
    best = np.array([few.by_highs(index, _HIGHS_SECONDS) for index in range(count)], float)
    # Rates that HiGHS reaches and we do not count as wholly lost.
    distances = np.where(solved, abs(found / best - 1), 1)[~np.isnan(best)]
    return f"{distances.mean():.2%} ({len(distances)})" if len(distances) else "-"


def _times(problem: constraints.Problem) -> tuple[float, float]:
    """Seconds per problem, and those over `allocate_continuous`'s on the same channels."""
    cnr, error = jax.device_put((problem.cnr, problem.error))
    plain = functools.partial(jo.allocate_continuous, jo.CSI(cnr, error), float(cnr.shape[-1]))
    ours = functools.partial(problem.solve, cnr=cnr, error=error)
    seconds = race({"ours": ours, "plain": plain}, rounds=3)
    return seconds["ours"] / len(cnr), seconds["ours"] / seconds["plain"]


def _peer_seconds(problem: constraints.Problem) -> float:
    """CVXPY's or HiGHS's time with perfect knowledge. HiGHS is cut off, which favours it."""
    perfect = problem._replace(cnr=problem.cnr + problem.error, error=0 * problem.error)
    if problem.objective is not None:
        return timed(lambda: perfect.by_highs(0, _HIGHS_SECONDS))[0]
    solve = peers.cvxpy_with_limits(problem.allocator, perfect.cnr, problem.limits)
    bound = perfect.solve().bound[0]
    assert abs(solve() / bound - 1) < 0.005  # its optimum is our dual bound; this also compiles
    return timed(solve)[0]


def _measure(objective: str | None) -> None:
    tables: dict[str, list[list[Any]]] = {"distance": [], "time": []}
    for name in constraints.PROBLEMS:
        distances, times = [name], [name]
        for count, *size in SIZES:
            batch = filling(count // (4 if objective else 1))
            each = [constraints.draw(name, batch, *size, x, objective) for x in UNKNOWN]
            peer = _peer_seconds(each[-1])
            distances += map(_distance, each)
            times += [f"{t * 1e6:,.0f}; {x:.0f}; {peer / t:,.0f}" for t, x in map(_times, each)]
        tables["distance"].append(distances)
        tables["time"].append(times)
        jax.clear_caches()  # a process may map only so many programs
    peer, best = ("HiGHS", "HiGHS (problems)") if objective else ("CVXPY", "the dual bound")
    print_table(f"Distance from {best}", ["", *_COLUMNS], tables["distance"])
    title = f"µs a problem; time over allocate_continuous's; speed over {peer}'s"
    print_table(title, ["", *_COLUMNS], tables["time"])


def continuous() -> None:
    """Print the tables for continuous rates, the growth of their time, and a crowded band."""
    _measure(None)
    rows = []
    for name in ("minimum rates", "uplink"):
        sizes = {k: constraints.draw(name, filling(128), 4, k, 0.3, None).solve for k in (64, 640)}
        seconds = race(sizes, rounds=3)
        rows.append([name, f"{seconds[640] / seconds[64]:.1f}"])
    print_table("Ten times the subcarriers", ["", "time at 4×640 over 4×64"], rows)

    rows, min_rates = [], np.array([2.0, 2, 4, 5])
    for subcarriers in (4, 7):
        cnr = np.random.default_rng(1).exponential(50, (200, 4, subcarriers))
        power = jo.minimise_power(jo.CSI(cnr, 0.0), min_rates).objective
        excess = power / constraints.least_power(cnr, min_rates) - 1
        rows.append([f"4×{subcarriers}", *(f"{f(excess):.1%}" for f in (np.mean, np.max))])
    print_table("Least power over brute force's", ["", "mean", "worst"], rows)


def discrete() -> None:
    """Print the tables for discrete rates."""
    _measure("expected")
