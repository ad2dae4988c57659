"""Compile the library for an H100 without one, and fail if a case would not suit the card.

XLA's own GPU compiler is used, and nothing is run. docs/gpu.md says how to install it.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from evaluation.report import print_table
from jax_ofdma._support.memory import memory_limit

from .gpu_cases import CASES, MORE_CASES, CellStudy
from .launches import slot_of

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85_000_000_000,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
_HEADER = (
    *("Case", "Inputs and results, GiB", "Working memory, GiB", "Kernels", "Open loops"),
    *("Drops at once", "Launches a slot", "Waits a slot"),
)


@functools.cache
def _h100(plugin: Path) -> Mesh:
    """Load the plug-in, which must come before JAX's first use of a device in this process."""
    flags = (
        f"--xla_gpu_cuda_data_dir={plugin / 'nvidia' / 'cuda_nvcc'}",
        "--xla_gpu_autotune_level=0",  # tuning would time kernels on the card
        # These act after kernels and buffers are laid out, and only save time.
        "--xla_backend_optimization_level=0",
        "--xla_gpu_disable_gpuasm_optimizations=true",
    )
    os.environ["XLA_FLAGS"] = " ".join(flags)
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f'gpu_device_info {{ {card} }} device_description_str: "NVIDIA H100 80GB HBM3" '
        'platform_name: "CUDA" runtime_version { major: 12 minor: 9 } '
        "dnn_version_info { major: 9 minor: 8 }"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return Mesh(np.array(topology.devices), ("draws",))


def _compile(plugin: Path, name: str) -> tuple[tuple[Any, ...], list[str]]:
    """A case's row of the table, and what is wrong with it."""
    mesh, start, case = _h100(plugin), time.process_time(), (CASES | MORE_CASES)[name]
    try:
        function, *arguments = case(mesh)
        there = NamedSharding(mesh, PartitionSpec())
        arguments = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments
        )
        program = jax.jit(function).lower(*arguments).compile()
    except Exception as error:
        return (name, *"-------"), [f"does not compile: {type(error).__name__}: {error}"]
    memory, text = program.memory_analysis(), program.as_text()
    working = memory.temp_size_in_bytes
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes
    kernels = len(re.findall(r" (?:fusion|custom-call|sort)\(", text))
    open_loops = sum("known_trip_count" not in x for x in re.findall(r" while\(.*", text))
    faults, of_study = [f"needs {working:,} bytes"] * (working > memory_limit()), ("", "", "")
    if isinstance(case, CellStudy):
        slot = slot_of(text, case.scenario.warm_up + case.scenario.slots)
        of_study = (len(arguments[0]) // slot.runs, slot.launches, slot.waits)
        faults += case.faults(*of_study)
    row = (name, f"{held / 2**30:.1f}", f"{working / 2**30:.2f}", kernels, open_loops, *of_study)
    print(*row, f"{time.process_time() - start:.0f} s", sep=", ", file=sys.stderr)
    return row, faults


def main() -> None:
    """Print the table, and exit with the cases that failed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("plugin", type=Path, help="the folder that holds JAX's CUDA plug-in")
    parser.add_argument("--all", action="store_true", help="also other sizes and combinations")
    parser.add_argument("--only", help="the cases whose name matches this pattern")
    parser.add_argument("--processes", type=int, default=2, help="default: 2")
    options = parser.parse_args()
    if not (options.plugin / "jax_plugins").is_dir():
        parser.error(f"{options.plugin} holds no plug-in: see docs/gpu.md")
    cases = CASES | MORE_CASES if options.all else CASES
    names = [name for name in cases if re.search(options.only or "", name)]
    if not names:
        parser.error(f"no case matches {options.only!r}")
    # JAX looks for the plug-in when it is imported, so only new processes will find it.
    sys.path.insert(0, str(options.plugin.resolve()))
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.processes, context) as pool:
        found = list(pool.map(functools.partial(_compile, options.plugin.resolve()), names))
    title = f"Compiled for an H100 by JAX {jax.__version__}, within {memory_limit():,} bytes"
    print_table(title, _HEADER, (row for row, _ in found))
    sys.exit("\n".join(f"{row[0]} {fault}" for row, faults in found for fault in faults) or None)


if __name__ == "__main__":
    main()
