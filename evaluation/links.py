"""Single links with faults, on which `LinkAdapter` and a tuned OLLA are replayed."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_ofdma as jo

LINK = jo.CodedLink(52, mcs_table=1)
SIZES = np.asarray(LINK.block_size(np.arange(29), LINK.prbs), np.float32)
SETTINGS = list(itertools.product((0.01, 0.03, 0.1, 0.2, 0.35, 0.5), (0.01, 0.05, 0.25, 1.0)))
_SIDE_BY_SIDE = 19  # more links would not fit a CPU's cache
_GRID_DB = np.arange(-30, 50, 0.02)


@functools.cache
def _curves() -> np.ndarray:
    """`[SINR, MCS]` the BLER on a flat channel."""
    return np.asarray(LINK.bler(np.arange(29)[None], 10 ** (_GRID_DB[:, None, None] / 10)))


class Link(NamedTuple):
    """All that can happen in each slot. A leading axis may count links."""

    reported_db: np.ndarray  # [slots] NaN where there is no report
    bler: np.ndarray  # [slots, MCS]
    chance: np.ndarray  # [slots] a block is lost if its BLER is above this
    is_heard: np.ndarray  # [slots] whether the ACK or NACK comes back

    @classmethod
    def of(
        cls,
        true_db: np.ndarray,
        reported_db: Any = None,
        floor: Any = 0.0,
        unheard: float = 0.0,
        seed: int = 0,
    ) -> "Link":
        """A share `floor` of the blocks is lost at any SINR; that is one number, or `[MCS]`."""
        rng, place = np.random.default_rng(seed), np.searchsorted(_GRID_DB[:-1], true_db)
        bler = floor + (1 - floor) * _curves()[place]
        reported_db = np.broadcast_to(true_db if reported_db is None else reported_db, len(place))
        chance, heard = rng.random((2, len(place)))
        return cls(*map(np.float32, (reported_db, bler, chance)), heard >= unheard)


def stacked(links: list[Link]) -> Link:
    """Links of one length, side by side."""
    return Link(*map(np.stack, zip(*links, strict=True)))


def fading_db(rng: np.random.Generator, slots: int, doppler: float, paths: int) -> np.ndarray:
    """The power of some Rayleigh paths. `doppler` is in cycles a slot."""
    angle, phase = rng.uniform(0, 2 * np.pi, (2, paths, 16, 1))
    h = np.exp(1j * (2 * np.pi * doppler * np.cos(angle) * np.arange(slots) + phase)).sum(1)
    return 10 * np.log10((abs(h) ** 2).mean(0) / 16)


def held_db(rng: np.random.Generator, slots: int) -> np.ndarray:
    """Whole decibels that hold for a while and then jump, as a phone logs them."""
    level, levels = 0.0, []
    for jump in np.where(rng.random(slots) < rng.uniform(0.1, 0.5), rng.laplace(0, 2.5, slots), 0):
        level = 0.9 * level + jump if jump else level
        levels.append(round(level))
    return np.array(levels, float)


def random_link(seed: int, slots: int) -> tuple[Link, list[str]]:
    """A channel of a random kind, with a random mix of faults. Also their names."""
    rng, slot = np.random.default_rng(seed), np.arange(slots)
    kinds = {
        "steady": lambda: np.zeros(slots),
        "white": lambda: rng.normal(0, rng.uniform(0.5, 3), slots),
        "held": lambda: held_db(rng, slots),
        "fading": lambda: fading_db(rng, slots, 10 ** rng.uniform(-2.7, -1), rng.integers(1, 7)),
    }
    names = [str(rng.choice(list(kinds), p=[0.15, 0.15, 0.2, 0.5]))]
    true_db = rng.uniform(3, 22) + kinds[names[0]]()
    reported_db, floor, unheard = true_db.copy(), np.zeros(len(SIZES)), 0.0

    def has(fault: str, chance: float) -> bool:
        names.extend([fault] * (rng.random() < chance))
        return names[-1] == fault

    if has("stuck reports", 0.08):
        reported_db[:] = true_db.mean() + rng.uniform(-10, 17)
    if has("bias", 0.5):
        reported_db += rng.uniform(-8, 8)
    if has("step", 0.2):
        reported_db[rng.integers(slots // 4, slots // 2) :] += rng.uniform(-10, 10)
    if has("noisy reports", 0.3):
        reported_db += rng.normal(0, rng.uniform(0.3, 2), slots)
    if has("rare reports", 0.25):
        reported_db[slot % rng.choice([2, 5, 20]) > 0] = np.nan
    if has("lost reports", 0.15):
        reported_db[rng.random(slots) < rng.uniform(0.05, 0.4)] = np.nan
    if has("bursts", 0.2):
        length = rng.choice([2, 10, 100])
        is_on = rng.random(slots)[slot // length] < rng.uniform(0.05, 0.4)
        true_db = true_db - rng.uniform(2, 15) * is_on
    if has("missed grants", 0.35):
        floor += rng.uniform(0.01, 0.15)
    if has("broken MCSs", 0.1):
        floor[rng.integers(5, 25) + np.arange(3)] = 1
    if has("lost feedback", 0.15):
        unheard = rng.uniform(0.05, 0.4)
    return Link.of(true_db, reported_db, floor, unheard, seed), names


class Sent(NamedTuple):
    """What a rule did in each slot, `[links, slots]`."""

    mcs: np.ndarray
    bler: np.ndarray  # the real one
    reported_bler: np.ndarray

    def goodput(self, start: int = 0) -> np.ndarray:
        """`[links]` the expected bits in a slot, from the slot `start` on."""
        return (SIZES[self.mcs] * (1 - self.bler))[:, start:].mean(1)


def _replay(decide: Any, state: Any, delay: int, link: Link) -> Sent:
    """`decide` takes its state, a report, an MCS and its ACK. It returns a state, MCS and BLER."""

    def slot(carry: tuple, now: Link) -> tuple[tuple, Sent]:
        state, under_way = carry
        state, mcs, reported = decide(state, *(x[0] for x in under_way))
        ack = jnp.where(now.is_heard, (now.chance >= now.bler[mcs]).astype(jnp.int32), -1)
        report = (now.reported_db, mcs, ack)
        under_way = tuple(jnp.append(x[1:], y) for x, y in zip(under_way, report, strict=True))
        return (state, under_way), Sent(mcs, now.bler[mcs], reported)

    nothing = tuple(jnp.full(delay, x) for x in (np.float32("nan"), np.int32(-1), np.int32(-1)))
    return jax.lax.scan(slot, (state, nothing), link)[1]


@jax.jit
def _adapt(adapter: jo.LinkAdapter, links: Link) -> Sent:
    def decide(state: jo.LinkState, *report: jax.Array) -> tuple:
        state, mcs = adapter.choose(adapter.observe(state, *report))
        return state, mcs, state.bler

    replay = functools.partial(_replay, decide, adapter.init(), adapter.delay)
    return jax.lax.map(replay, links, batch_size=_SIDE_BY_SIDE)


def adapt(links: Link, delay: int = 1, bler: float | None = None) -> Sent:
    """Replay a `LinkAdapter` on each of the `links`."""
    return jax.device_get(_adapt(jo.LinkAdapter(LINK, delay, bler), links))


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0))
def _olla(delay: int, needed_db: jax.Array, target: float, step_db: float, link: Link) -> Sent:
    def decide(state: tuple, report_db: jax.Array, mcs: jax.Array, ack: jax.Array) -> tuple:
        last_db, offset_db = state
        last_db = jnp.where(jnp.isnan(report_db), last_db, report_db)
        offset_db += jnp.where((ack == 0) & (mcs > 0), step_db, 0)
        offset_db -= jnp.where((ack == 1) & (mcs < 28), step_db * target / (1 - target), 0)
        fits = needed_db <= last_db - offset_db
        return (last_db, offset_db), jnp.where(fits, SIZES, 0).argmax().astype(jnp.int32), target

    return _replay(decide, (np.float32(0), np.float32(0)), delay, link)


def olla(links: Link, target: float, step_db: float, delay: int = 1) -> Sent:
    """Replay OLLA on the newest report. Its offset rests at both ends of the MCS table."""
    needed_db = np.float32(_GRID_DB[(_curves() <= target).argmax(0)])
    return jax.device_get(_olla(delay, needed_db, *np.float32([target, step_db]), links))


def best_olla(links: Link, delay: int = 1, start: int = 0) -> np.ndarray:
    """`[links]` the goodput of OLLA, at the setting that is best for each link in hindsight."""
    links = jax.device_put(links)
    return np.max([olla(links, *x, delay).goodput(start) for x in SETTINGS], 0)
