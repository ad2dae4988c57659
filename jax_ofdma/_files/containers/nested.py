"""Reach the arrays inside structs, cell arrays and groups, and stack alike ones into an axis."""

import math
import re
from collections.abc import Collection, Iterator

import numpy as np

from ..._support.text import format_ranges
from .entry import Entry

# As in MATLAB: all entries, one by its subscripts, or several as 1:10 or [1:10,15].
_INDEX = re.compile(r"[{(] *(:|\d+(?: *, *\d+)*|\d+:\d+|\[\d+(?:[:, ]+\d+)*\]) *[})]")
_MOST_NAMED = 20


def listing(entries: dict[str, Entry]) -> str:
    """Names and shapes, for a message."""
    shown = [f"{entry.name} {entry.kind or entry.shape}" for entry in entries.values()]
    more = ", and more that jax-ofdma inspect lists" if len(shown) > _MOST_NAMED else ""
    return ", ".join(shown[:_MOST_NAMED]) + more if shown else "no array"


def _indexed(container: Entry, places: Collection[int]) -> str:
    """The path of the entries at `places`, which count from 0."""
    index = format_ranges(place + 1 for place in places).replace("-", ":")
    index = (
        ":"
        if len(places) == math.prod(container.shape)
        else f"[{index}]"
        if "," in index
        else index
    )
    return container.name + (f"{{{index}}}" if container.kind == "cell" else f"({index})")


def _stack(container: Entry, rest: str, parts: dict[int, Entry]) -> Entry:
    """Stack `parts`, given by their place in `container`, whose long axes come first."""
    first, leading = (
        next(iter(parts.values())),
        tuple(size for size in container.shape if size != 1),
    )
    if len(parts) < math.prod(container.shape) or not leading:
        leading = (len(parts),)

    def load() -> np.ndarray:
        arrays = [part.read() for part in parts.values()]
        order = np.arange(len(arrays)).reshape(leading, order="F").ravel()
        return np.stack([arrays[place] for place in order]).reshape(leading + first.shape)

    name, axes = _indexed(container, parts) + rest, len(leading) + first.stacked_axes
    return Entry(name, leading + first.shape, None, load, stacked_axes=axes)


def _missing(container: Entry, index: str) -> ValueError:
    return ValueError(
        f"{container.name} has shape {container.shape} and counts from 1, so it has no {index}"
    )


def _element(container: Entry, subscripts: str) -> Entry:
    index = [int(part) - 1 for part in subscripts.split(",")]
    sizes = container.shape if len(index) > 1 else (math.prod(container.shape),)
    if len(index) != len(sizes) or any(
        i not in range(n) for i, n in zip(index, sizes, strict=True)
    ):
        raise _missing(container, f"entry {subscripts}")
    return container.entries()[np.ravel_multi_index(index, sizes, order="F")]


def _places(container: Entry, index: str) -> list[int]:
    """The places, counted from 0, that an index such as ":", "1:10" or "[1:10,15]" names."""
    count, places = len(container.entries()), list[int]()
    for span in re.split("[, ]+", f"1:{count}" if index == ":" else index.strip("[]")):
        ends = re.fullmatch(r"(\d+)(?::(\d+))?", span)
        if (
            not ends
            or not (places[-1] + 1 if places else 0)
            < int(ends[1])
            <= int(ends[2] or ends[1])
            <= count
        ):
            raise _missing(container, f"rising entries {span}")
        places.extend(range(int(ends[1]) - 1, int(ends[2] or ends[1])))
    return places


def _follow_all(container: Entry, index: str, rest: str) -> Entry:
    elements = container.entries()
    if not elements:
        raise ValueError(f"{container.name} is empty")
    parts = {place: _follow(elements[place], rest) for place in _places(container, index)}
    by_shape: dict[tuple[int, ...], list[int]] = {}
    for place, part in parts.items():
        if part.kind:
            part.read()  # raises, and says what it holds
        by_shape.setdefault(part.shape, []).append(place)
    if len(by_shape) > 1:
        groups = [
            f"{_indexed(container, places)}{rest} {shape}" for shape, places in by_shape.items()
        ]
        raise ValueError(
            f"the entries of {container.name} differ in shape: "
            f"name like ones, as in {', '.join(groups[:4])}"
        )
    return _stack(container, part.name[len(elements[place].name) :], parts)


def _follow(entry: Entry, path: str) -> Entry:
    index = _INDEX.match(path)
    rest = path[index.end() :] if index else path
    if entry.elements and index and not re.search(r"[:\[]", index[1]):
        return _follow(_element(entry, index[1]), rest)
    if entry.elements:
        return _follow_all(entry, index[1] if index else ":", rest)
    if entry.members and index and index[1] in (":", "1"):  # a struct is an array of one
        return _follow(entry, rest)
    if entry.members and path[:1] in (".", "/"):
        return find(entry.fields(), path[1:], entry.name)
    if path:
        raise ValueError(f"{entry.name} holds {entry.kind or 'numbers'}, and has no {path!r}")
    return entry


def find(entries: dict[str, Entry], path: str, holder: str = "the file") -> Entry:
    """What `path` names, as in `s.h`, `user{2}.channel`, `user{:}.channel` or `group/h`."""
    path = path if path in entries else path.removeprefix("/")
    # A name may itself hold a dot or a slash, so the longest is tried first.
    ends = [len(path), *reversed([found.start() for found in re.finditer(r"[./{(]", path)])]
    for end in ends:
        if path[:end] in entries:
            return _follow(entries[path[:end]], path[end:])
    for end in ends:
        same = [name for name in entries if name.lower() == path[:end].lower()]
        if len(same) == 1:
            return _follow(entries[same[0]], path[end:])
    raise ValueError(f"there is no {path!r}; {holder} holds {listing(entries)}")


def _leaves(entry: Entry) -> Iterator[Entry]:
    try:
        fields = entry.fields() if entry.members else {}
        elements = entry.entries() if entry.elements else []
    except (ValueError, ImportError):  # it need not be the channel; reading it says what is wrong
        fields, elements = {}, []
    if not (fields or elements):
        yield entry
    for field in fields.values():
        yield from _leaves(field)
    alike: dict[tuple[str, object], dict[int, Entry]] = {}
    for place, element in enumerate(elements):
        for leaf in _leaves(element):
            rest = leaf.name[len(element.name) :]
            alike.setdefault((rest, leaf.kind or leaf.shape), {})[place] = leaf
    for (rest, _), parts in alike.items():
        first = next(iter(parts.values()))
        if len(parts) == 1 and (first.kind or len(elements) > 1):
            yield first
        elif first.kind:
            yield Entry(_indexed(entry, parts) + rest, (len(parts),), first.kind)
        else:
            yield _stack(entry, rest, parts)


def flatten(entries: dict[str, Entry]) -> dict[str, Entry]:
    """Everything at any depth by its path, with alike entries of a container stacked."""
    return {leaf.name: leaf for entry in entries.values() for leaf in _leaves(entry)}


def own_name(path: str) -> str:
    """The last name in a path."""
    return re.split(r"[./]", _INDEX.sub("", path))[-1]
