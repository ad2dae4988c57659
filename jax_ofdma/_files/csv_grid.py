"""A CSV table of users or packets by subcarriers, as people and tools save one."""

import collections
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.text import EncodingError, read_text
from .axes import axis_roles
from .csv_cells import Row, all_text, counts_up, has_pairs, number, split_rows
from .csv_columns import Table, channel_columns, chosen_columns, doubt_columns
from .csv_titles import LABEL_TITLES, TONE_TITLES, is_metadata, is_time, series, stem, titled_pairs
from .csv_values import read_values
from .request import Question, Request

_MAX_BYTES = 64 * 2**20
_TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}


class Grid(NamedTuple):
    """A table's channel.

    Attributes:
        values: `[rows, columns]`.
        labels: the rows' names, if they have any.
        notes, doubts: what was taken as no data, and warnings.
        rows: "subcarriers" or "time", if the table suggests that its rows are not users.
    """

    values: np.ndarray
    labels: list[str] | None
    notes: list[str]
    doubts: list[str]
    rows: str | None


def _drop_empty_columns(rows: list[Row]) -> list[Row]:
    """Trailing delimiters make empty cells at the right."""
    width = max(max(i for i, cell in enumerate(row.cells) if cell) for row in rows) + 1
    return [Row(row.line, row.cells[:width]) for row in rows]


def _is_numeric_header(rows: list[Row], header: bool | None) -> bool:
    if header is not None or len(rows) == 1:
        return bool(header)
    corner, *rest = rows[0].cells
    is_title = bool(LABEL_TITLES.fullmatch(corner) or TONE_TITLES.match(corner))
    if counts_up(rest) and (is_title or not corner):
        return True
    words = [i for i, cell in enumerate(rows[0].cells) if number(cell) is None]
    indices = [cell for cell in rows[0].cells if number(cell) is not None]
    if words and all(is_metadata(rows[0].cells, i) for i in words) and counts_up(indices):
        return True  # as in time,rssi,0,1,2
    if is_title or counts_up(rows[0].cells) or (len(rest) > 1 and counts_up(rest)):
        raise Question(
            f"line {rows[0].line} may number the subcarriers: "
            "say if it is a header with --header yes or no",
            header=True,
        )
    return False


def _split_heading(rows: list[Row], header: bool | None) -> tuple[list[Row], list[str], list[Row]]:
    """Titles, comments and the header; the header's cells, if there is one; and the data."""
    heading = list(
        itertools.takewhile(
            lambda row: all_text(row.cells) or re.match(r"#(\s|$)", row.cells[0]), rows
        )
    )
    data = rows[len(heading) :]
    if not data:
        raise ValueError("the file holds no numbers")
    data = _drop_empty_columns(data)
    width = len(data[-1].cells)
    above = heading[-1].cells if heading else []
    if header is None and len(above) == width and (series(above) or titled_pairs(above)):
        header = False  # the line above names the channel's columns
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


def read_table(path: Path, request: Request) -> Table:
    """The titles and cells, before any column is chosen."""
    notes = []
    try:
        text = read_text(path, _MAX_BYTES, request.encoding)
    except EncodingError:
        if request.encoding:
            raise
        text = read_text(path, _MAX_BYTES, "cp1252", "replace")  # digits are ASCII in any code page
        notes.append("names taken as Windows-1252 (see --encoding)")
    rows, delimiter = split_rows(text)
    heading, titles, rows = _split_heading(rows, request.header)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[0].line} has {width}"
            )
    titles = titles and (titles + [""] * width)[:width]  # a header of numbers may be shorter
    notes += [f"line {row.line} skipped" for row in heading]
    in_pairs = has_pairs("\n".join(text.split("\n")[rows[0].line - 1 :]))
    return Table(titles, rows, delimiter, in_pairs, notes)


def _has_labels(table: Table, is_chosen: bool) -> bool:
    """Whether the first column names the rows. If columns were chosen, there is no need to ask."""
    column, titles = table.column(0), table.titles
    if all_text(column) or (titles and (not titles[0] or LABEL_TITLES.fullmatch(titles[0]))):
        return True
    if titles and TONE_TITLES.match(titles[0]) and all_text(titles):
        return True
    if is_chosen or table.list_columns() or (titles and is_metadata(titles, 0)):
        return False
    first, *others = map(stem, titles or [""])
    if counts_up(column) or (len(others) > 1 and len(set(others)) == 1 and first != others[0]):
        raise Question(
            "the first column may number the rows: say if it does with --labels yes or no",
            labels=True,
        )
    return False


def _check_labels(table: Table, role: str) -> None:
    counts = collections.Counter(table.column(0))
    repeated = [name for name, count in counts.items() if name and count > 1]
    if repeated and role not in ("batch", "time"):
        advice = "give each user one row, and each subcarrier a column"
        message = f"{repeated[0]!r} labels several rows: {advice}"
        if any(TONE_TITLES.match(title) for title in table.titles):
            raise ValueError(message)
        raise Question(
            f"{message}; if each row is a packet, say --axes batch,subcarriers",
            axes="batch,subcarriers",
        )
    for row in table.rows:
        if row.cells[0].lower().rstrip(":") in _TOTALS:
            raise ValueError(f"line {row.line} is a {row.cells[0]!r} row, not a user: remove it")


def read_grid(path: Path, request: Request) -> Grid:
    """Read the channel's columns of a table."""
    table = read_table(path, request)
    titles, labels = table.titles, request.labels
    columns = None if request.columns is None else chosen_columns(table, request.columns)
    if labels is None:
        is_free = table.width > 1 and 0 not in (columns or ())
        labels = is_free and _has_labels(table, columns is not None)
    if labels:
        if table.width == 1 or 0 in (columns or ()):
            raise ValueError("with --labels yes, the first column cannot be the channel's too")
        _check_labels(table, axis_roles(request.axes or "users")[0])
    notes, doubts = list(table.notes), []
    columns = columns or channel_columns(table, int(labels))
    values, paired = read_values(table, columns, request.pairs)
    if request.columns is None:
        doubts = doubt_columns(table, columns, request.labels is False)
    if left := [table.name(i) for i in range(labels, table.width) if i not in columns]:
        more = f" and {len(left) - 6} more" if len(left) > 6 else ""
        notes.append(f"left out {', '.join(left[:6])}{more}")
    notes += ["real and imaginary parts paired"] * paired
    rows = None
    if table.list_columns() or any(is_time(t) for i, t in enumerate(titles) if i not in columns):
        rows = "time"
    elif (titles and TONE_TITLES.match(titles[0]) and all_text(titles)) or (
        paired and values.shape[1] == 1 < len(values)
    ):
        rows = "subcarriers"
    return Grid(values, table.column(0) if labels else None, notes, doubts, rows)
