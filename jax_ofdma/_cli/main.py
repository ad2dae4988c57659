"""Parse the command line, and turn failures into one line. Nothing here imports JAX."""

import argparse
import atexit
import gc
import importlib
import io
import itertools
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import flags
from .cache import user_cache


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag could break an abbreviation

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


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
            flags.add_allocate,
        ),
        ("replay", "forecast, allocate and score a recorded channel", flags.add_replay),
        ("inspect", "list what a channel file holds, and suggest a command", flags.add_inspect),
        ("simulate", "compare allocators in a Monte Carlo study", flags.add_simulate),
        ("check", "compare this device's results with the CPU's, and time it", flags.add_check),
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


def _run(arguments: argparse.Namespace) -> None:
    """A command's module may import JAX, so its flags are checked and its file is read first."""
    if arguments.command == "inspect":
        importlib.import_module(".inspect", __package__).run(arguments)
        return
    cache = user_cache(not arguments.no_cache)
    reader = importlib.import_module(".inputs", __package__)
    inputs = [getattr(reader, f"for_{arguments.command}")(arguments)]
    command = importlib.import_module(f".{arguments.command}", __package__)
    command.run(arguments, inputs.pop(), cache)  # popped, so that the command can free it


def _explain(error: Exception, command: str) -> str:
    """The error's message, or what to do if JAX has run out of memory."""
    if not re.search("RESOURCE_EXHAUSTED|Out of memory allocating", str(error)):
        return str(error)
    chunk = ", or give a smaller --chunk" if command == "simulate" else ""
    return (
        "the device is out of memory: set JAX_OFDMA_WORKING_MEMORY to a smaller size, such as "
        f"512MiB (the default is 2GiB){chunk}"
    )


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    arguments = _parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    if words is None:  # the process is ours
        # Importing and tracing make many objects and little garbage, and at exit none matters.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        _check_distinct_files(arguments)
        _run(arguments)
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
        code, message = 1, _explain(error, arguments.command)
    print(f"jax-ofdma: error: {' '.join(message.split())}", file=sys.stderr)
    return code
