"""Inputs to time, and ways to time them."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jax_ofdma as jo


def filling(on_a_cpu: int, on_a_gpu: int | None = None) -> int:
    """A batch that fills one device. By default a GPU's is 16 times the CPU's."""
    return on_a_cpu if jax.default_backend() == "cpu" else on_a_gpu or 16 * on_a_cpu


def problems(
    count: int, users: int, subcarriers: int, snr_db: Any = 10
) -> tuple[jo.CSI, float, jax.Array]:
    """Table II's channel and subcarrier spacing at any size, with weights up to 3 times apart."""
    fft_size = max(64, 1 << subcarriers.bit_length())
    numerology = jo.Numerology(subcarriers, fft_size, fft_size * 6 // 64, fft_size * 30e3)
    channel = jo.Channel(users, snr_db=snr_db, numerology=numerology)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (count, users)).astype("float32")
    csi = jax.device_put(channel.sample(jax.random.key(0), count).csi)
    return csi, channel.budget, jax.device_put(weights / weights.sum(1, keepdims=True))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds until the result is there, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls: dict[Any, Callable[[], Any]], rounds: int = 7) -> dict[Any, float]:
    """Median seconds of each call, taken in turns so that all see the same machine load."""

    def warm(call: Callable[[], Any]) -> float:
        timed(call)  # compiles, and outlasts the spinning threads of the call before
        return timed(call)[0]

    times = np.array([[warm(call) for call in calls.values()] for _ in range(rounds)])
    return dict(zip(calls, np.median(times, 0), strict=True))


def in_new_process(code: str) -> float:
    """The number that `code` prints."""
    return float(subprocess.check_output([sys.executable, "-c", code]))
