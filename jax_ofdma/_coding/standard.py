"""The downlink's MCS tables, block sizes and groups, from 3GPP TS 38.214, section 5.1."""

from typing import NamedTuple

import numpy as np

MAX_PRBS = 275
TONES_PER_PRB = 12
_COUNTED_ELEMENTS = 156  # per PRB, at most

# Code rates times 1024 for each count of bits per symbol: tables 5.1.3.1-1 to 5.1.3.1-3.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}

# Table 5.1.3.2-1, as runs of (first, last, step).
_SMALL_RUNS = (
    *((24, 192, 8), (208, 384, 16), (408, 576, 24), (608, 768, 32), (808, 928, 40)),
    *((984, 1032, 48), (1064, 1064, 1), (1128, 1352, 32), (1416, 1928, 64), (2024, 2280, 64)),
    *((2408, 2856, 64), (2976, 3104, 128), (3240, 3752, 128), (3824, 3824, 1)),
)
_SMALL_SIZES = np.concatenate(
    [np.arange(first, last + 1, step) for first, last, step in _SMALL_RUNS]
)


def mcs_entries(table: int) -> tuple[np.ndarray, np.ndarray]:
    """Bits per symbol and code rate of each MCS."""
    rows = [(bits, rate / 1024) for bits, rates in _RATES[table].items() for rate in rates]
    bits, rates = zip(*rows, strict=True)
    return np.array(bits), np.array(rates)


def group_size(prbs: int) -> int:
    """The PRBs in a resource block group of that carrier: table 5.1.2.2.1-1, configuration 1."""
    return 2 << int(np.searchsorted([36, 72, 144], prbs))


class Segmentation(NamedTuple):
    """A transport block, and the code blocks that carry it."""

    block_size: np.ndarray  # bits of payload
    code_blocks: np.ndarray
    code_block_size: np.ndarray  # bits, checksums included


def segment(
    bits: np.ndarray, rate: np.ndarray, prbs: np.ndarray, elements_per_prb: int
) -> Segmentation:
    """Find the size of a transport block on one layer, and cut it into code blocks.

    The rules are those of section 5.1.3.2, and of TS 38.212, section 5.2.2. Arguments broadcast.
    """
    wanted = min(elements_per_prb, _COUNTED_ELEMENTS) * prbs * bits * rate

    step = 2 ** np.maximum(np.floor(np.log2(np.maximum(wanted, 1))) - 6, 3)
    rounded = np.minimum(step * np.floor(wanted / step), _SMALL_SIZES[-1])
    small = _SMALL_SIZES[np.searchsorted(_SMALL_SIZES, rounded)]

    step = 2 ** (np.floor(np.log2(np.maximum(wanted - 24, 1))) - 5)
    rounded = np.maximum(step * np.floor((wanted - 24) / step + 0.5), 3840)  # ties go up
    blocks = np.ceil(
        (rounded + 24) / np.where(rate <= 1 / 4, 3816, np.where(rounded > 8424, 8424, rounded + 24))
    )
    large = 8 * blocks * np.ceil((rounded + 24) / (8 * blocks)) - 24

    is_small = wanted <= _SMALL_SIZES[-1]
    size, blocks = (
        np.where(is_small, small, large).astype(int),
        np.where(is_small, 1, blocks).astype(int),
    )
    return Segmentation(
        size, blocks, (size + np.where(is_small, 16, 24)) // blocks + 24 * (blocks > 1)
    )


def circular_buffer_bits(
    bits: np.ndarray, rate: np.ndarray, prbs: np.ndarray, elements_per_prb: int
) -> np.ndarray:
    """About how many coded bits a transport block has for all its transmissions together.

    The base graph is that of TS 38.212, section 7.2.2. The first has a code rate of 1/3, and the
    second of 1/5.
    """
    size, blocks, block_size = segment(bits, rate, prbs, elements_per_prb)
    is_second_graph = (size <= 292) | ((size <= 3824) & (rate <= 0.67)) | (rate <= 1 / 4)
    return blocks * block_size * np.where(is_second_graph, 5, 3)
