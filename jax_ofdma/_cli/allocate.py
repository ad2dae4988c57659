"""`jax-ofdma allocate`."""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._allocation.constrained.limits import Limits
from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.result import Allocation, raise_for_status
from .._allocation.status import Status
from .._channel.csi import CSI
from .._files.allocation import save_allocation
from .._files.channel import ChannelFile, as_channel
from .._files.measurement import Measurement
from .._files.plots.allocation import plot_allocation
from .._support.progress import progress_bar
from .cache import Cache
from .compiler import compiling
from .device import warn_if_a_gpu_is_unused
from .limits import describe_problem, read_limits
from .link import budget_and_weights, discrete_link
from .summary import summarise

_CHUNK_PAIRS = 2**23

# It takes the `cnr`, `error` and `mask` of a `CSI`.
Allocator = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Allocation]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _allocate(
    rates: str,
    options: tuple[tuple[str, Any], ...],
    budget: Any,
    weights: Any,
    limits: Limits | None,
    *fields: Any,
) -> Allocation:
    allocator = allocate_discrete if rates == "discrete" else allocate_continuous
    solve: Any = allocator if limits is None else functools.partial(limits.solve, rates=rates)
    return solve(CSI(*fields), budget, weights, **dict(options))


def _allocator(arguments: argparse.Namespace, limits: Limits | None) -> tuple[Allocator, str]:
    """The allocator that the flags ask for, and its description."""
    options, description = {"method": arguments.method}, f"continuous, {arguments.method} method"
    if arguments.rates == "discrete":
        link, description = discrete_link(arguments)
        description = description.replace("\n", f", {arguments.method} method\n")
        options |= link
    budget = 1.0 if arguments.budget is None else arguments.budget
    shared = tuple(options.items()), *budget_and_weights(budget, arguments.weights), limits
    return functools.partial(_allocate, arguments.rates, *shared), description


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
    limits = read_limits(arguments)
    allocate, description = _allocator(arguments, limits)
    channel = as_channel(measurement)
    del measurement  # it may be most of the memory in use
    warn_if_a_gpu_is_unused()
    with compiling(cache):
        result = _solve_in_chunks(allocate, channel)
    if result.status.size and not np.isin(result.status, (0, Status.UNREACHABLE)).any():
        raise_for_status(result)
    if arguments.out:
        save_allocation(arguments.out, result, labels=channel.labels)
    if arguments.plot:
        plot_allocation(arguments.plot, result, labels=channel.labels)
    written = [str(path) for path in (arguments.out, arguments.plot) if path]
    budget, problem = describe_problem(arguments, result)
    lines = problem | {"Rates": description}
    print(summarise(channel, result, budget, lines, written, arguments.skip_subcarriers))
    raise_for_status(result)
