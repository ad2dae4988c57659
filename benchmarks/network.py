"""The loop over many cells against that of Sionna SYS, and how its time grows."""

from collections.abc import Callable
from typing import Any

import jax

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, race

from .cell import over_devices
from .peers import place_sionna, wait_for

_SLOTS, _SIONNA_SLOTS, _USERS_PER_CELL = 200, 20, 10
_CARRIER = jo.Numerology.nr(20, 30)
_QUICK = jo.ForecastRule(method="quick")


def run_network(rule: Any, sites: int, key: jax.Array, slots: int = _SLOTS) -> jo.CodedReport:
    """Drop users, and run proportional fairness with HARQ. The fading is made on the way."""
    layout, link = jo.Layout(sites=sites), jo.CodedLink(_CARRIER.subcarriers)
    drop = layout.drop(key, layout.cells * _USERS_PER_CELL, _CARRIER, balanced=True)
    pilots = jo.Pilots(14, feedback_delay=56, period=10)
    channel = jo.NetworkChannel(
        drop.snr_db, drop.cell, numerology=_CARRIER, pilots=pilots, users_per_cell=_USERS_PER_CELL
    )
    cells = jo.CodedScheduler(channel, float(link.prbs), link, rule=rule, harq=jo.HARQ())
    return cells.run(key, jo.proportional_fair, slots)


def _sionna(drops: int) -> Callable[[], None]:
    """Its scheduler, OLLA and PHY abstraction in 21 cells, at their fastest: one SINR per PRB.

    Its own spatial channel would take far longer than all that. So each link fades by a first-order
    recursion on each PRB, and as in our loop only a user's five strongest links fade.
    """
    import torch
    from sionna import sys as system

    device, users, prbs = place_sionna(), _USERS_PER_CELL, _CARRIER.subcarriers
    layout, downlink = jo.Layout(sites=7), {"mcs_table_index": 2, "mcs_category": 1}
    drop, cells = layout.drop(jax.random.key(0), 21 * users, _CARRIER, balanced=True), 21 * drops
    by_cell = (10 ** (drop.snr_db / 10)).reshape(21, users, 21).transpose(2, 1, 0)
    means = torch.tensor(by_cell.tolist(), device=device).repeat(drops, 1, 1).sort(descending=True)
    fading_means, steady = means.values[:, None, :, :5], 1 + means.values[:, None, :, 5:].sum(-1)
    phy, effective = system.PHYAbstraction(), system.EESM()
    scheduler = system.PFSchedulerSUMIMO(users, prbs, 1, batch_size=[cells])
    olla = system.OuterLoopLinkAdaptation(phy, users, batch_size=[cells])

    @torch.inference_mode()
    def loop() -> None:
        h = torch.randn(cells, prbs, users, 5, dtype=torch.complex64, device=device)
        block_snr = torch.ones(cells, users, device=device)
        bits, feedback = 0 * block_snr, -block_snr.int()
        for _ in range(_SIONNA_SLOTS):
            h = 0.99 * h + (1 - 0.99**2) ** 0.5 * torch.randn_like(h)
            heard = fading_means * (h.real**2 + h.imag**2)
            sinr = (heard[..., 0] / (steady + heard[..., 1:].sum(-1)))[:, None]
            owned = scheduler(bits.float(), torch.log2(1 + sinr))
            elements = (owned.sum((1, 2, 4)) * 144).int()
            mcs = olla(elements, feedback, block_snr, **downlink)
            sinr_eff = effective(sinr[..., None] * owned, mcs, **downlink)
            bits, feedback, block_snr, *_ = phy(
                mcs, sinr_eff=sinr_eff, num_allocated_re=elements, **downlink
            )
        wait_for(bits)

    return loop


def run() -> None:
    """Print each loop's slots per second, at its best batch of networks."""
    drops = filling(1, 64) * jax.device_count()
    loops = {
        "OLLA, 21 cells": (jo.OLLA(), 7),
        "ours, 21 cells": (_QUICK, 7),
        "ours with prices, 21 cells": (jo.InterferencePricing(_QUICK), 7),
        "ours, 57 cells": (_QUICK, 19),
        "ours with prices, 57 cells": (jo.InterferencePricing(_QUICK), 19),
    }
    calls = {
        (name, drops * _SLOTS): over_devices(lambda key, x=x: run_network(*x, key), drops)
        for name, x in loops.items()
    }
    try:
        for batch in map(filling, (1, 8, 32)):
            calls["Sionna SYS, 21 cells", batch * _SIONNA_SLOTS] = _sionna(batch)
    except ImportError:
        print('Sionna is left out: python -m pip install ".[benchmark]"')
    speeds: dict[str, float] = {}
    for (name, slots), seconds in race(calls, rounds=3).items():
        speeds[name] = max(speeds.get(name, 0), slots / seconds)

    def row(name: str, speed: float) -> list[str]:
        cells, usual = int(name.split()[-2]), speeds["ours, 21 cells"]
        over_sionna = speed / speeds.get("Sionna SYS, 21 cells", float("nan"))
        return [name, f"{speed:,.0f}", f"{over_sionna:.2f}", f"{usual / speed * 21 / cells:.2f}"]

    header = ["loop", "slots per second", "over Sionna's", "time per user, over ours in 21 cells"]
    print_table("10 users a cell, 51 PRBs", header, [row(*x) for x in speeds.items()])
