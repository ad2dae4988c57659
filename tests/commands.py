"""Run the command line in a process of its own."""

import os
import subprocess
import sys

import jax


def start(*words, **environment):
    command = [sys.executable, *([] if words[0] == "-c" else ["-m", "jax_ofdma"]), *map(str, words)]
    return subprocess.Popen(
        command,
        env=os.environ | {"JAX_NUMPY_RANK_PROMOTION": "raise"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    with process:  # or its open pipes would fail a later test
        try:
            output, errors = process.communicate(timeout=600)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return output


def numbers_in(results):
    return [leaf for leaf in jax.tree.leaves(results) if not isinstance(leaf, str)]
