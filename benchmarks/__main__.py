"""Run the benchmarks, and print their tables as Markdown."""

import argparse
import os
import platform
import subprocess
import sys

import jax

from . import (
    adapter,
    cell,
    constraints,
    engine,
    mimo,
    network,
    optimality,
    scaling,
    speed,
    startup,
    training,
)

SECTIONS = {
    "speed": speed.run,
    "sionna": speed.against_sionna,
    "bare": speed.bare_calls,
    "optimality": optimality.run,
    "scaling": scaling.run,
    "first": scaling.first_calls,
    "gradients": scaling.gradients,
    "goodput": speed.goodput,
    "limits": constraints.continuous,
    "limits-discrete": constraints.discrete,
    "cell": cell.run,
    "adapter": adapter.run,
    "training": training.run,
    "mimo": mimo.run,
    "mimo-large": mimo.large,
    "network": network.run,
    "engine": engine.run,
    "startup": startup.run,
    "massive": engine.massive,
}
# XLA runs the small steps of a loop on one core.
_WITH_A_DEVICE_PER_CORE = ("cell", "mimo", "mimo-large", "network")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="default: all but massive")
    sections = parser.parse_args().only or [name for name in SECTIONS if name != "massive"]
    # By default JAX would take 75% of a card, and leave too little to Sionna and to our children.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    has_one_cpu_device = jax.default_backend() == "cpu" and "JAX_NUM_CPU_DEVICES" not in os.environ
    device, python = jax.devices()[0].device_kind, platform.python_version()
    print(f"{device}, {os.cpu_count()} cores, Python {python}, JAX {jax.__version__}")
    for name in sections:
        if name in _WITH_A_DEVICE_PER_CORE and has_one_cpu_device:
            environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
            command = [sys.executable, "-m", "benchmarks", "--only", name]
            subprocess.run(command, env=environment, check=True)
        else:
            SECTIONS[name]()
