"""`jax-ofdma inspect`. Nothing here imports JAX."""

import argparse
import contextlib
import dataclasses
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._files.containers.entry import Entry
from .._files.containers.nested import flatten
from .._files.request import Question, Request
from .._files.source import is_table, open_source
from .._files.tables.fields import list_items, number
from .._files.tables.grid import read_grid
from .._files.tables.table import read_table
from .._support.host import naming
from .._support.text import format_table
from .inputs import request_from
from .suggest import suggestions

_MOST_LISTED = 60
_SLICE = 2**22


def _describe(values: np.ndarray) -> tuple[str, str]:
    """The kind of the numbers, and their range."""
    kind = {"b": "logical", "c": "complex", "f": "real"}.get(values.dtype.kind, "integer")
    flat, least, most, missing = values.ravel("K"), np.inf, -np.inf, 0
    for start in range(0, flat.size, _SLICE):
        part = flat[start : start + _SLICE]
        part = (abs(part) if kind == "complex" else part).astype(float)
        finite = part[np.isfinite(part)]
        least, most = finite.min(initial=least), finite.max(initial=most)
        missing += part.size - finite.size
    digits = next((n for n in range(4, 14) if f"{least:.{n}g}" != f"{most:.{n}g}"), None)
    span = f"{least:.{digits}g} to {most:.{digits}g}" if digits else f"{least:.4g}"
    words = ["magnitude " * (kind == "complex") + span] if least <= most else []
    return kind, ", ".join(words + [f"{missing:,} not finite"] * bool(missing))


def _array_row(entry: Entry) -> list[str]:
    row = [entry.name, str(entry.shape) if entry.shape or entry.load else ""]
    try:
        if entry.load:
            return [*row, *_describe(entry.read())]
        entry.fields(), entry.entries()  # a container is listed only if empty or unreadable
    except (ValueError, ImportError) as error:
        return [*row, entry.kind or "", str(error)]
    return [*row, str(entry.kind), ""]


def _column_row(name: str, fields: list[str]) -> list[str]:
    parsed = [[number(item) for item in list_items(field) or [field]] for field in fields]
    numbers = [row for row in parsed if None not in row]
    text = [field for field, row in zip(fields, parsed, strict=True) if None in row]
    if len(text) >= len(numbers):
        return [name, str((len(fields),)), "text", f"such as {text[0][:30]!r}"]
    length = statistics.mode(map(len, numbers))
    values = np.array([x for row in numbers for x in row])
    kind, span = _describe(values if values.imag.any() else values.real)
    span += f", {len(text):,} unreadable, such as {text[0][:30]!r}" if text else ""
    return [name, str((len(fields), length) if length > 1 else (len(fields),)), kind, span]


def _print_table(heading: str, rows: Sequence[list[str]], count: int) -> None:
    rows = [[heading, "shape", "kind", "range"], *rows]
    lines = format_table([row[:3] for row in rows]).split("\n")
    print(*(f"{line}  {row[3]}".rstrip() for line, row in zip(lines, rows, strict=True)), sep="\n")
    if count >= len(rows):
        print(f"... and {count - len(rows) + 1:,} more")


def _answer_questions(path: Path, request: Request) -> tuple[Request, list[str]]:
    """Give each `Question` about a table its likeliest answer, and list the options guessed."""
    guessed: list[str] = []
    while True:
        try:
            read_grid(path, request)
            return request, guessed
        except ValueError as error:
            likely = error.likely if isinstance(error, Question) else {}
            new = {name: x for name, x in likely.items() if getattr(request, name) is None}
            if not new:
                return request, guessed
            request = dataclasses.replace(request, **new)
            guessed += new


def _list_columns(path: Path, request: Request) -> None:
    table = read_table(path, request)
    shown = list(range(table.width))
    if table.width > _MOST_LISTED // 2:  # metadata stands at the sides
        shown = [*shown[: _MOST_LISTED // 2 - 5], *shown[-5:]]
    print(f"{path}: a table of {len(table.rows):,} x {table.width:,} fields\n")
    names = table.titles or [""] * table.width
    _print_table(
        "column", [_column_row(f"{i} {names[i]}", table.column(i)) for i in shown], table.width
    )


def run(arguments: argparse.Namespace) -> None:
    """List what the file holds, and suggest how to use it."""
    path, request, guessed = arguments.file, request_from(arguments), list[str]()
    with naming(path):
        if is_table(path, request):
            request, guessed = _answer_questions(path, request)
            with contextlib.suppress(ValueError):  # the same failure is reported just below
                _list_columns(path, request)
        with open_source(path, request) as source:
            arrays = flatten(source.arrays)
            if not source.grid:
                print(f"{path}: {source.format} format\n")
                # Large arrays come first if some must be left out.
                shown = list(arrays.values())
                if len(shown) > _MOST_LISTED:
                    shown.sort(key=lambda entry: -math.prod(entry.shape) if entry.load else 0)
                _print_table("name", [_array_row(x) for x in shown[:_MOST_LISTED]], len(shown))
            print(f"\n{suggestions(path, source, arrays, request, guessed)}")
