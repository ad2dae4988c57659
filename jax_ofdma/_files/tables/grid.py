"""A CSV table of users or packets by subcarriers, as people and tools save one."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..axes import axis_roles
from ..request import Question, Request
from .bad_lines import check_bad_lines, unreadable_lines
from .columns import channel_columns, chosen_columns, column_warnings, of_one_kind
from .fields import all_text, counts_up
from .packets import find_gaps, sender_columns
from .table import Table, read_table
from .titles import (
    LABEL_TITLES,
    TONE_TITLES,
    is_shuffled,
    is_time,
    kind,
    metadata_columns,
    stem,
    titled_pairs,
)
from .values import read_values

_DATE_OR_CLOCK = re.compile(r"\d{4}-\d\d-\d\d|\d\d?:\d\d:\d\d(?!:)")
_NO_REPORT = {"-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "null", "none"}
_TOTALS = {"total", "totals", "sum", "mean", "average", "grand total"}


class Grid(NamedTuple):
    """A table's channel.

    Attributes:
        values: `[rows, columns]`; NaN in the rows of missing packets.
        labels: the rows' names, if they have any.
        notes: what was left out or paired.
        warnings: what may have been misread.
        rows: "subcarriers" or "time", if the table suggests that its rows are not users.
        present: `[rows]` False for a missing packet.
        table: the fields of the rows that are present.
        columns: where in the table the values stood.
    """

    values: np.ndarray
    labels: list[str] | None
    notes: list[str]
    warnings: list[str]
    rows: str | None
    present: np.ndarray
    table: Table
    columns: list[int]


def _has_labels(table: Table, is_chosen: bool) -> bool:
    """Whether the first column names the rows. If columns were chosen, there is no need to ask."""
    column, titles = table.column(0), table.titles
    if titles and titles[0].lower() == "label" and len(set(column)) < len(column):
        return False  # classes, as in a data set for learning
    if all_text(column) or (titles and (not titles[0] or LABEL_TITLES.fullmatch(titles[0]))):
        return True
    if titles and TONE_TITLES.match(titles[0]) and all_text(titles):
        return True
    if is_chosen or table.list_columns() or 0 in metadata_columns(titles):
        return False
    if any(0 in pair for pair in titled_pairs(titles)):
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
        if row.fields[0].lower().rstrip(":") in _TOTALS:
            raise ValueError(f"line {row.line} is a {row.fields[0]!r} row, not a user: remove it")


def _readable_values(
    table: Table, columns: list[int], request: Request
) -> tuple[Table, np.ndarray, bool]:
    """`read_values`, and the table without the lines that it had to pass over."""
    try:
        return table, *read_values(table, columns, request.pairs)
    except ValueError as error:
        unreadable = unreadable_lines(table.rows, columns)
        if isinstance(error, Question) or not unreadable:
            raise
        bad = tuple(sorted({*table.bad_lines, *unreadable}))
        check_bad_lines(len(bad), len(table.rows) + len(table.bad_lines), request, error)
    table = table._replace(rows=[x for x in table.rows if x.line not in unreadable], bad_lines=bad)
    return table, *read_values(table, columns, request.pairs)


def _with_nan_for_placeholders(table: Table, columns: list[int]) -> Table:
    """A logger writes a dash or the like where it had nothing to report."""
    chosen = set(columns)

    def filled(fields: list[str]) -> list[str]:
        return [
            "nan" if i in chosen and x.lower() in _NO_REPORT else x for i, x in enumerate(fields)
        ]

    return table._replace(rows=[row._replace(fields=filled(row.fields)) for row in table.rows])


def read_grid(path: Path, request: Request) -> Grid:
    """Read the channel's columns of a table."""
    table = read_table(path, request)
    titles, labels = table.titles, request.labels
    row_role = axis_roles(request.axes or "users")[0]
    columns = None if request.columns is None else chosen_columns(table, request.columns)
    if labels is None:
        is_free = table.width > 1 and 0 not in (columns or ())
        labels = is_free and _has_labels(table, columns is not None)
    if labels:
        if table.width == 1 or 0 in (columns or ()):
            raise ValueError("with --labels yes, the first column cannot be the channel's too")
        _check_labels(table, row_role)
    notes, warnings = list(table.notes), []
    if columns is None:
        names = sender_columns(table, request.sender) if row_role in ("time", "batch") else []
        columns = channel_columns(table, int(labels))
        columns = [i for i in columns if i not in names] or columns
        columns = of_one_kind(table, columns, request.values)
    if row_role == "time" or (titles and kind(titles[columns[0]]) in ("sinr", "cqi")):
        table = _with_nan_for_placeholders(table, columns)
    table, values, paired = _readable_values(table, columns, request)
    if request.columns is None:
        warnings = column_warnings(table, columns, request.labels is False)
        if row_role == "time" and titles and is_shuffled([titles[i] for i in columns]):
            warnings.append(
                "the columns' numbers are out of order, and were read as they stand: a forecast "
                "needs them in order of frequency, which --columns can give"
            )
    unread = sorted(set(range(table.width)) - set(columns))
    if left := [table.name(i) for i in unread[labels and row_role == "users" :]]:
        more = f" and {len(left) - 6} more" if len(left) > 6 else ""
        notes.append(f"left out {', '.join(left[:6])}{more}")
    notes += ["real and imaginary parts paired"] * paired
    rows = None
    is_dated = labels and all(map(_DATE_OR_CLOCK.match, table.column(0)))
    if is_dated or table.list_columns() or (titles and any(is_time(titles[i]) for i in unread)):
        rows = "time"
    elif (titles and TONE_TITLES.match(titles[0]) and all_text(titles)) or (
        paired and values.shape[1] == 1 < len(values)
    ):
        rows = "subcarriers"
    present, skipped, missing = find_gaps(table, row_role == "time")
    every = np.full((len(present), values.shape[1]), np.nan, values.dtype)
    every[present] = values
    row_names = table.column(0) if labels else None
    return Grid(
        every, row_names, notes + skipped, warnings + missing, rows, present, table, columns
    )
