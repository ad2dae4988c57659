"""Time and quality of every allocator at four sizes."""

import functools
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from evaluation import reference
from evaluation.report import figure, print_table, save
from evaluation.timing import filling, problems, race, timed

from . import peers

SIZES = [(20_000, 2, 33), (1000, 8, 301), (64, 32, 1200), (16, 64, 3300)]
_FEW_PAIRS = 30_000  # the slow solvers get problems with this many pairs in all, or one problem


def _measure(count: int, users: int, subcarriers: int) -> dict[str, tuple[float, str]]:
    """Seconds per problem, and the shortfall from the optimum, by solver."""
    csi, budget, weights = problems(count, users, subcarriers)
    few = max(1, _FEW_PAIRS // (users * subcarriers))
    part, part_weights = jax.tree.map(lambda x: x[:few], (csi, weights))
    cnr, error, host_weights = map(np.asarray, (part.cnr, part.error, part_weights))
    batched: dict[str, Any] = {
        "continuous": functools.partial(jo.allocate_continuous, csi, budget, weights),
        "discrete": functools.partial(jo.allocate_discrete, csi, budget, weights),
        "plain JAX": functools.partial(peers.plain_jax, csi.cnr, budget, weights),
    }
    slow: dict[str, Any] = {
        f"{allocate.__name__.removeprefix('allocate_')}, paper": functools.partial(
            allocate, part, budget, part_weights, method="paper"
        )
        for allocate in (jo.allocate_continuous, jo.allocate_discrete)
    }
    for name, group, peer, given in (
        ("Sionna", batched, peers.sionna, csi.cnr),
        ("CVXPY", slow, peers.cvxpy, cnr),
    ):
        try:
            group[name] = peer(np.asarray(given), budget)
        except ImportError:
            print(f'{name} is left out: python -m pip install ".[benchmark]"')
    seconds = {name: time / count for name, time in race(batched, rounds=9).items()}
    seconds |= {name: time / few for name, time in race(slow, rounds=1).items()}
    scipy_time, dual = timed(
        lambda: np.array(
            [
                reference.continuous_dual(*one, budget, w)
                for *one, w in zip(cnr, error, host_weights, strict=True)
            ]
        )
    )

    found = {}
    for name, call in (batched | slow).items():
        result = call()
        if name.startswith("discrete"):
            found[name] = (seconds[name], f"{result.gap.mean():.0e}")
            continue
        decision = peers.Decision(
            *(np.array(x[:few].tolist()) for x in (result.user, result.power))
        )
        shortfall = 1 - reference.continuous_objective(part, host_weights, decision) / dual
        found[name] = (seconds[name], f"{shortfall.mean():.0e}")
    return found | {"SciPy": (scipy_time / few, "reference")}


def run() -> None:
    """Print the table, and draw it."""
    columns = {
        f"{users}×{subcarriers}": _measure(filling(count), users, subcarriers)
        for count, users, subcarriers in SIZES
    }
    names = list(next(iter(columns.values())))
    rows = [
        [
            name,
            *(
                f"{c[name][0] * 1e6:,.{1 if c[name][0] < 1e-4 else 0}f} ({c[name][1]})"
                for c in columns.values()
            ),
        ]
        for name in names
    ]
    for ours, peer in (
        ("continuous", "plain JAX"),
        ("discrete", "plain JAX"),
        ("continuous, paper", "SciPy"),
    ):
        if peer in names:
            rows.append(
                [
                    f"**{ours} / {peer}**",
                    *(f"**{c[ours][0] / c[peer][0]:.2g}**" for c in columns.values()),
                ]
            )
    print_table("µs per problem (mean shortfall)", ["solver", *columns], rows)

    canvas, (axes,) = figure(1, width=7)
    for name in names:
        per_pair = [
            c[name][0] * 1e9 / (m * k) for c, (_, m, k) in zip(columns.values(), SIZES, strict=True)
        ]
        ours = name in ("continuous", "discrete")
        axes.semilogy(
            list(columns),
            per_pair,
            "o-" if ours else ".--",
            label=name,
            linewidth=2.5 if ours else 1,
        )
    axes.set(xlabel="users × subcarriers", ylabel="ns per user and subcarrier")
    canvas.legend(loc="outside right upper")
    save(canvas, "speed")


def against_sionna() -> None:
    """Print the continuous allocator's time over Sionna's, for like and for unlike users."""
    rows = []
    for name, lowest, highest in (("all at 10 dB", 10, 10), ("0 to 30 dB", 0, 30)):
        rows.append([name])
        for count, users, subcarriers in SIZES:
            snr_db = np.linspace(lowest, highest, users)
            arguments = problems(filling(count), users, subcarriers, snr_db)
            try:
                sionna = peers.sionna(np.asarray(arguments[0].cnr), arguments[1])
            except ImportError:
                print('Sionna is left out: python -m pip install ".[benchmark]"')
                return
            ours = functools.partial(jo.allocate_continuous, *arguments)
            times = race({"ours": ours, "Sionna": sionna}, rounds=61)
            rows[-1].append(f"{times['ours'] / times['Sionna']:.2f}")
    print_table("Continuous / Sionna", ["users", *(f"{m}×{k}" for _, m, k in SIZES)], rows)


def bare_calls() -> None:
    """Print the time of a plain call on one problem, over that of the same call inside `jit`."""
    csi, budget, weights = problems(1, 2, 33)
    arguments = (jo.CSI(csi.cnr[0], csi.error[0]), budget, weights[0])

    def repeated(allocate: Any) -> Any:
        return lambda: [allocate(*arguments).power.block_until_ready() for _ in range(50)][-1]

    rows = []
    for allocate in (jo.allocate_continuous, jo.allocate_discrete):
        bare, jitted = race({0: repeated(allocate), 1: repeated(jax.jit(allocate))}, 61).values()
        rows.append([allocate.__name__, f"{bare / 50 * 1e6:.0f}", f"{bare / jitted:.2f}"])
    print_table("One problem of 2×33", ["", "µs a call", "over the same inside jit"], rows)


def goodput() -> None:
    """Print the time of the goodput objective over that of the nominal one."""
    cases = [(*SIZES[0], snr_db) for snr_db in (5, 10, 15)] + [(*size, 10) for size in SIZES[1:]]
    rows = []
    for case in cases:
        allocate = functools.partial(jo.allocate_discrete, *problems(filling(case[0]), *case[1:]))
        times = race({x: functools.partial(allocate, objective=x) for x in ("goodput", "nominal")})
        rows.append(
            [f"{case[1]}×{case[2]}, {case[3]} dB", f"{times['goodput'] / times['nominal']:.2f}"]
        )
    print_table("Time of the goodput objective", ["", "over the nominal one"], rows)
