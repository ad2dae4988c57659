"""`jax-ofdma allocate`."""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.result import Allocation, raise_for_status
from .._channel.csi import CSI
from .._files.allocation import save_allocation
from .._files.channel import ChannelFile, as_channel
from .._files.measurement import Measurement
from .._files.plots.allocation import plot_allocation
from .._support.progress import progress_bar
from .cache import Cache
from .compiler import compiling
from .device import warn_if_a_gpu_is_unused
from .link import budget_and_weights, discrete_link
from .summary import summarise

_CHUNK_PAIRS = 2**23

# It takes the `cnr`, `error` and `mask` of a `CSI`.
Allocator = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Allocation]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _allocate(
    allocator: Callable[..., Allocation],
    options: tuple[tuple[str, Any], ...],
    budget: Any,
    weights: Any,
    *fields: Any,
) -> Allocation:
    return allocator(CSI(*fields), budget, weights, **dict(options))


def _allocator(arguments: argparse.Namespace) -> tuple[Allocator, str]:
    """The allocator that the flags ask for, and its description."""
    allocator: Callable[..., Allocation] = allocate_continuous
    options, description = {"method": arguments.method}, f"continuous, {arguments.method} method"
    if arguments.rates == "discrete":
        link, description = discrete_link(arguments)
        description = description.replace("\n", f", {arguments.method} method\n")
        allocator, options = allocate_discrete, options | link
    shared = budget_and_weights(arguments.budget, arguments.weights)
    return functools.partial(_allocate, allocator, tuple(options.items()), *shared), description


def _solve_in_chunks(allocate: Allocator, channel: ChannelFile) -> Allocation:
    batch, pairs = channel.cnr.shape[:-2], math.prod(channel.cnr.shape[-2:])
    count, size = math.prod(batch), max(1, _CHUNK_PAIRS // pairs)
    if count <= size:
        return jax.device_get(allocate(channel.cnr, channel.error, channel.mask))
    whole: Any = None
    with progress_bar(count, "problems") as update:
        for start in range(0, count, size):
            # The last chunk overlaps its neighbour, so that one program serves all.
            rows = np.unravel_index(np.arange(size) + min(start, count - size), batch)
            mask = None if channel.mask is None else channel.mask[rows]
            part = allocate(channel.cnr[rows], channel.error[rows], mask)
            whole = whole or jax.tree.map(lambda x: np.empty(batch + x.shape[1:], x.dtype), part)
            for name, values in vars(part).items():
                getattr(whole, name)[rows] = values
            update(min(size, count - start))
    return whole


def run(arguments: argparse.Namespace, measurement: Measurement, cache: Cache | None) -> None:
    """Allocate, write and summarise. Failed problems are kept, and fail the command."""
    if arguments.float64:
        jax.config.update("jax_enable_x64", True)
    allocate, description = _allocator(arguments)
    channel = as_channel(measurement)
    del measurement  # it may be most of the memory in use
    warn_if_a_gpu_is_unused()
    with compiling(cache):
        result = _solve_in_chunks(allocate, channel)
    if result.status.size and result.status.all():
        raise_for_status(result)
    if arguments.out:
        save_allocation(arguments.out, result, labels=channel.labels)
    if arguments.plot:
        plot_allocation(arguments.plot, result, labels=channel.labels)
    written = [str(path) for path in (arguments.out, arguments.plot) if path]
    print(
        summarise(
            channel, result, arguments.budget, description, written, arguments.skip_subcarriers
        )
    )
    raise_for_status(result)
