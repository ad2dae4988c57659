"""A slot of bare `LinkAdapter` calls, against one of Sionna's OLLA."""

import functools
import importlib.util
from collections.abc import Callable

import numpy as np

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import race

from .peers import place_sionna

_REPORTS_DB = (12 + 4 * np.sin(np.arange(200) / 5)).tolist()
_PRBS, _SYMBOLS = 52, 12


def _ours() -> Callable[[], int]:
    adapter = jo.LinkAdapter(jo.CodedLink(_PRBS, mcs_table=1, symbols=_SYMBOLS, dmrs_per_prb=0))

    def follow() -> int:
        state, mcs = adapter.init(), 0
        for slot, sinr_db in enumerate(_REPORTS_DB):
            state, choice = adapter.choose(adapter.observe(state, sinr_db, mcs, slot % 10 > 0))
            mcs = int(choice)
        return mcs

    return follow


def _sionna() -> Callable[[], int]:
    import torch
    from sionna.sys import OuterLoopLinkAdaptation, PHYAbstraction

    tensor = functools.partial(torch.tensor, device=place_sionna())
    olla = OuterLoopLinkAdaptation(PHYAbstraction(), num_ut=1)
    elements = tensor([12 * _PRBS * _SYMBOLS])

    @torch.inference_mode()
    def follow() -> int:
        for slot, sinr_db in enumerate(_REPORTS_DB):
            ack, sinr = tensor([int(slot % 10 > 0)]), tensor([10 ** (sinr_db / 10)])
            mcs = int(olla(elements, ack, sinr, mcs_table_index=1, mcs_category=1)[0])
        return mcs

    return follow


def run() -> None:
    """Both take Python numbers, and return one."""
    calls = {"LinkAdapter": _ours()}
    if importlib.util.find_spec("sionna"):
        calls["Sionna's OLLA"] = _sionna()
    seconds = race(calls, rounds=5)
    rows = [
        [name, f"{1e6 * x / len(_REPORTS_DB):.0f}", f"{x / seconds['LinkAdapter']:.2f}"]
        for name, x in seconds.items()
    ]
    print_table("One slot of link adaptation", ["", "µs", "Over LinkAdapter"], rows)
