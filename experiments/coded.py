"""A coded cell against OLLA at its best: `python -m experiments.coded [--recording FILE]`."""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_ofdma as jo
from evaluation.report import print_table, ratio_of_means

USERS, WARM_UP, SLOTS = 8, 400, 780
FEEDBACK_SLOTS = 4
ROWS = [((3, 3), 10), ((30, 30), 1), ((30, 30), 10), ((120, 120), 10), ((3, 120), 10)]
TARGETS, STEPS_DB = (0.03, 0.1, 0.2, 0.3), (0.03, 0.1, 0.3, 1.0)


def _model(speeds_kmh: Array, key: Array, period: int) -> jo.Channel:
    snr_key, speed_key = jax.random.split(key)
    return jo.Channel(
        snr_db=jax.random.uniform(snr_key, (USERS,), maxval=25),
        speed_kmh=jax.random.uniform(speed_key, (USERS,), float, *speeds_kmh),
        profile=jo.tdl("C", delay_spread_ns=300),
        numerology=jo.Numerology.nr(bandwidth_mhz=20, spacing_khz=30),
        pilots=jo.Pilots(spacing=14, feedback_delay=14 * FEEDBACK_SLOTS, period=period),
    )


@functools.partial(jax.jit, static_argnums=0)
def _run(period: int | None, source: Any, keys: Array, olla: jo.OLLA | None) -> jo.CodedReport:
    """Reports `[settings of OLLA, drops]`; `source` holds the model's speeds, or traces."""

    def one(olla: jo.OLLA | None, source: Any, key: Array) -> jo.CodedReport:
        channel = source if period is None else _model(source, jax.random.fold_in(key, 1), period)
        prbs = source.true_cnr.shape[-1] if period is None else channel.subcarriers
        cell = jo.CodedScheduler(channel, float(prbs), jo.CodedLink(prbs), olla=olla)
        return cell.run(key, jo.proportional_fair, SLOTS, warm_up=WARM_UP)

    drops = jax.vmap(one, (None, 0 if period is None else None, 0))
    return (
        drops(None, source, keys)
        if olla is None
        else jax.vmap(drops, (0, None, None))(olla, source, keys)
    )


def _geometric_mean(report: jo.CodedReport) -> np.ndarray:
    return np.exp(np.log(report.throughput).mean(-1))


def _compare(name: str, run: Callable[[jo.OLLA | None], jo.CodedReport]) -> list[str]:
    ours = run(None)
    row = [name, f"{ours.throughput.sum(1).mean() * 2e-3:.1f}", f"{ours.bler.mean():.3f}"]
    for knowledge in (["pilot"], ["estimate", "mean"]):
        settings = list(itertools.product(knowledge, TARGETS, STEPS_DB))
        grid = np.float32(list(itertools.product(TARGETS, STEPS_DB))).T
        results = np.concatenate(
            [_geometric_mean(run(jo.OLLA(*grid, knows))) for knows in knowledge]
        )
        best = results.mean(1).argmax()
        ratio, width = ratio_of_means(_geometric_mean(ours), results[best])
        row += [
            f"{ratio - 1:+.1%} ± {width:.1%}",
            "{}, {:g}, {:g} dB".format(*settings[best]),
        ]
    print(*row, sep="; ", file=sys.stderr)
    return row


def _traces(path: str, period: int, keys: Array) -> jo.Trace:
    """The recording's gains are taken as true. Each drop has its own SNRs and pilot noise."""
    h = jo.read_recording(path, axes="time,users,subcarriers").pilots
    h = h / np.sqrt(np.mean(abs(h) ** 2, (0, 2), keepdims=True))
    has_pilot = (
        np.arange(len(h))[:, None] - np.arange(h.shape[1]) * period // h.shape[1]
    ) % period == 0

    def one(key: Array) -> jo.Trace:
        snr_key, noise_key = jax.random.split(key)
        noise = 10 ** (-jax.random.uniform(snr_key, (h.shape[1], 1), maxval=25) / 10)
        pilots = h + jnp.sqrt(noise) * jax.random.normal(noise_key, h.shape, jnp.complex64)
        return jo.trace_from_pilots(
            jnp.where(has_pilot[..., None], pilots, jnp.nan), h, noise, FEEDBACK_SLOTS
        )

    return jax.lax.map(one, keys)


def run(drops: int, recording: str | None) -> None:
    """Print our gain in geometric mean goodput, and the setting with which OLLA did best."""
    warnings.filterwarnings("ignore", "the delay profile outlasts")  # by one tap, at -23 dB
    keys, rows = jax.random.split(jax.random.key(0), drops), []
    for (slowest, fastest), period in ROWS:
        name = f"{slowest}{f' to {fastest}' * (fastest > slowest)} km/h, period {period}"
        rows.append(
            _compare(name, functools.partial(_run, period, np.float32([slowest, fastest]), keys))
        )
    for period in (1, 4) if recording else ():
        few = keys[: max(drops // 2, 2)]
        traces = _traces(str(recording), period, few)
        rows.append(
            _compare(f"recording, period {period}", functools.partial(_run, None, traces, few))
        )
    header = [
        "",
        "Mbit/s",
        "BLER",
        "over OLLA, last pilot",
        "its best",
        "over OLLA, same forecast",
        "its best",
    ]
    print_table(f"{drops} drops", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=8)
    parser.add_argument("--recording", help="true gains [1200 or more slots, users, PRBs]")
    arguments = parser.parse_args()
    run(arguments.drops, arguments.recording)
