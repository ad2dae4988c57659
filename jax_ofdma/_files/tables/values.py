"""The real or complex values in a table's chosen columns."""

import numpy as np

from ..._support.text import format_ranges, known_name
from ..request import Question
from .fields import Row, check_decimal_marks, list_items, parse
from .table import Table
from .titles import titled_pairs

PAIR_ORDERS = ("real,imag", "imag,real", "no")


def _unpack_lists(table: Table, columns: list[int]) -> list[Row]:
    if len(columns) > 1:
        raise ValueError(
            f"{table.name(table.list_columns()[0])} holds a list in each row: "
            "give --columns the one column that is the channel"
        )
    rows = [Row(row.line, list_items(row.fields[columns[0]]) or []) for row in table.rows]
    for row in rows:
        if len(row.fields) != len(rows[0].fields):
            raise ValueError(
                f"line {row.line} has a list of {len(row.fields)} values, but line {rows[0].line} "
                f"has {len(rows[0].fields)}: keep the whole packets of one kind"
            )
    return rows


def _check_all_pairs(rows: list[Row]) -> None:
    """Among plain numbers, (4,5) may be a spreadsheet's -4.5."""
    plain = [(row.line, field) for row in rows for field in row.fields if not field.endswith("j)")]
    if len(plain) < len(rows) * len(rows[0].fields):
        for line, field in plain:
            if field.lower() != "nan":
                raise ValueError(
                    f"line {line}: {field!r} is not a pair (re,im) like others: write all alike, "
                    "or give the channel's --columns"
                )


def _pair_places(table: Table, columns: list[int], width: int, order: str | None) -> np.ndarray:
    """`[pairs, 2]` places of real and imaginary parts among `width` values."""
    if order:
        if width % 2:
            raise ValueError(f"--pairs needs an even number of columns, not {width}: see --columns")
        return np.arange(width).reshape(-1, 2)[:, :: 1 if order == "real,imag" else -1]
    places = np.array(titled_pairs([table.titles[i] for i in columns] if table.titles else []))
    if 0 < places.size < width:
        paired = format_ranges(columns[place] for place in sorted(places.flat))
        raise Question(
            "only some columns are real and imaginary parts: if they are the channel, "
            f"give --columns {paired}",
            columns=paired,
        )
    return places


def read_values(table: Table, columns: list[int], pairs: str | None) -> tuple[np.ndarray, bool]:
    """The values `[rows, n]`, and whether each was made of two columns."""
    order = None if pairs is None else known_name("--pairs", pairs, PAIR_ORDERS)
    is_list = bool(set(table.list_columns()) & set(columns))
    if is_list:
        rows = _unpack_lists(table, columns)
    else:
        rows = [Row(row.line, [row.fields[i] for i in columns]) for row in table.rows]
    values = parse(rows, columns * len(rows[0].fields) if is_list else columns)
    check_decimal_marks(rows, table.delimiter)
    if table.in_pairs:
        _check_all_pairs(rows)
    if np.iscomplexobj(values) and order not in (None, "no"):
        raise ValueError("the values are complex already: leave out --pairs")
    if np.iscomplexobj(values) or order == "no":
        return values, False
    if is_list and order is None:
        is_like_esp32 = values.shape[1] % 2 == 0 and (values == values.round()).all()
        raise Question(
            "each row holds a list: say if its neighbours are one complex number, with "
            "--pairs imag,real (as ESP32 tools write), real,imag or no",
            pairs="imag,real" if is_like_esp32 else "no",
        )
    places = _pair_places(table, columns, values.shape[1], order)
    if not places.size:
        return values, False
    paired = values[:, places[:, 0]].astype(complex)
    paired.imag = values[:, places[:, 1]]
    return paired, True
