"""How time, memory and compilation grow, and what gradients cost."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo
from evaluation.report import print_table
from evaluation.timing import filling, in_new_process, problems, race

_BASE = (1000, 8, 120)
_TENFOLD = {"users": (1000, 80, 120), "subcarriers": (1000, 8, 1200), "batch": (10_000, 8, 120)}
_FIRST_CALL = """
import time, jax, numpy as np, jax_ofdma as jo
csi = jo.CSI(np.random.default_rng(0).exponential(10, {shape}), 0.3)
start = time.perf_counter()
jax.block_until_ready(jo.allocate_{rates}(csi, {shape}[-1] * 1.0, method="{method}"))
print(time.perf_counter() - start)
"""


def _problems(count: int, users: int, subcarriers: int) -> tuple[Any, ...]:
    return problems(filling(count), users, subcarriers)


def _working_mebibytes(allocate: Callable[..., Any], count: int) -> str:
    pairs, weights = (
        jax.ShapeDtypeStruct(shape, "float32") for shape in ((count, 2, 33), (count, 2))
    )
    program = jax.jit(lambda cnr, weights: allocate(jo.CSI(cnr, 0.3), 33.0, weights))
    memory = program.lower(pairs, weights).compile().memory_analysis()
    return f"{memory.temp_size_in_bytes / 2**20:.1f}"


def run() -> None:
    """Print the growth of time and of working memory."""
    growth, memory = [], []
    for allocate in (jo.allocate_continuous, jo.allocate_discrete):
        sizes = [_BASE, *_TENFOLD.values()]
        times = race(
            {size: functools.partial(allocate, *_problems(*size)) for size in sizes}, rounds=5
        )
        growth.append(
            [allocate.__name__, *(f"{times[size] / times[_BASE] / 10:.2f}" for size in sizes[1:])]
        )
        memory.append(
            [allocate.__name__, *(_working_mebibytes(allocate, n) for n in (20_000, 2_000_000))]
        )
    print_table(
        f"Time per pair at ten times the size, relative to {_BASE}", ["", *_TENFOLD], growth
    )
    print_table("Working memory at 2×33, MiB", ["", "20,000 problems", "2,000,000"], memory)


def _first_calls(shape: tuple[int, int, int]) -> list[float]:
    """Seconds of each method's first call, and the ratio of the last two."""
    seconds = [
        in_new_process(_FIRST_CALL.format(shape=shape, rates=rates, method=method))
        for rates, method in (("continuous", "fast"), ("discrete", "fast"), ("discrete", "exact"))
    ]
    return [*seconds, seconds[2] / seconds[1]]


def first_calls() -> None:
    """Print the medians of three rounds, each call in a new process."""
    rows = [
        [str(shape), *(f"{x:.2f}" for x in np.median([_first_calls(shape) for _ in range(3)], 0))]
        for shape in [(8, 2, 33), (8, 64, 33), (2, 64, 3300)]
    ]
    header = ["shape", "continuous", "discrete", "discrete, exact", "exact / fast"]
    print_table("First call in a new process, s", header, rows)


def _gradient_cost(allocate: Callable[..., Any], size: tuple[int, int, int]) -> str:
    def loss(*arguments: Any) -> jax.Array:
        result = allocate(*arguments)
        return result.objective.sum() + jax.numpy.log1p(result.user_rate).sum()

    arguments = _problems(*size)
    programs = {"value": jax.jit(loss), "both": jax.jit(jax.value_and_grad(loss, (0, 1, 2)))}
    times = race(
        {name: functools.partial(program, *arguments) for name, program in programs.items()}
    )
    return (
        f"{times['both'] / times['value']:.2f} ({times['value'] / arguments[0].cnr.size * 1e9:.3g})"
    )


def gradients() -> None:
    """Print the cost of value and gradient, with respect to every input, over that of the value."""
    allocators = {
        "continuous": jo.allocate_continuous,
        "soft continuous": functools.partial(jo.soft_allocate_continuous, temperature=0.1),
        "soft discrete": functools.partial(jo.soft_allocate_discrete, temperature=0.1),
    }
    sizes = [(5000, 2, 33), (200, 8, 301)]
    rows = [
        [name, *(_gradient_cost(allocate, size) for size in sizes)]
        for name, allocate in allocators.items()
    ]
    print_table(
        "Value and gradient / value (ns per pair of the value)", ["", "2×33", "8×301"], rows
    )
