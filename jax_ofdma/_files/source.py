"""Find a channel in a file, and the arrays that go with it."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._support.text import BinaryData
from .containers.archives import (
    ARRAY_SUFFIXES,
    MATLAB_FORMATS,
    array_format,
    is_text,
    open_arrays,
    raw_entry,
)
from .containers.entry import Entry
from .containers.foreign import HOW_TO_CONVERT, foreign_text
from .containers.nested import find, flatten, listing, own_name
from .layout import Layout
from .request import Request
from .tables.grid import Grid, read_grid

_TEXT = (".csv", ".tsv", ".txt")
_NOT_MATLAB = (
    "this is plain HDF5 and no MATLAB file, so its axes are as h5py shows them, the reverse of "
    "MATLAB's and Octave's: if that is right, rename it to end in .h5"
)


@dataclasses.dataclass(frozen=True)
class Source:
    """An open file. While it is read, `warnings` collects what may have been misread."""

    format: str
    arrays: dict[str, Entry]
    grid: Grid | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def is_matlab(self) -> bool:
        """Whether trailing axes of size 1 may have been dropped."""
        return self.format in MATLAB_FORMATS

    def beside(self, channel: Entry, name: str) -> str | None:
        """The path of `name` in the channel's own container, or else in the nearest around it."""
        ends = [i + 1 for i, letter in enumerate(channel.name) if letter in "./"]
        for end in reversed(ends):
            with contextlib.suppress(ValueError):
                path = find(self.arrays, channel.name[:end] + name).name
                if own_name(path) == name:
                    return path
        return name if name in self.arrays else None


def is_table(path: Path, request: Request) -> bool:
    """Whether the file is to be read as text."""
    suffix = path.suffix.lower()
    if request.shape is not None or suffix in ARRAY_SUFFIXES or array_format(path):
        return False
    return suffix in _TEXT or is_text(path)


def _table(path: Path, request: Request) -> Source:
    try:
        grid = read_grid(path, request)
    except ValueError as error:
        if foreign := foreign_text(path):
            raise ValueError(foreign) from error
        if isinstance(error, BinaryData):
            raise ValueError(f"{error}. Otherwise {HOW_TO_CONVERT}") from error
        raise
    table = Entry("table", grid.values.shape, None, lambda: grid.values)
    return Source("table", {"table": table}, grid, list(grid.warnings))


@contextlib.contextmanager
def open_source(path: Path, request: Request) -> Iterator[Source]:
    """Open a file of any format."""
    if is_table(path, request):
        yield _table(path, request)
        return
    for flag in ("columns", "pairs", "sender"):
        if getattr(request, flag) is not None:
            raise ValueError(f"--{flag} is for text tables, and this is not one")
    unused = [
        f"--{flag} is not used, since this is no text table"
        for flag in ("header", "labels", "encoding")
        if getattr(request, flag) is not None
    ]
    if request.shape is None:
        with open_arrays(path) as (found, arrays):
            is_misnamed = found == "HDF5" and path.suffix.lower() == ".mat"
            yield Source(found, arrays, warnings=unused + [_NOT_MATLAB] * is_misnamed)
    elif (kind := array_format(path)) or path.suffix.lower() in _TEXT:
        raise ValueError(
            f"--shape is for raw complex64 values, and this is a {kind or 'text'} file"
        )
    else:
        yield Source("raw complex64", {"array": raw_entry(path, request.shape)}, warnings=unused)


def is_grid(entry: Entry) -> bool:
    """Whether there are two axes or more to tell users from subcarriers."""
    return sum(size > 1 for size in entry.shape) >= 2


def choose_variable(
    source: Source, request: Request, usual: Collection[str], other_than: Collection[object] = ()
) -> Entry:
    """The array asked for, the one with a `usual` name, or the only one that could be a channel."""
    if request.variable:
        return find(source.arrays, request.variable)

    def candidates(entries: dict[str, Entry]) -> list[str]:
        names = [
            name
            for name, entry in entries.items()
            if (entry.load or entry.elements or name in usual)
            and not (name in other_than or own_name(name) in other_than)
        ]
        standard = [name for name in names if own_name(name) in usual]
        return standard or [name for name in names if is_grid(entries[name])]

    entries = source.arrays
    found = [name for name in usual if name in entries and name not in other_than]
    found = found or candidates(entries)
    if len(found) == 1 and found[0] not in usual and entries[found[0]].load:
        containers = {k: x for k, x in entries.items() if x.kind in ("struct", "cell", "group")}
        if rivals := candidates(flatten(containers)):
            source.warnings.append(
                f"{found[0]} was read, but {rivals[0]} could be the channel too: give --variable"
            )
    elif len(found) != 1 or entries[found[0]].elements:
        entries = flatten(entries)
        numbers = [name for name, entry in entries.items() if entry.load and name not in other_than]
        found = candidates(entries) or numbers or list(entries)
    if len(found) != 1:
        raise ValueError(f"name the channel with --variable; the file holds {listing(entries)}")
    return entries[found[0]] if entries[found[0]].load else find(source.arrays, found[0])


def read_power(
    source: Source, layout: Layout, request: Request, name: str, given: float | str
) -> tuple[np.ndarray, str]:
    """The noise power or the error, `given` as a number or a path; and a note on it."""
    is_noise = name == "noise_power"
    array = (
        find(source.arrays, given).read() if isinstance(given, str) else np.asarray(given, float)
    )
    if np.iscomplexobj(array):
        raise ValueError(f"{given} is a power, so it must be real")
    if array.size == 1 and not (0 <= array.item() < np.inf and (array.item() or not is_noise)):
        raise ValueError(f"{name} is {array.item():g}, which is not a linear power")
    shown = f"{array.item():.3g}" if array.size == 1 else f"from {given} {array.shape}"
    axes, flag = (request.noise_axes, "noise") if is_noise else (request.error_axes, "error")
    return layout.companion(
        name, array, axes, f"--{flag}-axes"
    ), f"{name.replace('_', ' ')} {shown}"


def _excluded(flag: str, indices: Sequence[int], size: int) -> np.ndarray:
    if outside := [index for index in indices if index not in range(size)]:
        raise ValueError(f"{flag} counts from 0 to {size - 1}, so {outside[0]} does not exist")
    return np.isin(np.arange(size), indices)


def usable_pairs(
    source: Source, layout: Layout, request: Request, shape: tuple[int, ...]
) -> np.ndarray | None:
    """The pairs of `shape` = `[..., M, K]` that are neither masked nor skipped, or None for all."""
    if request.mask_axes and not request.mask:
        source.warnings.append("--mask-axes is not used without --mask")
    if not (request.mask or len(request.skip_users) or len(request.skip_subcarriers)):
        return None
    usable = ~_excluded("--skip-users", request.skip_users, shape[-2])[:, None]
    usable = usable & ~_excluded("--skip-subcarriers", request.skip_subcarriers, shape[-1])
    if not request.mask:
        return usable
    mask = find(source.arrays, request.mask).read()
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"the mask {request.mask} must be boolean, True where a user may use a subcarrier"
        )
    return usable & layout.companion(request.mask, mask != 0, request.mask_axes, "--mask-axes")
