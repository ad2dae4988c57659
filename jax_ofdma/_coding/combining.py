"""What a receiver gathers from several transmissions of one block (HARQ).

Chase combining adds the SNRs of equal symbols. Incremental redundancy sends another stretch of the
code's circular buffer each time, and adds information. Where stretches overlap, a coded bit is
missing only if every transmission missed it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import decoding
from .tables import Tables

COMBININGS = ("incremental", "chase")
# The circular buffer is cut into this many parts. The redundancy versions 0, 2, 3 and 1 start at
# these parts, to within 1% of the buffer on both base graphs (TS 38.212, table 5.4.2.1-2).
_PARTS, _STARTS = 20, np.array([0, 10, 17, 5])
# Fitted to 180 decoded cases. A decoder can use this share of a retransmission's new information:
# up to the second share more if the first transmission was long, and less for a larger modulation.
_EFFICIENCY, _EFFICIENCY_IF_LONG, _EFFICIENCY_PER_BIT = 0.723, 0.322, -0.0045
_UNEVENNESS = 2.27  # also fitted: a stretch begins with the bits that a symbol protects best


class Received(NamedTuple):
    """A block's transmissions so far."""

    shortfall: Array  # [...] the shortfall with which the first one alone would be as good
    buffer: Array  # [..., N] what each part of the circular buffer conveys, or each PRB's SNR


def nothing_received(combining: str, shape: tuple[int, ...], prbs: int, dtype: Any) -> Received:
    """The state before the first transmission, on a carrier of `prbs` PRBs."""
    size = prbs if combining == "chase" else _PARTS
    return Received(jnp.ones(shape, dtype), jnp.zeros((*shape, size), dtype))


def receive(
    tables: Tables,
    combining: str,
    before: Received,
    *,
    mcs: Array,
    first_prbs: Array,
    number: Array,
    snr: Array,
    used: Array,
) -> Received:
    """Add the transmission `number`, from 0, of blocks `[...]` that began on `first_prbs` PRBs.

    `snr` and `used` `[..., K]` are this transmission's.
    """
    first_prbs, constants = jnp.maximum(first_prbs, 1), tables.constants[:, mcs]
    if combining == "chase":
        place = jnp.broadcast_to(jnp.arange(used.shape[-1], dtype=jnp.int32), used.shape)
        position = (jnp.cumsum(used, -1, dtype=jnp.int32) - 1) % first_prbs[..., None]
        repeats = used[..., None, :] & (position[..., None, :] == place[..., None])
        summed = before.buffer + jnp.where(repeats, snr[..., None, :], 0).sum(-1)
        is_in_block = place < first_prbs[..., None]
        return Received(decoding.mean_shortfall(summed, is_in_block, constants), summed)

    missing = decoding.mean_shortfall(snr, used, constants)
    length = used.sum(-1).astype(snr.dtype) / first_prbs.astype(snr.dtype)
    first_share = tables.buffer_share[first_prbs, mcs]
    start = jnp.asarray(_STARTS, snr.dtype)[number % len(_STARTS)]
    missed = _missed(missing, tables.bits_per_symbol[mcs], start, _PARTS * first_share * length)
    conveyed = 1 - (1 - before.buffer) * missed
    efficiency = _EFFICIENCY + _EFFICIENCY_IF_LONG * jnp.minimum(first_share, 1)
    efficiency += _EFFICIENCY_PER_BIT * tables.bits_per_symbol[mcs]
    gain = efficiency * (conveyed - before.buffer).mean(-1) / first_share
    return Received(
        jnp.where(number == 0, missing, jnp.maximum(before.shortfall - gain, 0)), conveyed
    )


def _missed(missing: Array, bits_per_symbol: Array, start: Array, parts: Array) -> Array:
    """The share `[..., N]` of each part that a stretch of `parts` from `start` does not convey."""
    missing, bits_per_symbol, start, parts = (
        x[..., None] for x in (missing, bits_per_symbol, start, parts)
    )
    turns = jnp.floor(parts / _PARTS)
    distance = (
        lax.broadcast(jnp.arange(_PARTS, dtype=parts.dtype), parts.shape[:-1]) - start
    ) % _PARTS
    covered = jnp.clip(parts - turns * _PARTS - distance, 0, 1)
    lateness = 2 * jnp.minimum((distance + covered / 2) / (parts + 1e-6), 1) - 1
    unevenness = jnp.where(turns == 0, _UNEVENNESS * (1 - 2 / bits_per_symbol), 0)
    own = jnp.clip(missing + unevenness * lateness * missing * (1 - missing), 0, 1)
    return (missing + 1e-30) ** turns * (1 - covered * (1 - own))


@functools.partial(jax.jit, static_argnums=1)
def combined_error_rate(
    tables: Tables, combining: str, mcs: Array, snr: Array, used: Array
) -> Array:
    """Compute `CodedLink.combined_bler` for `mcs` `[...]`, and `snr` and `used` `[..., R, K]`."""
    tables = Tables(*(x.astype(snr.dtype) for x in tables))
    prbs, is_valid = used[..., 0, :].sum(-1, dtype=jnp.int32), jnp.array(True)
    received = nothing_received(combining, mcs.shape, snr.shape[-1], snr.dtype)
    snr = jnp.where(used, snr, 0)
    for number in range(snr.shape[-2]):
        sent = {"mcs": mcs, "snr": snr[..., number, :], "used": used[..., number, :]}
        received = receive(
            tables, combining, received, first_prbs=prbs, number=jnp.full_like(mcs, number), **sent
        )
        is_valid &= decoding.is_decodable(tables, **sent)
    lost = decoding.error_rate_at(tables, mcs, prbs, received.shortfall)
    return jnp.where(is_valid, lost, jnp.nan)
