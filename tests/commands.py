"""Run the command line in a process of its own."""

import os
import subprocess
import sys

import jax

# XLA's older code generator compiles faster. Its options are only known to exist in JAX 0.10.
QUICK_COMPILER = (
    {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_backend_optimization_level": 1,
    }
    if jax.__version_info__ < (0, 11)
    else {}
)
_FLAGS = " ".join(f"--{name}={value}".lower() for name, value in QUICK_COMPILER.items())


def start(*words, **environment):
    command = [sys.executable, *([] if words[0] == "-c" else ["-m", "jax_ofdma"]), *map(str, words)]
    return subprocess.Popen(
        command,
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "XLA_FLAGS": _FLAGS} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def numbers_in(results):
    return [leaf for leaf in jax.tree.leaves(results) if not isinstance(leaf, str)]
