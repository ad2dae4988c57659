"""The coded closed loop against that of Sionna SYS, and how its time grows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from experiments.report import print_table

from .common import race

_SLOTS, _STORED_SLOTS = 100, 10


def _ours(
    cells: int, users: int, bandwidth_mhz: int, olla: jo.OLLA | None, fading: bool = False
) -> Callable[[], Any]:
    """`_SLOTS` slots of proportional fairness. Without `fading`, the channel is ready in memory."""
    carrier = jo.Numerology.nr(bandwidth_mhz, 30)
    link, pilots = jo.CodedLink(carrier.subcarriers), jo.Pilots(14, feedback_delay=56, period=10)

    def source(key: jax.Array) -> Any:
        snr_db = jax.random.uniform(key, (users,), maxval=25)
        channel = jo.Channel(
            snr_db=snr_db, speed_kmh=30, profile=jo.tdl("C", 250), numerology=carrier, pilots=pilots
        )
        if fading:
            return channel
        slots = np.arange(_STORED_SLOTS)
        draw = channel.sample(key, _STORED_SLOTS, slots)
        return jo.Trace(channel.forecast(draw.h_hat, slots), draw.true_cnr, draw.csi.cnr)

    def run(channel: Any, key: jax.Array) -> jo.CodedReport:
        cell = jo.CodedScheduler(channel, float(link.prbs), link, olla=olla)
        return cell.run(key, jo.proportional_fair, _SLOTS)

    keys = jax.random.split(jax.random.key(0), cells)
    return functools.partial(jax.jit(jax.vmap(run)), jax.jit(jax.vmap(source))(keys), keys)


def _sionna(cells: int, slots: int) -> Callable[[], Any]:
    """Its scheduler, OLLA and PHY abstraction on one SNR per PRB, which is ready in memory."""
    import torch
    from sionna import sys as system

    users, prbs, downlink = 8, 51, {"mcs_table_index": 2, "mcs_category": 1}
    phy, effective = system.PHYAbstraction(), system.EESM()
    scheduler = system.PFSchedulerSUMIMO(users, prbs, 1, batch_size=[cells])
    olla = system.OuterLoopLinkAdaptation(phy, users, batch_size=[cells])
    rng = np.random.default_rng(0)
    fading = rng.exponential(size=(slots, cells, 1, prbs, users)) * 10 ** rng.uniform(
        0, 2.5, (cells, 1, 1, users)
    )
    snrs = torch.tensor(fading, dtype=torch.float32)

    @torch.inference_mode()
    def run() -> None:
        bits, last_snr = torch.zeros(cells, users), torch.ones(cells, users)
        feedback = -torch.ones(cells, users, dtype=torch.int32)
        for snr in snrs:
            owned = scheduler(bits.float(), torch.log2(1 + snr))
            elements = (owned.sum((1, 2, 4)) * 144).int()
            mcs = olla(elements, feedback, last_snr, **downlink)
            block_snr = effective(snr[..., None] * owned, mcs, **downlink)
            bits, feedback, last_snr, *_ = phy(
                mcs, sinr_eff=block_snr, num_allocated_re=elements, **downlink
            )

    return run


def run() -> None:
    """Print slots per second at each loop's best batch, and the growth of the time per slot."""
    schemes = {"OLLA": jo.OLLA(), "allocate_coded": None}
    calls = {
        (name, cells, _SLOTS): _ours(cells, 8, 20, olla)
        for name, olla in schemes.items()
        for cells in (8, 64)
    }
    for name, olla in schemes.items():
        calls[f"{name}, with the fading made on the way", 16, _SLOTS] = _ours(16, 8, 20, olla, True)
    try:
        calls |= {("Sionna SYS", cells, 4): _sionna(cells, 4) for cells in (128, 512, 2048)}
    except ImportError:
        print('Sionna is left out: python -m pip install ".[benchmark]"')
    best: dict[str, tuple[float, int]] = {}
    for (name, cells, slots), seconds in race(calls, rounds=3).items():
        best[name] = max(best.get(name, (0, 0)), (cells * slots / seconds, cells))
    peer = best.get("Sionna SYS", (np.nan,))[0]
    rows = [
        [name, cells, f"{speed:,.0f}", f"{speed / peer:.2f}"]
        for name, (speed, cells) in best.items()
    ]
    print_table("8 users, 51 PRBs", ["loop", "cells", "slots per second", "over Sionna SYS"], rows)

    rows = []
    for name, olla in schemes.items():
        sizes = {
            1: calls[name, 8, _SLOTS],
            10: _ours(8, 80, 20, olla),
            273 / 51: _ours(8, 8, 100, olla),
        }
        times = race(sizes, rounds=3)
        rows.append([name, *(f"{times[size] / times[1] / size:.2f}" for size in (10, 273 / 51))])
    print_table(
        "Time per slot, user and PRB, over that at 8×51", ["", "80 users", "273 PRBs"], rows
    )
