"""Split a text table into fields, and read the numbers in them."""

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
    """The fields of one line, and its number counted from 1."""

    line: int
    fields: list[str]


def number(field: str) -> complex | None:
    """The field's value, or None if it is text."""
    text = re.sub(r"\s*([+-])\s*", r"\1", field.translate(_INVISIBLE).replace(",", "."))
    if "_" in text or text.lower() in ("i", "j"):  # Python would take these
        return None
    if text.startswith("(") and not _IMAGINARY.search(text):  # a spreadsheet's negative number
        return None
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def list_items(field: str) -> list[str] | None:
    """The numbers in a field such as "[3 -1 4 0]", as ESP32 tools write a packet."""
    found = _LIST.fullmatch(field)
    items = found[1].replace(",", " ").split() if found else []
    return items if len(items) > 1 and number(items[0]) is not None else None


def has_pairs(text: str) -> bool:
    """Whether complex numbers are written as (re,im), as C++ and Fortran do."""
    return bool(_PAIR.search(text.translate(_INVISIBLE)))


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = (Row(reader.line_num, [field.strip() for field in fields]) for fields in reader)
    return [row for row in rows if any(row.fields)]


def _split_each_line(text: str, delimiter: str) -> list[Row]:
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        try:
            rows += [Row(line, row.fields) for row in _split(content, delimiter)]
        except csv.Error:
            rows.append(Row(line, [content]))
    return rows


def split_rows(text: str, by_line: bool = False) -> tuple[list[Row], str]:
    """Split at the first delimiter that gives most rows several fields, with numbers among them.

    With `by_line`, a line whose quoting is broken becomes one field.
    """
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    text = re.sub(r"(?<=[\d.]) +([+-]) *(?=[\d.]+([eE][+-]?\d+)?[ij]\b)", r"\1", text)  # 1 + 2i
    if has_pairs(text):
        text = _PAIR.sub(lambda x: f"({x[1]}{x[2] or '+'}{x[3]}j)", text.translate(_INVISIBLE))
    split, failure = _split_each_line if by_line else _split, None
    for delimiter in declared[1] if declared else ";\t|, ":
        try:
            rows = split(text, delimiter)
        except csv.Error as error:
            failure = error
            continue
        if not rows:
            raise ValueError("the file holds no table")
        if sum(len(row.fields) > 1 for row in rows) * 2 >= len(rows) and not all(
            all_text(row.fields[1:]) for row in rows
        ):
            return rows, delimiter
    if failure:
        raise ValueError(f"the quoting is broken: {failure}")
    return split(text, ";"), ";"


def counts_up(fields: list[str]) -> bool:
    """Whether the fields look like indices or a frequency axis rather than measurements."""
    numbers = [number(field) for field in fields]
    if len(fields) < 2 or None in numbers or not np.isfinite(np.array(numbers)).all():
        return False
    steps = np.diff(np.array(numbers))
    is_whole, is_long = all(field.lstrip("-").isdigit() for field in fields), len(fields) > 3
    usual = np.isclose(steps, 1 if is_whole and not is_long else np.median(steps.real), rtol=1e-2)
    # An axis may jump once, over the DC tone.
    return bool((steps.real > 0).all() and (is_whole or is_long) and (~usual).sum() <= is_long)


def all_text(fields: list[str]) -> bool:
    """Whether no field holds a number or a list of them."""
    return all(number(field) is None and not list_items(field) for field in fields)


def check_decimal_marks(rows: list[Row], delimiter: str) -> None:
    """Raise if a point or a comma could separate thousands."""
    marked = {
        mark: [(row.line, field) for row in rows for field in row.fields if mark in field]
        for mark in ".,"
    }
    if marked["."] and marked[","]:
        line, field = marked[","][0]
        raise ValueError(
            f"line {line}: {field!r} has a comma and other values a point: use one decimal mark, "
            "and no thousands separator"
        )
    # Only the mark that a spreadsheet with this delimiter would use for thousands is ambiguous.
    ambiguous = marked["." if delimiter == ";" else ","]
    if ambiguous and all(_LIKE_THOUSANDS.fullmatch(field) for _, field in ambiguous):
        line, field = ambiguous[0]
        raise ValueError(
            f"line {line}: {field!r} may have a decimal mark or a thousands separator: "
            "save it with commas between values and a decimal point"
        )


def parse(rows: list[Row], columns: list[int]) -> np.ndarray:
    """The rows' numbers. `columns` says where in the file, from 0, each field stood."""
    numbers = [[number(field) for field in row.fields] for row in rows]
    for row, parsed in zip(rows, numbers, strict=True):
        if None in parsed:
            index = parsed.index(None)
            hint = ", or --header yes if this line is one" if row is rows[0] else ""
            raise ValueError(
                f"line {row.line}, column {columns[index] + 1}: {row.fields[index][:40]!r} is not "
                "a number; write plain numbers, and NaN where one is missing, or give the "
                f"channel's --columns{hint}"
            )
    is_complex = any(_IMAGINARY.search(field) for row in rows for field in row.fields)
    return np.array(numbers) if is_complex else np.array(numbers).real
