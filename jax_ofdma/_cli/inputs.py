"""Check a command's flags and read its file. Nothing here imports JAX, so mistakes show at once."""

import argparse
import dataclasses
import math
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from .._files.measurement import Measurement, read_measurement
from .._files.recording import Recording, load_recording
from .._files.request import Request
from .._files.suffixes import ALLOCATION_SUFFIXES, PLOT_SUFFIXES, STUDY_SUFFIXES
from .._files.toml import read_toml
from .._support.host import check_destination, optional_import
from . import EXAMPLES

LEAST_PILOTS = 64  # a replay cannot learn a forecast from fewer


class ScenarioFile(NamedTuple):
    """A scenario that is parsed, but whose keys and values are not checked yet."""

    path: Path
    data: dict[str, Any]


def request_from(arguments: argparse.Namespace) -> Request:
    """The flags that say how to read the file."""
    names = {field.name for field in dataclasses.fields(Request)}
    return Request(**{name: value for name, value in vars(arguments).items() if name in names})


def _check_least(arguments: argparse.Namespace, **least: int) -> None:
    for name, limit in least.items():
        given = getattr(arguments, name)
        for value in given if isinstance(given, list) else [given]:
            if value is not None and not limit <= value < math.inf:
                flag = name.replace("_", "-")
                raise ValueError(f"--{flag} must be at least {limit} and finite, not {value}")


def _check_plot(arguments: argparse.Namespace) -> None:
    if arguments.plot:
        check_destination(arguments.plot, PLOT_SUFFIXES)
        optional_import("matplotlib", "a plot")


def _check_shared_flags(arguments: argparse.Namespace) -> None:
    _check_least(arguments, weights=0, packet_bits=1)
    if arguments.ber is not None and arguments.objective == "goodput":
        raise ValueError("--objective goodput holds no BER target: leave out --ber")
    _check_plot(arguments)


def _check_weights(arguments: argparse.Namespace, users: int) -> None:
    if arguments.weights is not None and len(arguments.weights) != users:
        raise ValueError(f"--weights must give {users} numbers, one per user")


def _check_lengths(arguments: argparse.Namespace, users: int, subcarriers: int) -> None:
    sizes = dict.fromkeys(("min_rates", "ratios", "budgets"), (users, "user"))
    for name, (size, unit) in (sizes | {"max_power": (subcarriers, "subcarrier")}).items():
        if len(getattr(arguments, name) or [0]) not in (1, size):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} must give one number, or {size}: one per {unit}")


def _warn(arguments: argparse.Namespace, warnings: list[str]) -> None:
    for warning in warnings:
        print(f"jax-ofdma: warning: {arguments.file}: {warning}", file=sys.stderr)


def for_allocate(arguments: argparse.Namespace) -> Measurement:
    """The channel of `jax-ofdma allocate`."""
    if arguments.packet_bits is not None and arguments.objective != "goodput":
        raise ValueError("--packet-bits needs --objective goodput")
    if arguments.rates == "continuous":
        for flag in ("objective", "qam", "ber"):
            if getattr(arguments, flag) is not None:
                raise ValueError(f"--{flag} needs --rates discrete")
        if arguments.method == "exact":
            raise ValueError("--method exact needs --rates discrete")
    _check_shared_flags(arguments)
    _check_least(arguments, min_rates=0, ratios=0)
    if arguments.out:
        check_destination(arguments.out, ALLOCATION_SUFFIXES)
    measurement = read_measurement(arguments.file, request_from(arguments))
    _warn(arguments, measurement.warnings)
    _check_weights(arguments, measurement.data.shape[-2])
    _check_lengths(arguments, *measurement.data.shape[-2:])
    return measurement


def for_replay(arguments: argparse.Namespace) -> Recording:
    """The recording of `jax-ofdma replay`."""
    _check_shared_flags(arguments)
    _check_least(arguments, horizon=0, pilot_period=1, warm_up=0, seed=0)
    if arguments.budget == 0:
        raise ValueError("--budget must be above 0")
    if arguments.snr_db is not None and not -100 <= arguments.snr_db <= 100:
        raise ValueError(f"--snr-db must be from -100 to 100, not {arguments.snr_db}")
    if arguments.values not in (None, "gain") and (arguments.add_noise or arguments.align):
        raise ValueError(f"--add-noise and --align need complex gains, not {arguments.values}")
    recording, warnings = load_recording(arguments.file, request_from(arguments))
    _warn(arguments, warnings)
    _check_weights(arguments, recording.pilots.shape[1])
    if not (arguments.horizon or arguments.add_noise or recording.h is not None):
        raise ValueError(
            "--horizon 0 would score each pilot on itself: the file has no true channel"
        )
    return recording


def _check_cluster(arguments: argparse.Namespace) -> None:
    manual = (arguments.coordinator, arguments.processes, arguments.process_id)
    if manual != (None, None, None):
        if None in manual:
            raise ValueError("--coordinator, --processes and --process-id go together")
        if not 0 <= arguments.process_id < arguments.processes:
            raise ValueError("--process-id counts from 0, and must be under --processes")
        if not re.fullmatch(r".+:\d{1,5}", arguments.coordinator):
            raise ValueError(f"--coordinator must be HOST:PORT, not {arguments.coordinator!r}")
    elif arguments.local_device is not None and not arguments.distributed:
        raise ValueError("--local-device needs --coordinator or --distributed")
    _check_least(arguments, local_device=0)


def for_simulate(arguments: argparse.Namespace) -> ScenarioFile | None:
    """The scenario of `jax-ofdma simulate`; None is Table II."""
    if arguments.file and arguments.example:
        raise ValueError("give a scenario file or --example, not both")
    _check_least(arguments, draws=1, seed=0, chunk=1, checkpoint_seconds=0)
    if arguments.precision is not None and not 0 < arguments.precision < math.inf:
        raise ValueError(f"--precision must be above 0 and finite, not {arguments.precision}")
    _check_cluster(arguments)
    _check_plot(arguments)
    if arguments.out:
        check_destination(arguments.out, STUDY_SUFFIXES)
    if arguments.checkpoint:
        check_destination(arguments.checkpoint)
    path = EXAMPLES / f"{arguments.example}.toml" if arguments.example else arguments.file
    return ScenarioFile(path, read_toml(path)) if path else None


def for_check(arguments: argparse.Namespace) -> None:
    """`jax-ofdma check` reads no file."""
