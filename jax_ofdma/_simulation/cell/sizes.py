"""How many drops run at once, and whether one drop fits the device at all."""

import functools
import math
import os
import sys
from collections.abc import Sequence

import jax
import numpy as np

from ..._xla.tiling import bytes_per_problem, problems_per_tile
from ..running import chunk_size
from .batches import Setting, run_drop
from .parts import Parts

_CPU_PAIRS = 2**13  # users × PRBs × antennas/4 on each device; more would not fit its cache
_SURELY_FITS = 2**19  # users × PRBs × antennas take about 1 GiB; an estimate would cost seconds


def _drop_bytes(parts: Parts, setting: Setting) -> int:
    structure, values = setting
    return bytes_per_problem(functools.partial(run_drop, parts, structure), values, np.uint32(0))


def chunk_sizes(
    parts: Sequence[Parts],
    settings: Sequence[Setting],
    draws: Sequence[int],
    chunk: int | None,
    platform: str,
) -> list[int]:
    """For each count of `draws`, the drops of these schemes that run at once on all devices."""
    structure = settings[0][0]
    pairs = (
        structure.users * structure.numerology.subcarriers * -(-math.prod(structure.antennas) // 4)
    )
    usual = _CPU_PAIRS
    if platform != "cpu" and chunk is None:
        usual = pairs * problems_per_tile(max(map(_drop_bytes, parts, settings)))
    return [chunk_size(x, pairs, chunk, usual, usual) for x in draws]


def _device_bytes() -> float:
    """The memory of a device, which for a CPU is the machine's; infinite if it is not known."""
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics.get("bytes_limit", math.inf)
    if sys.platform == "win32":
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def check_room(parts: Sequence[Parts], settings: Sequence[Setting]) -> None:
    """Raise, before anything is compiled, if one drop is too large for a device."""
    structure = settings[0][0]
    sizes = structure.users, structure.numerology.subcarriers, math.prod(structure.antennas)
    if math.prod(sizes) < _SURELY_FITS:
        return
    for needed in map(_drop_bytes, parts, settings):
        if needed > _device_bytes():
            raise ValueError(
                "one drop of {:,} users, {} PRBs and {} antennas ".format(*sizes)
                + f"needs up to {needed / 2**30:.0f} GiB, and the device has "
                f"{_device_bytes() / 2**30:.0f}. A drop cannot be split: make one of those smaller"
            )
