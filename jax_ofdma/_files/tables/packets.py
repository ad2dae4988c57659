"""A table whose rows are packets: each one's place in time, and who sent it."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from ..._support.text import format_ranges
from .columns import chosen_columns
from .fields import number
from .table import Table
from .titles import is_time

_ADDRESS = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)
_SENDER_TITLES = re.compile(
    r"(src|source|tx)?[ _]?mac([ _]?addr(ess)?)?|sender|(ue|user)([ _]?(id|index))?|(c[-_]?)?rnti",
    re.IGNORECASE,
)
_RARE = 0.01  # a sender with less than this share of the packets is a passer-by, or garbled
_SHARED = 0.9  # with more times per row than this, equal ones are chance


def _some_lines(lines: Sequence[int]) -> str:
    more = ", ..." * (len(lines) > 8)
    return f"line{'s' * (len(lines) > 1)} {format_ranges(lines[:8])}{more}"


def find_gaps(table: Table, is_over_time: bool) -> tuple[np.ndarray, list[str], list[str]]:
    """Give each missing packet a place among the rows, so that the later ones do not move.

    A bad line is a missing packet. So is an empty one if the rows are time, unless empty lines
    follow all rows.

    Returns:
        `[places]` which hold a row, notes, and warnings.
    """
    taken = set(table.bad_lines)
    for row in table.rows:  # a quoted field may span lines
        taken.update(range(row.line - "".join(row.fields).count("\n"), row.line + 1))
    empty, notes = sorted(set(range(min(taken), max(taken))) - taken), []
    if empty and not (is_over_time and 1 in np.diff(sorted(taken))):
        empty, notes = [], [f"empty {_some_lines(empty)} skipped"]
    lines = [row.line for row in table.rows]
    present = np.isin(sorted([*lines, *table.bad_lines, *empty]), lines)
    warnings = [
        f"{len(found):,} of {len(present):,} packets {'are' if found[1:] else 'is'} taken as "
        f"missing: {kind} {_some_lines(found)}"
        for kind, found in (("bad", table.bad_lines), ("empty", empty))
        if found
    ]
    return present, notes, warnings


def sender_columns(table: Table, sender: str | None) -> list[int]:
    """The column that `sender` names, or else those whose titles say that they name senders."""
    if sender is None or sender.lower() == "no":
        return [i for i, title in enumerate(table.titles) if _SENDER_TITLES.fullmatch(title)]
    named = chosen_columns(table, sender, "--sender")
    if len(named) > 1:
        raise ValueError("--sender must name one column")
    return named


def _sender_column(table: Table, sender: str | None) -> int | None:
    titled = sender_columns(table, sender)
    if sender is not None:
        return None if sender.lower() == "no" else titled[0]
    addresses = [
        i
        for i in range(table.width)
        if any(_ADDRESS.fullmatch(row.fields[i]) for row in table.rows[:5])
    ]
    return next((i for i in titled or addresses if len(set(table.column(i))) > 1), None)


def senders(table: Table, sender: str | None) -> tuple[np.ndarray | None, list[str]]:
    """Each row's user, or −1 for none, and warnings. It is None if no column names senders.

    `sender` names the column, or is "no". By default it is a column of MAC addresses, or one with
    a title such as "ue".
    """
    column = _sender_column(table, sender)
    if column is None:
        return None, []
    names = [name.lower() for name in table.column(column)]
    counts = collections.Counter(names)
    kept = [name for name, count in counts.items() if count >= _RARE * len(names)]
    if not kept:
        raise ValueError(
            f"no sender in {table.name(column)} has {_RARE:.0%} of the packets: "
            "give --sender another column, or no"
        )
    found = ", ".join(f"user {m} is {name} ({counts[name]:,})" for m, name in enumerate(kept))
    rare = len(names) - sum(counts[name] for name in kept)
    found += f"; {rare:,} of rarer senders count as missing" * bool(rare)
    advice = "; give --sender no to merge them" * (sender is None)
    warning = f"the packets were split by their sender in {table.name(column)}: {found}{advice}"
    user = {name: m for m, name in enumerate(kept)}
    return np.array([user.get(name, -1) for name in names]), [warning]


def shared_slots(table: Table, user: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
    """Each row's slot, and a note, if senders `[rows]` share the times in a column. Else None."""
    for column in (i for i, title in enumerate(table.titles) if is_time(title)):
        fields = table.column(column)
        numbers = [number(field) for field in fields]
        values = np.array(fields if None in numbers else numbers)
        times, slot = np.unique(values, return_inverse=True)
        places = np.stack([slot, user], 1)[user >= 0]
        if len(times) <= _SHARED * len(fields) and len(np.unique(places, axis=0)) == len(places):
            return slot, [f"rows with the same {table.name(column)} are one slot"]
    return None, []
