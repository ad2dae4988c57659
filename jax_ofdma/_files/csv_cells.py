"""Split a text table into cells, and read the numbers in them."""

import csv
import io
import re
from typing import NamedTuple

import numpy as np

_INVISIBLE = str.maketrans({"\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": None, "\ufeff": None})
_IMAGINARY = re.compile(r"[ijIJ]\)?$")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf)"
_PAIR = re.compile(rf"\( *([+-]?{_REAL}) *, *(?:\+|(-))?({_REAL}) *\)", re.IGNORECASE)
_LIST = re.compile(r"\[([^][\n]*)\]")


class Row(NamedTuple):
    """The cells of a line, which counts from 1."""

    line: int
    cells: list[str]


def number(cell: str) -> complex | None:
    """The cell's value, or None if it is text."""
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.translate(_INVISIBLE).replace(",", "."))
    if "_" in text or text.lower() in ("i", "j"):  # Python would take these
        return None
    if text.startswith("(") and not _IMAGINARY.search(text):  # a spreadsheet's negative number
        return None
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def list_items(cell: str) -> list[str] | None:
    """The numbers in a cell such as "[3 -1 4 0]", as ESP32 tools write a packet."""
    found = _LIST.fullmatch(cell)
    items = found[1].replace(",", " ").split() if found else []
    return items if len(items) > 1 and number(items[0]) is not None else None


def has_pairs(text: str) -> bool:
    """Whether complex numbers are written as (re,im), as C++ and Fortran do."""
    return bool(_PAIR.search(text.translate(_INVISIBLE)))


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells)]


def split_rows(text: str) -> tuple[list[Row], str]:
    """Split at the first delimiter that gives most rows several cells, with numbers among them."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    text = re.sub(r"(?<=[\d.]) +([+-]) *(?=[\d.]+([eE][+-]?\d+)?[ij]\b)", r"\1", text)  # 1 + 2i
    if has_pairs(text):
        text = _PAIR.sub(lambda x: f"({x[1]}{x[2] or '+'}{x[3]}j)", text.translate(_INVISIBLE))
    failure = None
    for delimiter in declared[1] if declared else ";\t|, ":
        try:
            rows = _split(text, delimiter)
        except csv.Error as error:
            failure = error
            continue
        if not rows:
            raise ValueError("the file holds no table")
        if sum(len(row.cells) > 1 for row in rows) * 2 >= len(rows) and not all(
            all_text(row.cells[1:]) for row in rows
        ):
            return rows, delimiter
    if failure:
        raise ValueError(f"the quoting is broken: {failure}")
    return _split(text, ";"), ";"


def counts_up(cells: list[str]) -> bool:
    """Whether the cells look like indices or a frequency axis rather than measurements."""
    numbers = [number(cell) for cell in cells]
    if len(cells) < 2 or None in numbers or not np.isfinite(np.array(numbers)).all():
        return False
    steps = np.diff(np.array(numbers))
    is_whole, is_long = all(cell.lstrip("-").isdigit() for cell in cells), len(cells) > 3
    usual = np.isclose(steps, 1 if is_whole and not is_long else np.median(steps.real), rtol=1e-2)
    # An axis may jump once, over the DC tone.
    return bool((steps.real > 0).all() and (is_whole or is_long) and (~usual).sum() <= is_long)


def all_text(cells: list[str]) -> bool:
    """Whether no cell holds a number or a list of them."""
    return all(number(cell) is None and not list_items(cell) for cell in cells)


def check_decimal_marks(rows: list[Row], delimiter: str) -> None:
    """Raise if a point or a comma could separate thousands."""
    marked = {
        mark: [(row.line, cell) for row in rows for cell in row.cells if mark in cell]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        line, cell = marked[","][0]
        raise ValueError(
            f"line {line}: {cell!r} has a comma and other values a point: use one decimal mark, "
            "and no thousands separator"
        )
    # Only the mark that a spreadsheet with this delimiter would use for thousands is in doubt.
    doubtful = marked["." if delimiter == ";" else ","]
    if doubtful and all(_LIKE_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise ValueError(
            f"line {line}: {cell!r} may have a decimal mark or a thousands separator: "
            "save it with commas between values and a decimal point"
        )


def parse(rows: list[Row], columns: list[int]) -> np.ndarray:
    """The rows' numbers. `columns` says where in the file, from 0, each cell stood."""
    numbers = [[number(cell) for cell in row.cells] for row in rows]
    for row, parsed in zip(rows, numbers, strict=True):
        if None in parsed:
            index = parsed.index(None)
            hint = ", or --header yes if this line is one" if row is rows[0] else ""
            raise ValueError(
                f"line {row.line}, column {columns[index] + 1}: {row.cells[index][:40]!r} is not a "
                "number; write plain numbers, and NaN where one is missing, or give the "
                f"channel's --columns{hint}"
            )
    is_complex = any(_IMAGINARY.search(cell) for row in rows for cell in row.cells)
    return np.array(numbers) if is_complex else np.array(numbers).real
