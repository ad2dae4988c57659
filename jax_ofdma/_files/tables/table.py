"""A text table's rows of data, and the titles above them."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from ..._support.text import read_text
from ..request import Question, Request
from .bad_lines import check_bad_lines, split_off_ragged, used_width
from .fields import Row, all_text, counts_up, has_pairs, list_items, number, split_rows
from .titles import (
    LABEL_TITLES,
    TONE_TITLES,
    metadata_columns,
    series,
    title_line,
    titled_pairs,
)

_MAX_BYTES = 64 * 2**20


class Table(NamedTuple):
    """Rows of equal width."""

    titles: list[str]  # may be empty
    rows: list[Row]
    delimiter: str
    in_pairs: bool  # whether the text has (re,im)
    notes: list[str]
    bad_lines: tuple[int, ...] = ()  # those among the rows that hold no whole packet

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].fields)

    def column(self, index: int) -> list[str]:
        """The fields of one column."""
        return [row.fields[index] for row in self.rows]

    def name(self, index: int) -> str:
        """A column as messages name it."""
        return repr(self.titles[index]) if self.titles else f"column {index} (from 0)"

    def list_columns(self) -> list[int]:
        """The columns whose fields each hold a list of numbers."""
        first = zip(*(row.fields for row in self.rows[:5]), strict=True)  # some may be cut short
        return [index for index, fields in enumerate(first) if any(map(list_items, fields))]


def _drop_empty_columns(rows: list[Row]) -> list[Row]:
    """Trailing delimiters make empty fields at the right."""
    width = max(map(used_width, rows))
    return [Row(row.line, row.fields[:width]) for row in rows]


def _is_numeric_header(rows: list[Row], header: bool | None) -> bool:
    if header is not None or len(rows) == 1:
        return bool(header)
    corner, *rest = rows[0].fields
    is_title = bool(LABEL_TITLES.fullmatch(corner) or TONE_TITLES.match(corner))
    if counts_up(rest) and (is_title or not corner):
        return True
    words = {i for i, field in enumerate(rows[0].fields) if number(field) is None}
    indices = [field for field in rows[0].fields if number(field) is not None]
    is_over_numbers = not all_text([field for i, field in enumerate(rows[1].fields) if i in words])
    if is_over_numbers and words <= metadata_columns(rows[0].fields) and counts_up(indices):
        return True  # as in time,rssi,0,1,2
    if is_title or counts_up(rows[0].fields) or (len(rest) > 1 and counts_up(rest)):
        raise Question(
            f"line {rows[0].line} may number the subcarriers: "
            "say if it is a header with --header yes or no",
            header=True,
        )
    return False


def _split_heading(rows: list[Row], header: bool | None) -> tuple[list[Row], list[str], list[Row]]:
    """Return the rows above the data, the columns' titles (if any), and the rows of data."""
    heading = list(
        itertools.takewhile(
            lambda row: all_text(row.fields) or re.match(r"#(\s|$)", row.fields[0]), rows
        )
    )
    data = rows[len(heading) :]
    if not data:
        raise ValueError("the file holds no numbers")
    data = _drop_empty_columns(data)
    width = len(data[-1].fields)
    above = title_line([[], *(row.fields for row in heading[-2:] if len(row.fields) == width)])
    if header is None and (series(above) or titled_pairs(above)):
        header = False  # the line above names the channel's columns
    if _is_numeric_header(data, header):
        if len(data) == 1:
            raise ValueError("the file holds a header and no data")
        return [*heading, data[0]], data[0].fields, data[1:]
    if above and above is not heading[-1].fields and len(heading[-1].fields) == width:
        return heading, above, data  # a line of units follows the titles
    if not heading or len(heading[-1].fields) < width or not heading[-1].fields[width - 1]:
        return heading, [], data
    if any(heading[-1].fields[width:]):
        if heading[-1].fields[0].startswith("#"):
            return heading, [], data
        raise ValueError(f"line {heading[-1].line} has more titles than the data has columns")
    return heading, heading[-1].fields[:width], data


def _table(text: str, rows: list[Row], delimiter: str, header: bool | None) -> Table:
    heading, titles, rows = _split_heading(rows, header)
    width = len(rows[0].fields)
    for row in rows:
        if len(row.fields) != width:
            raise ValueError(
                f"line {row.line} has {len(row.fields)} values, but line {rows[0].line} has {width}"
            )
    titles = titles and (titles + [""] * width)[:width]  # a header of numbers may be shorter
    in_pairs = has_pairs("\n".join(text.split("\n")[rows[0].line - 1 :]))
    return Table(titles, rows, delimiter, in_pairs, [f"line {x.line} skipped" for x in heading])


def _is_mostly_words(text: str) -> bool:
    fields = re.findall(r"[^\s,;|]+", text[:10_000])
    return 2 * sum(number(field) is None for field in fields) > len(fields)


def _without_ragged_lines(text: str, request: Request, error: ValueError) -> Table:
    """The table in a log that could not be read whole, because of `error`."""
    rows, delimiter = split_rows(text, by_line=True)
    rows, ragged = split_off_ragged(rows)
    if not ragged:
        raise error
    if len(ragged) > len(rows) / 2 and _is_mostly_words(text):
        raise ValueError("this is no table: its lines are mostly words, and of different forms")
    data = sum(not all_text(row.fields) for row in rows)
    check_bad_lines(len(ragged), data + len(ragged), request, error)
    table = _table(text, rows, delimiter, request.header)
    heading_end = max((row.line for row in rows if row.line < table.rows[0].line), default=0)
    return table._replace(
        notes=table.notes + [f"line {line} skipped" for line in ragged if line < heading_end],
        bad_lines=tuple(line for line in ragged if line > heading_end),
    )


def read_table(path: Path, request: Request) -> Table:
    """The titles and fields, before any column is chosen."""
    text, is_guessed = read_text(path, _MAX_BYTES, request.encoding)
    notes = ["names taken as Windows-1252 (see --encoding)"] * is_guessed
    try:
        table = _table(text, *split_rows(text), request.header)
    except Question:
        raise
    except ValueError as error:
        table = _without_ragged_lines(text, request, error)
    return table._replace(notes=notes + table.notes)
