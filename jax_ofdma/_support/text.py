"""Text as people type and save it, and tables for them to read."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple


class BinaryData(ValueError):
    """A file that was to be text is not."""


class Text(NamedTuple):
    """A file's text, whose lines end in LF."""

    content: str
    is_guessed: bool  # it was not UTF-8, so its letters beyond ASCII may be wrong


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> Text:
    """Decode a file by its byte-order mark, or else as `encoding`, UTF-8 or Windows-1252."""
    from bs4.dammit import UnicodeDammit  # most commands read no text, and need not import it

    with path.open("rb") as file:
        data = file.read(max_bytes + 1) if path.stat().st_size <= max_bytes else None
    if data is None or len(data) > max_bytes:
        raise ValueError(f"the file is over the limit of {max_bytes // 2**20} MiB for its kind")
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding, such as cp1252 or gbk") from None
    if not data:
        return Text("", False)
    # This tries the encodings in order. A statistical detector took some UTF-8 for Windows-1252.
    tried = [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]
    decoded = UnicodeDammit(data, user_encodings=tried)
    text, is_guessed = decoded.unicode_markup or "", len(decoded.tried_encodings) > 1
    if encoding and is_guessed:
        raise ValueError(f"the file is not {encoding} text: name its encoding, or save it as UTF-8")
    if "\0" in text:
        raise BinaryData("this is binary data, or UTF-16 without its mark: save it as UTF-8 text")
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), is_guessed)


def known_name(what: str, typed: object, names: Collection[str]) -> str:
    """The one of `names` that was `typed`, in any case and with any spaces."""
    name = typed.replace(" ", "").lower() if isinstance(typed, str) else None
    if name is None or name not in names:
        raise ValueError(f"{what} must be one of {', '.join(map(repr, names))}, not {typed!r}")
    return name


def counted(count: int, noun: str) -> str:
    """Such as "1 user" or "1,000 users"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_ranges(indices: Iterable[int]) -> str:
    """Rising indices as flags take them, such as "0-2,26"."""
    runs = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    spans = ([index for _, index in run] for _, run in runs)
    return ",".join(f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns, the first to the left and the others to the right; or a lone heading."""
    columns = zip(*(row for row in rows if len(row) == len(rows[0])), strict=True)
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def as_csv_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula or turn into a number."""
    return f"'{text}" if re.match(r"[=+\-@\t\r]|\s*[\d.][\d.,/:eE\s+-]*$", text) else text


def check_version(found: object, readable: int) -> None:
    """Raise unless a file's format version is one that this release reads."""
    if found != readable:
        raise ValueError(f"format_version is {found!r}, and this release reads {readable}")
