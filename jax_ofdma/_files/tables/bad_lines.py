"""Lines of a log that hold no whole packet: cut short, run together, or another program's."""

import collections

from ..axes import axis_roles
from ..request import Question, Request
from .fields import Row, all_text, list_items, number

_MOST_BAD = 0.1  # of the lines; more than that is a table of another shape, and no accident


def check_bad_lines(bad: int, lines: int, request: Request, error: ValueError) -> None:
    """Raise `error`, which names a bad line, unless all can be taken as missing packets."""
    if bad > _MOST_BAD * lines:
        count = f" ({bad:,} of {lines:,} lines are bad, too many to pass over)"
        raise ValueError(f"{error}{count * (bad > 1)}") from None
    if axis_roles(request.axes or "users")[0] not in ("batch", "time"):
        raise Question(
            f"{error}; if each row is a packet, say --axes batch,subcarriers, and such lines "
            "count as missing",
            axes="batch,subcarriers",
        ) from None


def used_width(row: Row) -> int:
    """The number of fields, without those that trailing delimiters make."""
    return max(i for i, field in enumerate(row.fields) if field) + 1


def split_off_ragged(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows of the usual width with the text above them, and the lines of all others."""
    data = [row for row in rows if not all_text(row.fields)]
    if not data:
        return rows, []
    [(usual, _)] = collections.Counter(len(row.fields) for row in data).most_common(1)
    width = max(used_width(row) for row in data if len(row.fields) == usual)
    whole = {row.line for row in data if used_width(row) <= width <= len(row.fields)}
    first = min(whole)
    above = [row for row in rows if row.line < first and all_text(row.fields)]
    last_title = max((row.line for row in above if len(row.fields) == usual), default=first)
    whole |= {row.line for row in above if row.line <= last_title}
    return [x for x in rows if x.line in whole], [x.line for x in rows if x.line not in whole]


def unreadable_lines(rows: list[Row], columns: list[int]) -> set[int]:
    """The lines whose `columns` do not hold as many numbers as most do, and nothing else."""

    def count(row: Row) -> int:
        fields = (row.fields[i] for i in columns)
        items = [item for field in fields for item in list_items(field) or [field]]
        return 0 if None in map(number, items) else len(items)

    counts = [count(row) for row in rows]
    [(usual, _)] = collections.Counter(counts).most_common(1)
    return {row.line for row, found in zip(rows, counts, strict=True) if usual and found != usual}
