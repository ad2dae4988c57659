"""A CSV table of users by subcarriers, as people and spreadsheets save one."""

import collections
import csv
import io
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.text import read_text

_MAX_BYTES = 64 * 2**20
_INVISIBLE = str.maketrans({"\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": None, "\ufeff": None})
_LABEL_TITLES = re.compile(
    r"(user|ue|name|id|index|label|antenna)s?([ _]?(id|name|index|no\.?)|\s*[/\\].*)?|unnamed: 0",
    re.IGNORECASE,
)
_TONE_TITLES = re.compile(r"(subcarrier|carrier|tone|freq[a-z]*)s?([ _(]+[a-z)]+)?$", re.IGNORECASE)
_IMAGINARY = re.compile(r"[ijIJ]\)?$")
_TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Grid(NamedTuple):
    """The numbers `[M, K]`, the rows' labels if they have any, and what was taken as no data."""

    values: np.ndarray
    labels: list[str] | None
    skipped: list[str]
    maybe_transposed: bool  # the titles suggest a row per subcarrier


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.translate(_INVISIBLE).replace(",", "."))
    if "_" in text or text.lower() in ("i", "j"):  # Python would take these
        return None
    if text.startswith("(") and not _IMAGINARY.search(text):  # a spreadsheet's negative number
        return None
    try:
        return complex(re.sub(r"\*?[iI](?=\)?$)", "j", text))
    except ValueError:
        return None


def _split(text: str, delimiter: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = (_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells)]


def _rows(text: str) -> tuple[list[_Row], str]:
    """Split at the first delimiter that gives most rows several cells, with numbers among them."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    text = re.sub(r"(?<=[\d.]) +([+-]) *(?=[\d.]+([eE][+-]?\d+)?[ij]\b)", r"\1", text)  # 1 + 2i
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
    is_whole, is_long = all(cell.lstrip("-").isdigit() for cell in cells), len(cells) > 3
    usual = np.isclose(steps, 1 if is_whole and not is_long else np.median(steps.real), rtol=1e-2)
    # An axis may jump once, over the DC tone.
    return bool((steps.real > 0).all() and (is_whole or is_long) and (~usual).sum() <= is_long)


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


def _drop_empty_columns(rows: list[_Row]) -> list[_Row]:
    """Trailing delimiters make empty cells at the right."""
    width = max(max(i for i, cell in enumerate(row.cells) if cell) for row in rows) + 1
    return [_Row(row.line, row.cells[:width]) for row in rows]


def _is_numeric_header(rows: list[_Row], header: bool | None) -> bool:
    if header is not None or len(rows) == 1:
        return bool(header)
    corner, *rest = rows[0].cells
    is_title = bool(_LABEL_TITLES.fullmatch(corner) or _TONE_TITLES.match(corner))
    if _counts_up(rest) and (is_title or not corner):
        return True
    if is_title or _counts_up(rows[0].cells) or (len(rest) > 1 and _counts_up(rest)):
        raise ValueError(
            f"line {rows[0].line} may number the subcarriers: "
            "say if it is a header with --header yes or no"
        )
    return False


def _split_heading(
    rows: list[_Row], header: bool | None
) -> tuple[list[_Row], list[str], list[_Row]]:
    """Titles, comments and the header; the header's cells, if there is one; and the data."""
    heading = list(
        itertools.takewhile(
            lambda row: _is_text(row.cells) or re.match(r"#(\s|$)", row.cells[0]), rows
        )
    )
    data = rows[len(heading) :]
    if not data:
        raise ValueError("the file holds no numbers")
    data = _drop_empty_columns(data)
    width = len(data[-1].cells)
    if _is_numeric_header(data, header):
        if len(data) == 1:
            raise ValueError("the file holds a header and no data")
        return [*heading, data[0]], data[0].cells, data[1:]
    if not heading or len(heading[-1].cells) < width or not heading[-1].cells[width - 1]:
        return heading, [], data
    if any(heading[-1].cells[width:]):
        if heading[-1].cells[0].startswith("#"):
            return heading, [], data
        raise ValueError(f"line {heading[-1].line} has more titles than the data has columns")
    return heading, heading[-1].cells[:width], data


def _has_labels(column: list[str], titles: list[str]) -> bool:
    if _is_text(column) or (titles and (not titles[0] or _LABEL_TITLES.fullmatch(titles[0]))):
        return True
    first, *others = [re.sub(r"[-\d.]", "", title) for title in titles] or [""]
    if _counts_up(column) or (len(others) > 1 and len(set(others)) == 1 and first != others[0]):
        raise ValueError(
            "the first column may number the users: say if it does with --labels yes or no"
        )
    return False


def _parse(rows: list[_Row], first_column: int) -> np.ndarray:
    numbers = [[_number(cell) for cell in row.cells] for row in rows]
    for row, parsed in zip(rows, numbers, strict=True):
        if None in parsed:
            index = parsed.index(None)
            raise ValueError(
                f"line {row.line}, column {first_column + index}: {row.cells[index]!r} is not a "
                "number; write plain numbers, and NaN where one is missing"
            )
    is_complex = any(_IMAGINARY.search(cell) for row in rows for cell in row.cells)
    return np.array(numbers) if is_complex else np.array(numbers).real


def read_grid(path: Path, header: bool | None = None, labels: bool | None = None) -> Grid:
    """Read the table. `header` and `labels` settle a first row or column that could be data."""
    rows, delimiter = _rows(read_text(path, _MAX_BYTES))
    heading, titles, rows = _split_heading(rows, header)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[0].line} has {width}"
            )
    column = [row.cells[0] for row in rows]
    if labels is None:
        labels = width > 1 and _has_labels(column, titles)
    if labels:
        if repeated := [name for name, n in collections.Counter(column).items() if name and n > 1]:
            raise ValueError(
                f"{repeated[0]!r} labels several rows: give each user one row, "
                "and each subcarrier a column"
            )
        for row in rows:
            if row.cells[0].lower().rstrip(":") in _TOTALS:
                raise ValueError(
                    f"line {row.line} is a {row.cells[0]!r} row, not a user: remove it"
                )
        rows = [_Row(row.line, row.cells[1:]) for row in rows]
    values = _parse(rows, first_column=1 + labels)
    _check_decimal_marks(rows, delimiter)
    skipped = [f"line {row.line}" for row in heading]
    by_tone = bool(titles and _TONE_TITLES.match(titles[0]) and _is_text(titles))
    return Grid(values, column if labels else None, skipped, by_tone)
