"""The arrays in NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

import contextlib
import functools
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from .._support.host import optional_import

MAX_VALUES = 500_000_000
_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}


class Stored(NamedTuple):
    """An array that has not been read yet. `kind` names what it is, if that is not numbers."""

    name: str
    shape: tuple[int, ...]
    kind: str | None
    load: Callable[[], np.ndarray]

    def read(self) -> np.ndarray:
        """The numbers."""
        if self.kind is not None:
            raise ValueError(f"{self.name} holds {self.kind} data, not a plain array of numbers")
        if math.prod(self.shape) > MAX_VALUES:
            raise ValueError(
                f"{self.name} has shape {self.shape}, over the limit of {MAX_VALUES:,} values: "
                "split the batch over several files"
            )
        with _parsing(f"{self.name} cannot be read: the file is cut short or damaged"):
            return self.load()


@contextlib.contextmanager
def _parsing(message: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            yield
    except MemoryError:
        raise
    except Exception as error:  # parsers raise nearly anything on a damaged file
        raise ValueError(message) from error


def _numpy_entry(name: str, opener: Callable[[], Any]) -> Stored:
    formats = np.lib.format
    with opener() as file:
        is_old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
        )(file)

    def load() -> np.ndarray:
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    return Stored(
        name,
        shape,
        None if dtype.kind in "biufc" else "pickled" if dtype.hasobject else str(dtype),
        load,
    )


def _old_matlab_entries(file: IO[bytes]) -> list[Stored]:
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    # A file cut between the headers would just seem to hold fewer variables.
    end = file.seek(0, 2)
    if scipy.io.matlab.matfile_version(file)[0] == 1:
        file.seek(126)
        order: Any = "little" if file.read(2) == b"IM" else "big"
        position = 128
        while position < end:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), order)
        if position > end:
            raise EOFError
    return [
        Stored(
            name, shape, None if kind in _MATLAB_NUMBERS else kind, functools.partial(load, name)
        )
        for name, shape, kind in scipy.io.whosmat(file)
    ]


def _hdf5_entries(file: Any, h5py: Any) -> list[Stored]:
    def load(dataset: Any) -> np.ndarray:
        values = dataset[()]
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.T  # MATLAB writes its axes in reverse

    entries = []
    for name in file:
        if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
            continue
        item = file[name]
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if not isinstance(item, h5py.Dataset):
            entries.append(Stored(name, (), "struct or sparse", lambda: np.empty(0)))
            continue
        if item.attrs.get("MATLAB_empty"):
            kind = "empty"
        elif item.external or item.is_virtual:  # it would read other files
            kind = "external"
        entries.append(
            Stored(
                name,
                item.shape[::-1],
                None if kind in _MATLAB_NUMBERS else kind,
                functools.partial(load, item),
            )
        )
    return entries


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Stored]]:
    """The arrays of a .npz, .npy or .mat file by name; that of a .npy is called "array"."""
    suffix = path.suffix.lower()
    damaged = f"not a complete {suffix} file: it is cut short, damaged or of another type"
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        with _parsing(damaged):
            is_hdf5 = suffix == ".mat" and (
                file.read(4) == b"\x89HDF" or scipy.io.matlab.matfile_version(file)[0] == 2
            )
        h5py = optional_import("h5py", "a MATLAB v7.3 file") if is_hdf5 else None
        with _parsing(damaged):
            if h5py:
                entries = _hdf5_entries(stack.enter_context(h5py.File(path, "r")), h5py)
            elif suffix == ".mat":
                entries = _old_matlab_entries(file)
            elif suffix == ".npy":
                entries = [_numpy_entry("array", functools.partial(path.open, "rb"))]
            else:
                archive = stack.enter_context(zipfile.ZipFile(file))
                entries = [
                    _numpy_entry(name.removesuffix(".npy"), functools.partial(archive.open, name))
                    for name in archive.namelist()
                    if name.endswith(".npy")
                ]
        yield {entry.name: entry for entry in entries}
