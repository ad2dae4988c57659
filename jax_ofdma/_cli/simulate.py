"""`jax-ofdma simulate`."""

import argparse
import contextlib
import dataclasses
import os
import signal
import sys
from collections.abc import Iterator

import jax

from .._files.plots.study import plot_study
from .._files.study import EMPTY_SCENARIO, as_scenario, is_empty, save_study, study_json
from .._simulation.engine import simulate
from .._simulation.scenario import table_two
from .._support.host import naming
from .._support.text import known_name
from .cache import Cache
from .compiler import compiling
from .device import warn_if_a_gpu_is_unused
from .inputs import ScenarioFile

_ABOUT_TABLE_TWO = """\
This is the paper's comparison, in which holding the BER costs goodput.
For the most goodput, run: jax-ofdma simulate --example goodput"""


def _join_cluster(arguments: argparse.Namespace) -> None:
    devices = None if arguments.local_device is None else [arguments.local_device]
    if arguments.coordinator is not None:
        # Listen on the named address alone, and probe for no cluster.
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.processes,
            arguments.process_id,
            local_device_ids=devices,
            coordinator_bind_address=arguments.coordinator,
            cluster_detection_method="deactivate",
        )
    elif arguments.distributed:
        jax.distributed.initialize(local_device_ids=devices)


@contextlib.contextmanager
def _running() -> Iterator[None]:
    """Treat a scheduler's SIGTERM as Ctrl-C, and keep Gloo's chatter out of standard output."""
    previous, output = signal.signal(signal.SIGTERM, signal.default_int_handler), os.dup(1)
    sys.stdout.flush()
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def run(arguments: argparse.Namespace, file: ScenarioFile | None, cache: Cache | None) -> None:
    """Run the study; the first process reports it."""
    with naming(file.path) if file else contextlib.nullcontext():
        scenario = as_scenario(file.data) if file else table_two()
    if file and is_empty(file.data):
        print(f"jax-ofdma: warning: {file.path}: {EMPTY_SCENARIO}", file=sys.stderr)
    flags = {name: getattr(arguments, name) for name in ("draws", "seed", "precision")}
    if given := {name: x for name, x in flags.items() if x is not None}:
        scenario = dataclasses.replace(scenario, **given)
    gains_of = arguments.gains_of
    if gains_of is not None:
        gains_of = known_name("--gains-of", gains_of, scenario.schemes)
    _join_cluster(arguments)
    warn_if_a_gpu_is_unused()
    with _running(), compiling(cache):
        study = simulate(
            scenario,
            chunk=arguments.chunk,
            checkpoint=arguments.checkpoint,
            checkpoint_seconds=arguments.checkpoint_seconds,
        )
    if gains_of is not None:
        study = study.with_gains_of(gains_of)
    if jax.process_index() == 0:
        if arguments.out:
            save_study(arguments.out, study)
        if arguments.plot:
            plot_study(arguments.plot, study)
        print(study_json(study) if arguments.json else study)
        if arguments.details:
            print(f"\n{study.details()}")
        if not (file or arguments.json):
            print(_ABOUT_TABLE_TWO)
