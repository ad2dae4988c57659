"""From one problem to its precoder: lay out the PRBs, find the groups, and give them beams."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._coding.link import CodedLink
from .beams import Beams, Channels, for_neighbours, shares
from .groups import Groups
from .probes import Probes
from .problem import Problem
from .vectors import TINY, Parts, side_by_side

# The search sees one PRB in this many. A longer stretch is faster, but misses narrow fades.
_STRETCH = 4
_GAP = 1.5  # the MCSs carry about log₂(1 + SNR/_GAP) bits per symbol
# A stronger user counts as having this SNR, since rounding would spoil the nulls that it asks for.
_MOST_SNR = {"float32": 3e4, "float64": 1e10}
# A user is given PRBs for this many times its waiting bits. More allow a safer MCS, but leave less
# for the others.
_PROVISION = 1.25


class Search(Protocol):
    """A way to choose groups and beams; a pytree of numbers. `groups.Greedy` is one."""

    def search(self, probes: Probes) -> Groups:
        """Choose the members."""

    def prices(self, probes: Probes, beams: Beams, held: Array) -> tuple[Array, Array | None]:
        """The arguments of `beams.refine`."""


class _Cells(NamedTuple):
    """Problems side by side. The S PRBs of a stretch are ordered from its middle outwards."""

    mean: Parts  # [S, M, A, stretches, groups, cells]
    error: Array  # [S, M, stretches, groups, cells]
    usable: Array  # [S, M, stretches, groups, cells]
    shape: Array  # [M, A, A, cells]
    gap: Array  # [M, cells]
    weights: Array  # [M, cells]
    room: Array | None  # [M, cells]
    needed: Array | None  # [M, cells]
    search: Search  # [cells]


def _places(link: CodedLink) -> np.ndarray:
    """The PRB `[S, stretches, groups]` at each place, or K where there is none."""
    size, prb = min(link.rbg_size, link.prbs), np.arange(link.prbs)
    stretches = -(-size // _STRETCH)
    length = -(-size // stretches)
    order = np.abs(np.arange(length) - (length - 1) / 2).argsort(kind="stable").argsort()
    places = np.full((length, stretches, link.groups), link.prbs, np.int32)
    places[order[prb % size % length], prb % size // length, prb // size] = prb
    return places


def _first_usable(usable: Array, values: Array) -> Array:
    """The first of `values` `[S, M, ..., P]` that is `usable` `[S, M, P]`."""
    usable, found = jnp.expand_dims(usable, range(2, values.ndim - 1)), values[-1]
    for place in reversed(range(len(values) - 1)):
        found = jnp.where(usable[place], values[place], found)
    return found


def _precoders(least_snr: float, top_snr: float, cells: _Cells) -> Parts:
    stretches, groups = cells.usable.shape[2:4]
    mean, error, usable = jax.tree.map(lambda x: lax.collapse(x, x.ndim - 3), cells[:3])
    probe_mean, probe_error = jax.tree.map(functools.partial(_first_usable, usable), (mean, error))
    probes = Probes(
        Channels.of(probe_mean, probe_error, jnp.tile(cells.shape, stretches * groups)),
        usable.sum(0).astype(error.dtype),
        jnp.tile(cells.gap, stretches * groups),
        jnp.tile(cells.weights, groups),
        cells.room,
        cells.needed,
        least_snr,
        top_snr,
    )
    beams, held, _ = cells.search.search(probes)
    prices, _ = cells.search.prices(probes, beams, held)
    directions = for_neighbours(probes.channels, beams, prices, mean, error)
    power = jax.vmap(shares)(jnp.where(usable, beams.power[None], 0))
    return (directions * jnp.sqrt(power)[:, :, None]).map(
        lambda x: x.reshape(cells.mean.real.shape)
    )


def choose_precoder(
    problem: Problem,
    link: CodedLink,
    search: Search,
    gain: Any = 1,
    needed: Array | None = None,
    *,
    is_final: bool = False,
) -> Array:
    """The precoder `[M, K, A]` for a power of 1 on each PRB.

    Each user's real SINR is taken to be `gain` `[M]` times what it seems. A user who has `needed`
    `[M]` groups is offered that many before any other user, and no more. If the result
    `is_final`, nobody will be taken out later for failing every MCS. The search then lets the rate
    fall towards 0 under the lowest MCS's SINR.
    """
    summed, factor, places = problem.summed, problem.antenna_factor, _places(link)
    most_snr = _MOST_SNR[summed.known.dtype.name]
    limit = jnp.where(summed.usable, 1 / (1 + (summed.known + summed.unknown) / most_snr), 0)
    mean = Parts.of(problem.mean.mT).conj() * jnp.sqrt(summed.power * limit)[:, None]
    shape = jnp.einsum("maj,mbj->mab", factor.conj(), factor, precision="highest")
    weights, room = jnp.where(summed.usable.any(1), summed.weights, 0), summed.max_bits
    if room is not None:
        room = jnp.minimum(room, 1e30) * (_PROVISION / link.elements_per_prb)

    def placed(values: Array) -> Array:
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        return jnp.moveaxis(values[..., places], -3, 0)

    cells = _Cells(
        mean.map(placed),
        placed(summed.unknown * limit),
        placed(summed.usable),
        shape.real + shape.imag,
        _GAP / gain * jnp.ones_like(summed.weights),
        weights / (weights.max() + TINY),
        room,
        None if needed is None else needed.astype(limit.dtype),
        jax.tree.map(lambda x: jnp.asarray(x, limit.dtype), search),
    )
    snrs = (2 ** (link.bits_per_symbol * link.code_rate) - 1).tolist()
    found = side_by_side(functools.partial(_precoders, min(snrs) * is_final, max(snrs)))(cells)
    place_of_prb = places.argsort(None)[: link.prbs]
    found = found.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, 2), 2)[..., place_of_prb].mT)
    return lax.complex(found.real, found.imag)
