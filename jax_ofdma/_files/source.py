"""Find a channel in a file, and the arrays that go with it."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._support.checks import as_mask
from .archives import Stored, open_arrays
from .csv_grid import Grid, read_grid
from .layout import Layout

_TEXT = (".csv", ".tsv", ".txt")


def _listing(arrays: dict[str, Stored]) -> str:
    return ", ".join(f"{name} {entry.shape}" for name, entry in arrays.items()) or "no array"


def named(arrays: dict[str, Stored], name: str) -> np.ndarray:
    """The array called `name`."""
    if name not in arrays:
        raise ValueError(f"there is no {name!r}; the file holds {_listing(arrays)}")
    return arrays[name].read()


def choose_variable(arrays: dict[str, Stored], usual: Iterable[str]) -> str:
    """The one array with a `usual` name, or else the only one that could be a channel."""
    standard = [name for name in usual if name in arrays]
    grids = [name for name, entry in arrays.items() if sum(size > 1 for size in entry.shape) >= 2]
    candidates = standard or grids or list(arrays)
    if len(candidates) != 1:
        raise ValueError(f"name the channel with --variable; the file holds {_listing(arrays)}")
    return candidates[0]


def _excluded(flag: str, indices: Sequence[int], size: int) -> np.ndarray:
    if outside := [index for index in indices if index not in range(size)]:
        raise ValueError(f"{flag} counts from 0 to {size - 1}, so {outside[0]} does not exist")
    return np.isin(np.arange(size), indices)


@contextlib.contextmanager
def open_source(
    path: Path, header: bool | None, labels: bool | None
) -> Iterator[tuple[dict[str, Stored], Grid | None]]:
    """The arrays of any file by name, and the table if it is one."""
    suffix = path.suffix.lower()
    if suffix in _TEXT:
        grid = read_grid(path, header, labels)
        yield {"table": Stored("table", grid.values.shape, None, lambda: grid.values)}, grid
    elif suffix in (".npz", ".npy", ".mat"):
        with open_arrays(path) as arrays:
            yield arrays, None
    else:
        raise ValueError(f"the name must end in .npz, .npy, .mat, {', '.join(_TEXT)}")


def read_power(
    arrays: dict[str, Stored], layout: Layout, given: float | str | None, default: str, advice: str
) -> tuple[np.ndarray, str]:
    """A power that was `given` as a number or a name, or is called `default`; and a note on it."""
    if given is None and default not in arrays:
        raise ValueError(f"there is no {default!r}: {advice}")
    source = default if given is None else given
    array = named(arrays, source) if isinstance(source, str) else np.asarray(source, float)
    if np.iscomplexobj(array):
        raise ValueError(f"{source} is a power, so it must be real")
    if array.size == 1 and not (
        0 <= array.item() < np.inf and (array.item() or default != "noise_power")
    ):
        raise ValueError(f"{default} is {array.item():g}, which is not a linear power")
    shown = f"{array.item():.3g}" if array.size == 1 else f"from {source} {array.shape}"
    return layout.arrange(default, array), f"{default.replace('_', ' ')} {shown}"


def usable_cells(
    arrays: dict[str, Stored],
    layout: Layout,
    shape: tuple[int, ...],
    mask: str | None,
    skip_users: Sequence[int],
    skip_subcarriers: Sequence[int],
) -> np.ndarray | None:
    """What the three options leave of `shape` = `[..., M, K]`; None if none is given."""
    if not (mask or len(skip_users) or len(skip_subcarriers)):
        return None
    usable = ~_excluded("--skip-users", skip_users, shape[-2])[:, None]
    usable = usable & ~_excluded("--skip-subcarriers", skip_subcarriers, shape[-1])
    return usable & as_mask(layout.arrange(mask, named(arrays, mask)), shape) if mask else usable
