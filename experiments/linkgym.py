"""`LinkAdapter` on linkgym's benchmark: `python -m experiments.linkgym [--only protocol others]`.

It needs Sionna, Gymnasium and `pip install --no-deps linkgym==0.4.0`. "protocol" is linkgym's own
`evaluate` on its test seeds, with its own OLLA. "others" changes the speed, delay and profile. It
tabulates linkgym's channels and block errors once, and replays them for all links side by side.
"""

import argparse
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

LINK = jo.CodedLink(52, mcs_table=1, symbols=12, dmrs_per_prb=0)
ELEMENTS, LOWEST_MCS, SLOTS, SLOT_SECONDS = 52 * 12 * 12, 3, 1000, 0.5e-3
TEST_SEEDS, EPISODES_PER_SEED = range(1000, 1010), 5
EPISODES, SEED = 16, 500  # of each other case; the adapter was developed on seeds under 100
TARGETS, STEPS_DB = (0.02, 0.05, 0.1, 0.2, 0.3), (0.1, 0.25, 1.0)


class Case(NamedTuple):
    """The defaults are linkgym's."""

    speed: float = 15.0  # m/s
    delay: int = 1  # slots
    profile: str = "A"
    delay_spread_ns: float = 100


CASES = [
    *(Case(speed) for speed in (1, 3, 8, 30, 60)),
    *(Case(speed, delay) for speed in (3, 15) for delay in (4, 8)),
    Case(delay_spread_ns=30),
    Case(profile="B"),
    Case(profile="C", delay_spread_ns=300),
    Case(profile="D"),
]


class AdapterPolicy:
    """A `LinkAdapter` as a linkgym policy. It reads only the report that OLLA reads."""

    def __init__(self) -> None:
        self.adapter = jo.LinkAdapter(LINK, delay=1)

    def reset(self) -> None:
        self.state = self.adapter.init()

    def act(self, observation: np.ndarray, info: dict[str, Any]) -> int:
        if report := info["report"]:
            heard = (report[name] for name in ("sinr_wideband_db", "mcs", "ack"))
            self.state = self.adapter.observe(self.state, *heard)
        self.state, mcs = self.adapter.choose(self.state, LOWEST_MCS)
        return int(mcs) - LOWEST_MCS


def protocol() -> None:
    """Print the benchmark's own figures. OLLA has the settings that linkgym tuned."""
    import linkgym
    from linkgym.baselines import OLLAPolicy

    policies = {"tuned OLLA": OLLAPolicy(0.1, delta_up=0.25), "LinkAdapter": AdapterPolicy()}
    rows, episodes = [], []
    for name, policy in tqdm(policies.items(), "policies"):
        found = linkgym.evaluate(policy, seeds=TEST_SEEDS, episodes_per_seed=EPISODES_PER_SEED)
        episodes.append([x["goodput_mbps"] for x in found["per_episode"]])
        goodput, bler = (found[x]["mean"] for x in ("goodput_mbps", "observed_tbler"))
        rows.append([name, f"{goodput:.2f}", f"{bler:.3f}", _gain(episodes[-1], episodes[0])])
    print_table("linkgym's protocol", ["Policy", "Mbit/s", "BLER", "Over OLLA"], rows)


class Episodes(NamedTuple):
    """All that can happen on some links."""

    sinr_db: np.ndarray  # [links, slots] as it is reported
    bits: np.ndarray  # [links, slots, MCS] that each choice would deliver
    delay: np.ndarray  # [links]


def record(case: Case, seed: int, links: int) -> Episodes:
    """Draw linkgym's channels at its SNRs of 5 to 20 dB, and send every MCS in every slot."""
    import torch
    from linkgym import phy, sim

    rng = np.random.default_rng(seed)
    gains = sim.TDLChannelGain(
        speed=case.speed,
        tdl_model=case.profile,
        delay_spread=case.delay_spread_ns * 1e-9,
        carrier_frequency=3.5e9,
        num_prbs=LINK.prbs,
        subcarrier_spacing=30e3,
        slot_duration=SLOT_SECONDS,
    ).generate(SLOTS, links, seed)
    snr_db = 5 + 15 * (np.arange(links) + rng.random(links)) / links
    sinr = gains.gain * torch.tensor(10 ** (snr_db / 10), dtype=torch.float32)[:, None, None]
    chance = torch.tensor(rng.random(links * SLOTS), dtype=torch.float32)
    bits = np.zeros((links * SLOTS, phy.MAX_MCS + 1), np.int32)
    for index in range(LOWEST_MCS, phy.MAX_MCS + 1):
        mcs = torch.full((links * SLOTS,), index, dtype=torch.int32)
        effective = phy.effective_sinr(sinr.flatten(0, 1), mcs)
        bits[:, index] = phy.transmit(effective, mcs, chance, num_allocated_re=ELEMENTS).bits
    reported = 10 * np.log10(sinr.mean(-1).numpy())
    return Episodes(reported, bits.reshape(links, SLOTS, -1), np.full(links, case.delay))


@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _adapt(adapter: jo.LinkAdapter, sinr_db: jax.Array, bits: jax.Array) -> tuple[jax.Array, ...]:
    """The bits `[links, slots]` that are delivered, and the SINRs that were predicted."""

    def slot(carry: tuple, now: tuple) -> tuple[tuple, tuple]:
        state, under_way = carry
        state = adapter.observe(state, *(x[0] for x in under_way))
        state, mcs = adapter.choose(state, LOWEST_MCS)
        report = (now[0], mcs, now[1][mcs] > 0)
        under_way = tuple(jnp.append(x[1:], new) for x, new in zip(under_way, report, strict=True))
        return (state, under_way), (now[1][mcs], state.sinr_db)

    nothing = tuple(jnp.full(adapter.delay, x) for x in (np.float32("nan"), np.int32(-1), False))
    return jax.lax.scan(slot, (adapter.init(), nothing), (sinr_db, bits))[1]


def olla(episodes: Episodes, known_db: np.ndarray, target: float, step_db: float) -> np.ndarray:
    """The bits `[links, slots]` of linkgym's OLLA, if it is told `known_db` before each slot."""
    import torch
    from sionna.sys import OuterLoopLinkAdaptation, PHYAbstraction

    links, bits = np.arange(len(known_db)), np.zeros(known_db.shape, np.int32)
    rule = OuterLoopLinkAdaptation(PHYAbstraction(), len(links), target, step_db)
    rule.reset()
    elements, known = torch.full((len(links),), ELEMENTS), np.nan_to_num(10 ** (known_db / 10))
    for slot in range(SLOTS):
        heard = slot - episodes.delay
        ack = np.where(heard < 0, -1, bits[links, heard] > 0)
        mcs = rule(elements, torch.tensor(ack), torch.tensor(known[:, slot]), 1, 1).numpy()
        bits[:, slot] = episodes.bits[links, slot, mcs]
    return bits


def others(seed: int = SEED) -> None:
    """Print the gains in other cases. In each, OLLA is tuned in hindsight."""
    cases = [record(case, seed + i, EPISODES) for i, case in enumerate(tqdm(CASES, "channels"))]
    adapt = jax.jit(_adapt)
    runs = [adapt(jo.LinkAdapter(LINK, int(x.delay[0])), x.sinr_db, x.bits) for x in cases]
    ours, predicted_db = (np.concatenate(x) for x in zip(*runs, strict=True))
    episodes = Episodes(*map(np.concatenate, zip(*cases, strict=True)))
    heard = np.arange(SLOTS) - episodes.delay[:, None]
    reported_db = np.where(heard < 0, np.nan, np.take_along_axis(episodes.sinr_db, heard, 1))

    def mbit_per_s(bits: np.ndarray) -> np.ndarray:
        return bits.mean(1).reshape(-1, len(CASES), EPISODES) / SLOT_SECONDS / 1e6

    twice = Episodes(*(np.concatenate([x, x]) for x in episodes))
    known_db, grid = np.vstack([reported_db, predicted_db]), itertools.product(TARGETS, STEPS_DB)
    rivals = np.array([mbit_per_s(olla(twice, known_db, *x)) for x in tqdm(list(grid), "OLLA")])
    best = np.take_along_axis(rivals, rivals.mean(-1, keepdims=True).argmax(0)[None], 0)[0]
    ours = mbit_per_s(ours)[0]
    rows = [
        [*case, f"{own.mean():.2f}", _gain(own, plain), _gain(own, helped)]
        for case, own, plain, helped in zip(CASES, ours, *best, strict=True)
    ]
    rows.append(["mean", *[""] * 4, *(f"{np.mean(ours.sum(1) / x.sum(1)) - 1:+.1%}" for x in best)])
    header = ["m/s", "Delay", "TDL", "ns", "Mbit/s", "Over OLLA", "Over OLLA on our prediction"]
    print_table(f"Other cases, {EPISODES} episodes each", header, rows)


def _gain(goodputs: Any, others: Any) -> str:
    ratio, width = ratio_of_means(goodputs, others)
    return f"{ratio - 1:+.1%} ±{width:.1%}"


if __name__ == "__main__":
    parts = {"protocol": protocol, "others": others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for part in parser.parse_args().only:
        parts[part]()
