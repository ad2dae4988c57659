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
_CELL_TITLES = re.compile(r"(cell|[eg]nb)([ _]?id)?|pci", re.IGNORECASE)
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
    """The columns that `sender` names, or else those whose titles say that they name senders."""
    if sender is None or sender.lower() == "no":
        return [i for i, title in enumerate(table.titles) if _SENDER_TITLES.fullmatch(title)]
    return chosen_columns(table, sender, "--sender")


def _naming_columns(table: Table, sender: str | None) -> list[int]:
    """The columns that together tell the senders apart."""
    titled = sender_columns(table, sender)
    if sender is not None:
        return [] if sender.lower() == "no" else titled
    addresses = [
        i
        for i in range(table.width)
        if any(_ADDRESS.fullmatch(row.fields[i]) for row in table.rows[:5])
    ]
    cells = [i for i, title in enumerate(table.titles) if _CELL_TITLES.fullmatch(title)]
    for column in titled or addresses:
        is_rnti = bool(titled) and table.titles[column].lower().endswith("rnti")
        columns = [*(cells if is_rnti else ()), column]  # an RNTI is unique only within its cell
        if any(len(set(table.column(i))) > 1 for i in columns):
            return columns
    return []


def senders(table: Table, sender: str | None) -> tuple[np.ndarray | None, list[str]]:
    """Each row's user, or −1 for none, and warnings. It is None if no column names senders.

    `sender` names the columns, or is "no". By default it is a column of MAC addresses, or one with
    a title such as "ue".
    """
    columns = _naming_columns(table, sender)
    if not columns:
        return None, []
    titles = " and ".join(map(table.name, columns))
    names = ["/".join(row.fields[i] for i in columns).lower() for row in table.rows]
    counts = collections.Counter(names)
    kept = [name for name, count in counts.items() if count >= _RARE * len(names)]
    if not kept:
        raise ValueError(
            f"no sender in {titles} has {_RARE:.0%} of the packets: "
            "give --sender another column, or no"
        )
    found = ", ".join(f"user {m} is {name} ({counts[name]:,})" for m, name in enumerate(kept))
    rare = len(names) - sum(counts[name] for name in kept)
    found += f"; {rare:,} of rarer senders count as missing" * bool(rare)
    advice = "; give --sender no to merge them" * (sender is None)
    warning = f"the packets were split by their sender in {titles}: {found}{advice}"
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
