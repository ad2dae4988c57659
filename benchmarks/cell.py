"""The coded closed loop against that of Sionna SYS, and how its time grows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, race

from .peers import place_sionna, wait_for

_SLOTS = 300
_RULES = {
    "OLLA": jo.OLLA(),
    "ours, quick": jo.ForecastRule(method="quick"),
    "ours, full": jo.ForecastRule(),
}


def over_devices(run: Callable[[jax.Array], Any], cells: int) -> Callable[[], Any]:
    """A compiled call of `run` on a key for each of the `cells`, which the devices share."""
    mesh = jax.sharding.Mesh(jax.devices(), "cells")
    split = jax.NamedSharding(mesh, jax.P("cells"))
    keys = jax.device_put(jax.random.split(jax.random.key(0), cells), split)
    each = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=split.spec, out_specs=split.spec)
    return functools.partial(jax.jit(each), keys)


def _ours(rule: jo.Rule, cells: int, users: int = 8, bandwidth_mhz: int = 20) -> Callable[[], Any]:
    """`_SLOTS` slots of proportional fairness with HARQ. The fading is made on the way."""
    carrier = jo.Numerology.nr(bandwidth_mhz, 30)
    link, pilots = jo.CodedLink(carrier.subcarriers), jo.Pilots(14, feedback_delay=56, period=10)

    def run(key: jax.Array) -> jo.CodedReport:
        snr_db = jax.random.uniform(key, (users,), maxval=25)
        channel = jo.Channel(
            snr_db=snr_db, speed_kmh=30, profile=jo.tdl("C", 250), numerology=carrier, pilots=pilots
        )
        cell = jo.CodedScheduler(channel, float(link.prbs), link, rule=rule, harq=jo.HARQ())
        return cell.run(key, jo.proportional_fair, _SLOTS)

    return over_devices(run, cells)


def sionna_loop(cells: int, slots: int, whole_grid: bool) -> Callable[[], Any]:
    """Its scheduler, OLLA and PHY abstraction, on SNRs that are ready in memory.

    It is built for a `whole_grid` of symbols and tones. Its fastest use is one SNR per PRB.
    """
    import torch
    from sionna import sys as system

    device = place_sionna()
    users, prbs, downlink = 8, 51, {"mcs_table_index": 2, "mcs_category": 1}
    symbols = 12 if whole_grid else 1
    phy, effective = system.PHYAbstraction(), system.EESM()
    scheduler = system.PFSchedulerSUMIMO(users, prbs, symbols, batch_size=[cells])
    olla = system.OuterLoopLinkAdaptation(phy, users, batch_size=[cells])
    rng = np.random.default_rng(0)
    means = 10 ** rng.uniform(0, 2.5, (cells, 1, 1, users))
    snrs = means * rng.exponential(size=(slots, cells, 1, prbs, users))
    snrs = torch.tensor(snrs, dtype=torch.float32, device=device)

    @torch.inference_mode()
    def loop() -> None:
        block_snr = torch.ones(cells, users, device=device)
        bits, feedback = 0 * block_snr, -block_snr.int()
        for snr in snrs.expand(-1, -1, symbols, -1, -1):
            owned = scheduler(bits.float(), torch.log2(1 + snr))
            elements = (owned.sum((1, 2, 4)) * (144 // symbols)).int()
            mcs, sinr = olla(elements, feedback, block_snr, **downlink), snr[..., None] * owned
            if whole_grid:
                given = {"sinr": sinr.repeat_interleave(12, 2)}
            else:
                given = {"sinr_eff": effective(sinr, mcs, **downlink), "num_allocated_re": elements}
            bits, feedback, block_snr, *_ = phy(mcs, **given, **downlink)
        wait_for(bits)

    return loop


def run() -> None:
    """Print slots per second at each loop's best batch, and the growth of the time per slot."""
    few, many = (x * jax.device_count() for x in (filling(8, 1024), filling(32, 4096)))
    calls = {
        (name, cells, _SLOTS): _ours(rule, cells)
        for name, rule in _RULES.items()
        for cells in ((few,) if "full" in name else (few, many))
    }
    peers = {"Sionna SYS, one SNR per PRB": (256, 512, 2048), "Sionna SYS, whole grid": (32, 128)}
    try:
        for whole_grid, (name, batches) in enumerate(peers.items()):
            for cells in map(filling, batches):
                calls[name, cells, 4] = sionna_loop(cells, 4, bool(whole_grid))
    except ImportError:
        print('Sionna is left out: python -m pip install ".[benchmark]"')
    best: dict[str, tuple[float, int]] = {}
    for (name, cells, slots), seconds in race(calls, rounds=3).items():
        best[name] = max(best.get(name, (0, 0)), (cells * slots / seconds, cells))
    rows = [
        [name, cells, f"{speed:,.0f}", *(f"{speed / best.get(x, [np.nan])[0]:.2f}" for x in peers)]
        for name, (speed, cells) in best.items()
    ]
    header = ["loop", "cells", "slots per second", *(f"over {x}" for x in peers)]
    print_table("8 users, 51 PRBs", header, rows)

    rule, cells = _RULES["ours, quick"], few
    sizes = {1: calls["ours, quick", cells, _SLOTS], 10: _ours(rule, cells, users=80)}
    times = race(sizes | {273 / 51: _ours(rule, cells, bandwidth_mhz=100)}, rounds=3)
    row = ["ours, quick", *(f"{times[size] / times[1] / size:.2f}" for size in (10, 273 / 51))]
    print_table(
        "Time per slot, user and PRB, over that at 8×51", ["", "80 users", "273 PRBs"], [row]
    )
