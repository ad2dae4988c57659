"""`jax-ofdma simulate`."""

import argparse
import contextlib
import dataclasses
import os
import signal
import sys
from collections.abc import Iterator

import jax

from .._files.plots import check_plot, plot_study
from .._files.study import STUDY_SUFFIXES, read_scenario, save_study, study_json
from .._simulation.engine import simulate
from .._simulation.scenario import table_two
from .._support.host import check_destination
from . import EXAMPLES

_ABOUT_TABLE_TWO = """\
The "discrete" schemes hold the BER target, at a cost in goodput, and "mfi" does not.
For the most goodput, run: jax-ofdma simulate --example goodput"""


def _join_cluster(arguments: argparse.Namespace) -> None:
    manual = (arguments.coordinator, arguments.processes, arguments.process_id)
    if manual == (None, None, None):
        if arguments.distributed:
            jax.distributed.initialize()
        return
    if None in manual:
        raise ValueError("--coordinator, --processes and --process-id go together")
    if not 0 <= arguments.process_id < arguments.processes:
        raise ValueError("--process-id counts from 0, and must be under --processes")
    # Listen on the named address alone, and probe for no cluster.
    jax.distributed.initialize(
        *manual,
        coordinator_bind_address=arguments.coordinator,
        cluster_detection_method="deactivate",
    )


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


def run(arguments: argparse.Namespace) -> None:
    """Run the study; the first process reports it."""
    if arguments.file and arguments.example:
        raise ValueError("give a scenario file or --example, not both")
    path = EXAMPLES / f"{arguments.example}.toml" if arguments.example else arguments.file
    scenario = read_scenario(path) if path else table_two()
    flags = {name: getattr(arguments, name) for name in ("draws", "seed", "precision")}
    scenario = dataclasses.replace(
        scenario, **{name: x for name, x in flags.items() if x is not None}
    )
    if arguments.out:
        check_destination(arguments.out, STUDY_SUFFIXES)
    if arguments.plot:
        check_plot(arguments.plot)
    _join_cluster(arguments)
    with _running():
        study = simulate(
            scenario,
            chunk=arguments.chunk,
            checkpoint=arguments.checkpoint,
            checkpoint_seconds=arguments.checkpoint_seconds,
        )
    if jax.process_index() == 0:
        if arguments.out:
            save_study(arguments.out, study)
        if arguments.plot:
            plot_study(arguments.plot, study)
        print(study_json(study) if arguments.json else study)
        if not (path or arguments.json):
            print(_ABOUT_TABLE_TWO)
