"""`jax-ofdma check`."""

import argparse
import json
from typing import Any

from .._check.cases import CASES
from .._check.runner import run_cases
from .._support.text import format_table, known_name
from .cache import Cache
from .compiler import compiling
from .device import warn_if_a_gpu_is_unused

_LEGEND = """\
A size is users × subcarriers or PRBs, and then antennas. Differences are relative, and each case
shows the one that comes nearest to its limit."""


def _row(name: str, case: dict[str, Any]) -> list[str]:
    numbers = ("NaN" if case[x] is None else f"{case[x]:.1e}" for x in ("difference", "allowed"))
    speed = f"{case['per_second']:,.0f} {case['unit']}"
    verdict = "agrees" if case["agrees"] else "DIFFERS"
    return [name, case["size"], f"{case['batch']:,}", speed, *numbers, verdict]


def _as_text(report: dict[str, Any]) -> str:
    driver = f" ({report['driver']})" * (report["platform"] != "cpu")
    lines = [
        f"Device:    {report['device']}{driver}, in float32",
        f"Reference: {report['reference']}",
        f"Versions:  {', '.join(' '.join(pair) for pair in report['versions'].items())}",
    ]
    header = ["", "size", "batch", "per second", "difference", "allowed", ""]
    table = format_table([header, *(_row(*item) for item in report["cases"].items())])
    return "\n\n".join(["\n".join(lines), table, _LEGEND])


def run(arguments: argparse.Namespace, _: None, cache: Cache | None) -> None:
    """Print the comparison. A mismatch fails the command."""
    names = [known_name("each of --only", name, CASES) for name in arguments.only or ()]
    warn_if_a_gpu_is_unused()
    with compiling(cache):
        report = run_cases(names)
    print(json.dumps(report, indent=1) if arguments.json else _as_text(report))
    faults = [
        f"{name} ({case['figure']}, {case['measure']})"
        for name, case in report["cases"].items()
        if not case["agrees"]
    ]
    if faults:
        raise RuntimeError(f"this device disagrees with {report['reference']}: {', '.join(faults)}")
