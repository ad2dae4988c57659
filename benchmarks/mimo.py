"""The closed loop on several antennas against Sionna SYS's on one, and how its time grows."""

from collections.abc import Callable
from typing import Any

import jax

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, race, timed

from .cell import over_devices, sionna_loop

_SLOTS, _LARGE_SLOTS = 100, 20
_SIONNA_SLOTS, _SIONNA_CELLS = 4, (256, 512, 2048)


def _ours(
    cells: int,
    antennas: int = 8,
    users: int = 8,
    bandwidth_mhz: int = 20,
    slots: int = _SLOTS,
) -> Callable[[], Any]:
    """Proportional fairness with HARQ, in `cells` on each device. Fading is made on the way."""
    carrier = jo.Numerology.nr(bandwidth_mhz, 30)
    link, pilots = jo.CodedLink(carrier.subcarriers), jo.Pilots(14, feedback_delay=56, period=10)
    fading = {"profile": jo.tdl("C", 250), "numerology": carrier, "pilots": pilots}

    def run(key: jax.Array) -> jo.CodedReport:
        place_key, run_key = jax.random.split(key)
        side, strength, haste = jax.random.uniform(place_key, (3, users))
        channel = jo.ArrayChannel(
            antennas, 120 * side - 60, snr_db=25 * strength - 5, speed_kmh=3 + 57 * haste, **fading
        )
        cell = jo.CodedScheduler(channel, channel.budget, link, harq=jo.HARQ())
        return cell.run(run_key, jo.proportional_fair, slots)

    return over_devices(run, cells * jax.device_count())


def run() -> None:
    """Print slots per second, and the growth of the time per slot."""
    many = filling(8, 1024)
    usual, slots = _ours(many), _SLOTS * many * jax.device_count()
    calls: dict[Any, Callable[[], Any]] = {"ours": usual}
    try:
        calls |= {x: sionna_loop(x, _SIONNA_SLOTS, False) for x in map(filling, _SIONNA_CELLS)}
    except ImportError:
        print('Sionna is left out: python -m pip install ".[benchmark]"')
    times = race(calls, rounds=3)
    speed = slots / times.pop("ours")
    peer = max((cells * _SIONNA_SLOTS / x for cells, x in times.items()), default=float("nan"))
    print_table(
        "Slots per second at 8 users and 51 PRBs",
        ["ours, 8 antennas", "Sionna SYS, one antenna, one SNR per PRB", "ratio"],
        [[f"{speed:,.0f}", f"{peer:,.0f}", f"{speed / peer:.2f}"]],
    )
    # A larger cell fills the cache sooner, so it is also tried in a smaller batch.
    sizes: dict[float, dict[str, int]] = {10: {"users": 80}, 273 / 51: {"bandwidth_mhz": 100}}
    batches = (many // 4, many)
    calls = {(size, x): _ours(x, **sizes[size]) for size in sizes for x in batches}
    times = race(calls | {1: usual}, rounds=1)
    least = {size: min(times[size, x] / x for x in batches) for size in sizes}
    print_table(
        "Time per slot, user and PRB, over that at 8×51",
        ["80 users", "273 PRBs"],
        [[f"{least[size] * many / times[1] / size:.2f}" for size in sizes]],
    )


def large() -> None:
    """Print the time of a slot with 64 antennas, 32 users and 273 PRBs."""
    call = _ours(1, 64, 32, 100, slots=_LARGE_SLOTS)
    timed(call)
    seconds, report = timed(call)
    figures = seconds / _LARGE_SLOTS, report.throughput.sum(1).mean() / 500, report.failed.sum()
    print_table(
        "64 antennas, 32 users, 273 PRBs; one cell on each device",
        ["seconds per slot", "Mbit/s", "failed slots"],
        [[f"{x:.3g}" for x in figures]],
    )
