"""What the Monte Carlo engine adds to its allocations."""

import functools

import jax

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, in_new_process, race, timed

_PEAK_MEMORY = """
import resource, jax_ofdma as jo
jo.simulate(jo.Scenario(schemes=["continuous"], draws={draws}), progress=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_DEFAULT_RUN = """
import subprocess, sys, time
start = time.perf_counter()
command = [sys.executable, "-m", "jax_ofdma", "simulate", "--no-cache"]
subprocess.run(command, check=True, capture_output=True)
print(time.perf_counter() - start)
"""


def run() -> None:
    """Print the overhead, the growth of peak memory, and the default run's time."""
    draws = filling(160_000)
    draw, weights = jo.Channel().sample(jax.random.key(0), draws), [0.5, 0.5]
    alone = {
        "continuous": functools.partial(jo.allocate_continuous, draw.csi, 33.0, weights),
        "discrete": functools.partial(jo.allocate_discrete, draw.csi, 33.0, weights),
    }
    rows = []
    for schemes in (["continuous"], ["discrete"], ["continuous", "discrete"]):
        scenario = jo.Scenario(schemes=schemes, draws=draws)
        whole = functools.partial(jo.simulate, scenario, progress=False)
        times = race({name: alone[name] for name in schemes} | {"engine": whole}, rounds=3)
        engine, allocations = times.pop("engine"), sum(times.values())
        rows.append(
            [" and ".join(schemes), f"{engine / draws * 1e6:.3g}", f"{engine / allocations:.2f}"]
        )
    print_table("Engine at 2×33", ["schemes", "µs per draw", "over the allocations alone"], rows)
    few, many = (in_new_process(_PEAK_MEMORY.format(draws=x)) for x in (200_000, 2_000_000))
    print(f"Peak memory at 2e6 draws over that at 2e5: {many / few:.2f}")
    print(f"`jax-ofdma simulate`, start to end: {in_new_process(_DEFAULT_RUN):.0f} s")


def massive() -> None:
    """Run 1e8 draws of the continuous allocator."""
    scenario = jo.Scenario(schemes=["continuous"], draws=10**8)
    seconds, results = timed(lambda: jo.simulate(scenario).results)
    figures = results[0]["schemes"]["continuous"]
    print(
        f"1e8 draws: {seconds:.0f} s, {1e8 / seconds:,.0f} draws/s, {figures['failed']} failed, "
        f"rate {figures['rate']}"
    )
