"""Tabulate the size and the block error rate (BLER) of every block that a link can send.

The normal approximation for codes of finite length gives the SNRs at which a block has two BLERs on
a flat channel. A Gaussian curve through those two points then gives its BLER on any channel, as a
function of the block's quality, which `information` defines.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import information, standard

_MATCHED_BLERS = np.array([0.3, 0.01])
# Short LDPC codes fall further behind the ideal than long ones; fitted to decoded blocks.
_GAP_PER_DECADE_DB, _USUAL_CODE_BLOCK = 0.1, 2000


class Tables(NamedTuple):
    """What is known of each count of PRBs, from 0, and each MCS."""

    block_size: Any  # [prbs + 1, MCS]
    # The BLER is Φ((threshold − quality)/width), with the quality of the MCS's modulation.
    threshold: Any
    width: Any
    shortfall: Any  # [2, prbs + 1, MCS] the shortfalls at which the BLER is Φ(1) and Φ(−1)
    constants: Any  # [6, MCS] see `information.fit`
    bits_per_symbol: Any  # [MCS]
    buffer_share: Any  # the coded bits of one transmission, over those of the circular buffer


def _needed_snr(
    bits: int, blocks: standard.Segmentation, symbols: np.ndarray, bler: float
) -> np.ndarray:
    """The flat SNR at which a code has `bler`, before its gap to the normal approximation."""
    mean, variance = information.tabulate(bits)
    length = (symbols / blocks.code_blocks)[..., None]
    margin = mean - blocks.code_block_size[..., None] / length + np.log2(length) / (2 * length)
    wanted = special.ndtri((1 - bler) ** (1 / blocks.code_blocks))[..., None]
    excess = margin - wanted * np.sqrt(variance / length)
    # The last crossing counts. A block with more bits than its symbols hold has none.
    last = np.minimum(len(mean) - 1 - (excess[..., ::-1] < 0).argmax(-1), len(mean) - 2)[..., None]
    below, above = (np.take_along_axis(excess, last + i, -1)[..., 0] for i in (0, 1))
    step = information.SNRS[1] / information.SNRS[0]
    found = information.SNRS[last[..., 0]] * step ** np.clip(
        below / np.minimum(below - above, -1e-12), 0, 1
    )
    extra_db = _GAP_PER_DECADE_DB * np.log10(_USUAL_CODE_BLOCK / blocks.code_block_size)
    return np.where(excess[..., -1] > 0, found * 10 ** (extra_db / 10), np.inf)


@functools.lru_cache(maxsize=32)
def build_tables(prbs: int, mcs_table: int, elements: int, gap_db: float) -> Tables:
    """Build the tables of a link whose PRBs each carry `elements` QAM symbols."""
    bits, rates = standard.mcs_entries(mcs_table)
    counts = np.maximum(np.arange(prbs + 1), 1)[:, None]
    sizes, snrs = [], []
    for order in np.unique(bits).tolist():
        blocks = standard.segment(np.array(order), rates[bits == order], counts, elements)
        sizes.append(blocks.block_size)
        snrs.append([_needed_snr(order, blocks, counts * elements, x) for x in _MATCHED_BLERS])
    size, snr = np.concatenate(sizes, -1), np.concatenate(snrs, -1) * 10 ** (gap_db / 10)
    size[0], undecodable = 0, np.isinf(snr[1])
    snr = np.where(undecodable, [[[1e6]], [[2e6]]], snr)
    constants = np.stack([information.fit(order) for order in bits.tolist()], 1)
    deviates = special.ndtri(_MATCHED_BLERS)

    def centre_and_width(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = (values[1] - values[0]) / (deviates[0] - deviates[1])
        return values[0] + deviates[0] * width, width

    threshold, width = centre_and_width(
        information.quality(information.shortfall(snr, constants), constants)
    )
    centre, reach = centre_and_width(np.log(snr))
    threshold, width = np.where(undecodable, 1e3, threshold), np.maximum(width, 1e-4)
    return Tables(
        size,
        threshold,
        width,
        information.shortfall(np.exp([centre - reach, centre + reach]), constants),
        constants,
        bits,
        counts * elements * bits / standard.circular_buffer_bits(bits, rates, counts, elements),
    )
