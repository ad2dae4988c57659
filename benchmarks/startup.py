"""How long the command line keeps its user waiting, over the time to start JAX.

Starting JAX is a new Python process that imports JAX, computes one tiny array and exits.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from evaluation.report import print_table

_START_JAX = ["-c", "import jax.numpy as jnp; (jnp.ones(1) + 1).block_until_ready()"]
_ROUNDS = 3


def _write_problems(path: Path) -> None:
    """40 problems of 24 users, up to 30 dB apart, on 52 subcarriers."""
    random = np.random.default_rng(0)
    power = 10 ** random.uniform(-12, -9, (24, 1))
    h_hat = np.sqrt(power / 2) * (random.normal(size=(40, 24, 52, 2)) @ [1, 1j])
    np.savez(path, h_hat=h_hat.astype("complex64"), error_variance=power / 20, noise_power=1e-14)


def _seconds(words: list[str], cache: str) -> float:
    environment = os.environ | {"XDG_CACHE_HOME": cache, "JAX_OFDMA_NO_CACHE": "0"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, *words], env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def _round(command: list[str]) -> tuple[float, float, float]:
    """Seconds to start JAX, and those of a first and a second run over the starts around each."""
    ours = ["-m", "jax_ofdma", *command]
    with tempfile.TemporaryDirectory() as cache:
        turns = (_START_JAX, ours, _START_JAX, ours, _START_JAX)
        before, first, between, second, after = (_seconds(words, cache) for words in turns)
    return between, 2 * first / (before + between), 2 * second / (between + after)


def run(rounds: int = _ROUNDS) -> None:
    """Print the medians of `rounds` rounds, each of which begins with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        _write_problems(path := Path(folder) / "problems.npz")
        commands = {
            "`allocate`, 40 problems of 24×52": ["allocate", str(path), "--budget", "1"],
            "`simulate`, Table II": ["simulate"],
        }
        figures = [[_round(command) for command in commands.values()] for _ in range(rounds)]
    print_table(
        "The command line, start to end",
        ["command", "starting JAX (s)", "first run / starting JAX", "second run / starting JAX"],
        [
            [name, *(f"{x:.2f}" for x in row)]
            for name, row in zip(commands, np.median(figures, 0), strict=True)
        ],
    )
