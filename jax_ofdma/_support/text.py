"""Text as people type and save it, and tables for them to read."""

import codecs
import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class EncodingError(ValueError):
    """A file's bytes are not text in the encoding that was tried."""


def read_text(
    path: Path, max_bytes: int, encoding: str | None = None, errors: str = "strict"
) -> str:
    """Decode a file by its byte-order mark, or else as `encoding` or UTF-8; lines end in LF."""
    with path.open("rb") as file:
        data = file.read(max_bytes + 1) if path.stat().st_size <= max_bytes else None
    if data is None or len(data) > max_bytes:
        raise ValueError(f"the file is over the limit of {max_bytes // 2**20} MiB for its kind")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(marked or encoding or "utf-8", errors)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding, such as cp1252 or gbk") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise EncodingError(
            f"line {line} is not {encoding or 'UTF-8 or UTF-16'} text: save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise ValueError("this is binary data, or UTF-16 without its mark: save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
