"""Which columns of a table hold the channel."""

import re
from collections.abc import Sequence

import numpy as np

from ..._support.text import format_ranges
from ..request import Question
from .fields import all_text, number
from .table import Table
from .titles import kind, metadata_columns, series, stem, titled_pairs

_SAMPLE_ROWS = 1000
# A missing value, or a mistyped number; dates, times and addresses are neither.
_MEANT_AS_NUMBER = re.compile(
    r"\W*|#.*|n/?a|null|none|(?!\d+[-/.]\d+[-/.]\d)\W*\d[^:]*", re.IGNORECASE
)


def _position(table: Table, text: str, flag: str) -> int | None:
    if text.isdecimal():
        return int(text) if int(text) < table.width else None
    same = [i for i, title in enumerate(table.titles) if title == text]
    same = same or [i for i, title in enumerate(table.titles) if title.lower() == text.lower()]
    if len(same) > 1:
        raise ValueError(f"several columns are called {text!r}: give {flag} their numbers")
    return same[0] if same else None


def _span(table: Table, text: str, flag: str) -> range:
    if (only := _position(table, text, flag)) is not None:
        return range(only, only + 1)
    for dash in re.finditer("-", text):  # a title may hold one too
        first, rest = _position(table, text[: dash.start()], flag), text[dash.end() :]
        last = _position(table, rest, flag) if rest else table.width - 1
        if first is not None and last is not None and first <= last:
            return range(first, last + 1)
    titled = f", titled {table.titles[0]!r} to {table.titles[-1]!r}" if table.titles else ""
    raise ValueError(f"{flag} has {text!r}, but the columns are 0 to {table.width - 1}{titled}")


def chosen_columns(
    table: Table, columns: str | Sequence[str | int], flag: str = "--columns"
) -> list[int]:
    """The positions of titles, numbers from 0, and ranges of either, such as "2-" or "a-d"."""
    parts = columns.split(",") if isinstance(columns, str) else map(str, columns)
    chosen = [index for part in parts for index in _span(table, part.strip(), flag)]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{flag} must name at least one column, and none twice")
    return chosen


def channel_columns(table: Table, first: int) -> list[int]:
    """The columns from `first` on, without those titled as metadata and any text at the sides."""
    if lists := table.list_columns():
        return lists
    titles, columns = table.titles, list(range(first, table.width))
    columns, numbered = sorted(set(columns) - metadata_columns(titles)) or columns, series(titles)

    def is_remark(index: int) -> bool:
        """A column of bad values is a subcarrier, and leaving it out would shift the rest."""
        fields = table.column(index)
        if titles and stem(titles[index]) == numbered:
            return False
        return all_text(fields) and not all(map(_MEANT_AS_NUMBER.fullmatch, fields))

    if titles or len(table.rows) > 1:
        for end in (0, -1):
            while len(columns) > 1 and is_remark(columns[end]):
                columns.pop(end)
    return columns


def of_one_kind(table: Table, columns: list[int], values: str | None) -> list[int]:
    """Those of the `columns` that plainly hold `values`, if the titles show several kinds."""
    titles = {index: table.titles[index] for index in columns} if table.titles else {}
    kinds, numbered = set(map(kind, titles.values())), series(list(titles.values()))
    has_tones = titled_pairs(list(titles.values())) or (numbered and not kind(numbered))
    if len(titles) < 2 or has_tones or (len(kinds) == 1 and kinds != {"other"}):
        return columns
    is_cqi = "sinr" not in kinds if values is None else values.lower() == "cqi"
    found = [i for i, title in titles.items() if kind(title) == ("cqi" if is_cqi else "sinr")]
    if len({stem(titles[i]) for i in found}) == 1:
        return found
    names = ", ".join(map(table.name, columns[:8])) + ", ..." * (len(columns) > 8)
    raise Question(
        f"the columns {names} are of different kinds: say which to read with --columns",
        **({"columns": titles[found[0]]} if found else {}),
    )


def _odd_titles(table: Table, columns: list[int]) -> list[int]:
    """The columns outside the run of numbered titles, or of real and imaginary parts."""
    titles, numbered = [table.titles[index] for index in columns], series(table.titles)
    if set(columns) <= metadata_columns(table.titles):
        return columns
    inside = [place for pair in titled_pairs(titles) for place in pair]
    inside = inside or [i for i, title in enumerate(titles) if stem(title) == numbered]
    return columns[: min(inside)] + columns[max(inside) + 1 :] if inside else []


def _odd_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which columns of `[rows, columns]` are surely times, and which are unlike most others."""
    rows, width = values.shape
    steps, size = np.diff(values.real, axis=0), abs(values)
    is_real, is_whole = ~values.imag.any(0), (values == values.round()).all(0)
    rises = is_real & (steps >= 0).all(0) & (steps > 0).any(0)
    typical = np.median(size.max(0)) if width > 2 else size.max(0).min()
    is_apart = size.min(0) > 10 * typical
    is_time = rises & is_apart & (np.ptp(size, axis=0) < 0.01 * size.min(0)) & (rows > 2)
    signs = (
        rises & (is_apart | (rows > 4)),
        (steps == 0).all(0) & (rows > 2),
        is_real & (rows > 1),
        is_whole & (rows > 2 or (rows > 1 and width > 4)),
        is_whole & is_apart & (rows > 1),
        (values.real < -20).all(0) & (np.median(values.real) > 0),
    )
    is_odd = np.any([sign & (2 * sign.sum() < width) for sign in signs], 0) & size.any(0)
    # Metadata stands at the sides of a table.
    at_side = np.minimum.accumulate(is_odd | is_time)
    at_side |= np.minimum.accumulate((is_odd | is_time)[::-1])[::-1]
    return is_time & at_side, is_odd & at_side


def column_warnings(table: Table, columns: list[int], trust_first: bool) -> list[str]:
    """Warnings about `columns` that may not be the channel's. It raises if some hold times."""
    if table.list_columns():
        return []
    values = np.array(
        [[number(row.fields[i]) for i in columns] for row in table.rows[:_SAMPLE_ROWS]]
    )
    with np.errstate(all="ignore"):
        is_time, is_odd = _odd_values(np.nan_to_num(values, posinf=0, neginf=0))
    times, unlike = (set(np.compress(found, columns).tolist()) for found in (is_time, is_odd))
    by_title = _odd_titles(table, columns) if table.titles else []
    odd = {*by_title, *times, *unlike} - ({0} if trust_first else set())
    if not odd:
        return []
    rest, every = format_ranges(i for i in columns if i not in odd), format_ranges(columns)
    names = ", ".join(map(table.name, sorted(odd)[:4])) + ", ..." * (len(odd) > 4)
    advice = f"give --columns {rest} to leave that out, or {every} to read it"
    if not rest:
        return [f"{names} may not be subcarriers: say which are with --columns"]
    if times & odd:
        raise Question(
            f"{names} seems to hold times or other metadata: {advice}; "
            "if rows are packets, add --axes batch,subcarriers",
            columns=rest,
            axes="batch,subcarriers",
        )
    return [f"{names} was read as part of the channel, but is unlike the rest: {advice}"]
