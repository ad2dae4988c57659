"""Parse the command line, and turn failures into one line. Nothing here imports JAX."""

import argparse
import importlib
import io
import itertools
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from . import EXAMPLES, units


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag could break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_allocate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help=".npz, .npy, .mat, or a CSV table of users by subcarriers",
    )
    add(
        "--budget",
        type=units.power,
        required=True,
        metavar="POWER",
        help="total power: 1, 200mW, 1W, 30dBm",
    )
    add("--weights", type=units.numbers, metavar="W,W,...", help="one per user (default: 1/M)")
    add("--out", type=Path, metavar="FILE", help="write the result as .npz, .mat or .csv")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("allocation.png"),
        metavar="FILE",
        help="draw owners and power (default: allocation.png)",
    )

    add = parser.add_argument_group("rates").add_argument
    add(
        "--rates",
        choices=["continuous", "discrete"],
        default="continuous",
        help="default: continuous",
    )
    add(
        "--method",
        choices=["fast", "paper", "exact"],
        default="fast",
        help="default: fast; exact is discrete only",
    )
    add(
        "--objective",
        choices=["expected", "nominal", "goodput"],
        help="discrete: the paper's average rate (default), the bits sent, or those that arrive",
    )
    add("--packet-bits", type=units.count, metavar="N", help="goodput: per packet (default: 100)")
    add(
        "--qam",
        type=units.indices,
        metavar="N,N,...",
        help="discrete: QAM orders (default: 4,16,64)",
    )
    add("--ber", type=float, help="discrete: average BER target (default: 1e-3)")
    add("--float64", action="store_true", help="compute in double precision")

    add = parser.add_argument_group(
        "reading FILE",
        "Not needed if it holds h_hat, error_variance and noise_power, or cnr and error.",
    ).add_argument
    add("--variable", metavar="NAME", help="the array that holds the channel")
    add("--axes", metavar="ROLES", help="its axes in order, such as users,subcarriers,batch")
    add(
        "--values",
        choices=["gain", "linear", "db"],
        type=str.lower,
        help="complex gains, linear CNRs, or CNRs in dB",
    )
    add(
        "--noise-power",
        type=units.power_or_name,
        metavar="POWER",
        help="per subcarrier, for gains; or an array's name",
    )
    add(
        "--error-variance",
        type=units.number_or_name,
        metavar="X",
        help="of the gains, or over the noise power for CNRs; 0 if perfect; or an array's name",
    )
    add("--mask", metavar="NAME", help="an array that is true where a cell may be used")
    add("--skip-users", type=units.indices, default=[], metavar="LIST", help="absent users, from 0")
    add(
        "--skip-subcarriers",
        type=units.indices,
        default=[],
        metavar="LIST",
        help="DC and guard tones, such as 0-2,26",
    )
    add(
        "--header",
        type=units.yes_or_no,
        metavar="yes|no",
        help="CSV: is a first row of numbers a header?",
    )
    add(
        "--labels",
        type=units.yes_or_no,
        metavar="yes|no",
        help="CSV: does the first column name the users?",
    )


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="?",
        metavar="SCENARIO.toml",
        help="default: the paper's Table II at 5, 10 and 15 dB",
    )
    add(
        "--example",
        choices=sorted(path.stem for path in EXAMPLES.glob("*.toml")),
        type=str.lower,
        help="run a scenario that ships with the package",
    )
    add("--draws", type=units.count, metavar="N", help="per point of the sweep")
    add("--seed", type=int, metavar="N", help="of the random draws")
    add(
        "--precision",
        type=float,
        metavar="X",
        help="stop once rates are known to this fraction, or at --draws",
    )
    add("--chunk", type=units.count, metavar="N", help="draws held in memory at once")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--out", type=Path, metavar="FILE", help="write the results as .json or .csv")
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("study.png"),
        metavar="FILE",
        help="draw the results (default: study.png)",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    add(
        "--checkpoint-seconds",
        type=float,
        default=30.0,
        metavar="S",
        help="between saves (default: 30)",
    )

    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed", action="store_true", help="join the other tasks of a Slurm or Open MPI job"
    )
    add("--coordinator", metavar="HOST:PORT", help="without such a job: where process 0 listens")
    add("--processes", type=int, metavar="N", help="with --coordinator: how many there are")
    add("--process-id", type=int, metavar="I", help="with --coordinator: this one, from 0")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jax-ofdma", description="OFDMA allocation with imperfect channel knowledge."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_flags in (
        (
            "allocate",
            "allocate subcarriers, power and rates for the channels in a file",
            _add_allocate,
        ),
        ("simulate", "compare allocators in a Monte Carlo study", _add_simulate),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary))
    joined: list[str] = []
    for word in words:  # argparse would take -90dBm for a flag
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser.parse_args(joined)


def _check_distinct_files(arguments: argparse.Namespace) -> None:
    roles = {"file": "the input", "checkpoint": "--checkpoint", "out": "--out", "plot": "--plot"}
    paths = [
        (role, path) for name, role in roles.items() if (path := getattr(arguments, name, None))
    ]
    for (first, one), (second, other) in itertools.combinations(paths, 2):
        if one.resolve() == other.resolve() or (
            one.exists() and other.exists() and one.samefile(other)
        ):
            raise ValueError(f"{second} would overwrite {first}, {one}: choose another name")


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        _check_distinct_files(arguments)
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
        sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        hint = "; run the same command to resume" if getattr(arguments, "checkpoint", None) else ""
        code, message = 130, f"interrupted{hint}"
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        code, message = 1, f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        code, message = 1, "out of memory: use a smaller file or --chunk"
    except (ValueError, ImportError, RuntimeError) as error:
        code, message = 1, str(error)
    print(f"jax-ofdma: error: {' '.join(message.split())}", file=sys.stderr)
    return code
