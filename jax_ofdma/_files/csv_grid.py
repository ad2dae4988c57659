"""A CSV table of users by subcarriers, as people and spreadsheets save one."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.text import read_text

_MAX_BYTES = 64 * 2**20
_INVISIBLE = str.maketrans({"\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": None, "\ufeff": None})
_LABEL_TITLES = re.compile(r"|(user|ue|name|id|index|antenna|unnamed)s?(\b|_).*", re.IGNORECASE)
_TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Grid(NamedTuple):
    """The numbers `[M, K]`, the rows' labels if they have any, and what was taken as no data."""

    values: np.ndarray
    labels: list[str] | None
    skipped: list[str]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.translate(_INVISIBLE).replace(",", "."))
    if "_" in text or text.lower() in ("i", "j"):  # Python would take these
        return None
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def _split(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = (_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]


def _rows(text: str) -> tuple[list[_Row], str]:
    """Split at the first delimiter that gives the last row several cells."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    failure = None
    for delimiter in declared[1] if declared else ";\t|, ":
        try:
            rows = _split(text, delimiter)
        except csv.Error as error:
            failure = error
            continue
        if not rows:
            raise ValueError("the file holds no table")
        if sum(len(row.cells) > 1 for row in rows) * 2 >= len(rows) and any(
            _number(cell) is not None for row in rows for cell in row.cells[1:]
        ):
            return rows, delimiter
    if failure:
        raise ValueError(f"the quoting is broken: {failure}")
    return _split(text, ";"), ";"


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells look like indices or a frequency axis rather than measurements."""
    numbers = [_number(cell) for cell in cells]
    if len(cells) < 2 or None in numbers:
        return False
    steps = np.diff(np.array(numbers))
    indices = all(cell.lstrip("-").isdigit() for cell in cells) and steps[0] == 1
    return bool(
        np.allclose(steps, steps[0]) and (indices or (len(cells) > 3 and steps[0].real > 0))
    )


def _is_text(cells: list[str]) -> bool:
    return all(_number(cell) is None for cell in cells)


def _check_decimal_marks(rows: list[_Row], delimiter: str) -> None:
    marked = {
        mark: [(row.line, cell) for row in rows for cell in row.cells if mark in cell]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        line, cell = marked[","][0]
        raise ValueError(
            f"line {line}: {cell!r} has a comma and other values a point: use one decimal mark, and no thousands separator"
        )
    # Only the mark that a spreadsheet with this delimiter would use for thousands is in doubt.
    doubtful = marked["." if delimiter == ";" else ","]
    if doubtful and all(_LIKE_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise ValueError(
            f"line {line}: {cell!r} may have a decimal mark or a thousands separator: save it with commas between values and a decimal point"
        )


def read_grid(path: Path, header: bool | None = None, labels: bool | None = None) -> Grid:
    """Read the table. `header` and `labels` settle a first row or column that could be data."""
    rows, delimiter = _rows(read_text(path, _MAX_BYTES))
    while rows[-1].cells[1:] and not any(row.cells[-1] for row in rows):  # trailing delimiters
        width = max(len(row.cells) for row in rows)
        rows = [_Row(row.line, row.cells[: width - 1]) for row in rows]
    skipped, titles = [], None
    while rows and _is_text(rows[0].cells):
        titles = rows.pop(0)
        skipped.append(f"line {titles.line}")
    if not rows:
        raise ValueError("the file holds no numbers")
    width = len(rows[-1].cells)
    titles = titles if titles and len(titles.cells) == width and titles.cells[-1] else None

    first = rows[0]
    if titles is None and header is None and len(rows) > 1:
        header = not first.cells[0] or (
            _is_text(first.cells[:1])
            and _counts_up(first.cells[1:])
            and bool(_LABEL_TITLES.fullmatch(first.cells[0]))
            and not re.search(r"\d", first.cells[0])
        )
        if not header and (_counts_up(first.cells) or (width > 2 and _counts_up(first.cells[1:]))):
            raise ValueError(
                f"line {first.line} counts upwards, like subcarrier numbers: say if it is a header with --header yes or no"
            )
    if titles is None and header:
        titles = rows.pop(0)
        skipped.append(f"line {titles.line}")
    if not rows:
        raise ValueError("the file holds a header and no data")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[0].line} has {len(rows[0].cells)}"
            )

    column = [row.cells[0] for row in rows]
    if labels is None:
        labels = width > 1 and (
            _is_text(column) or bool(titles and _LABEL_TITLES.fullmatch(titles.cells[0]))
        )
        if not labels and _counts_up(column):
            raise ValueError(
                "the first column counts upwards, like user numbers: say if it holds labels with --labels yes or no"
            )
    if labels:
        for row in rows:
            if row.cells[0].lower().rstrip(":") in _TOTALS:
                raise ValueError(
                    f"line {row.line} is a {row.cells[0]!r} row, not a user: remove it"
                )
        rows = [_Row(row.line, row.cells[1:]) for row in rows]

    numbers = [[_number(cell) for cell in row.cells] for row in rows]
    for row, parsed in zip(rows, numbers, strict=True):
        if None in parsed:
            index = parsed.index(None)
            raise ValueError(
                f"line {row.line}, column {index + 1 + labels}: {row.cells[index]!r} is not a number; write plain numbers, and NaN where one is missing"
            )
    _check_decimal_marks(rows, delimiter)
    values = np.array(numbers)
    is_complex = any(
        re.search(r"[ij]\)?$", cell, re.IGNORECASE) for row in rows for cell in row.cells
    )
    return Grid(values if is_complex else values.real, column if labels else None, skipped)
