"""The arrays in binary files, whose format is found from their content.

An array's size is checked before it is read, and nothing is unpickled.
"""

import contextlib
import functools
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.host import optional_import
from .entry import DAMAGED, Entry, Refusal, check_size, parsing
from .foreign import HOW_TO_CONVERT, foreign_text
from .hdf5 import Hdf5File, has_matlab_classes
from .matlab import matlab_entries

ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
MATLAB_FORMATS = ("MATLAB", "MATLAB v7.3")
_SIGNATURES = {
    "NumPy": rb"\x93NUMPY",
    "NumPy archive": rb"PK(\x03\x04|\x05\x06)",
    "MATLAB v7.3": rb".{124}(\x00\x02IM|\x02\x00MI)",
    "MATLAB": rb".{124}(\x00\x01IM|\x01\x00MI)|MATLAB \d\.\d MAT-",
}
_HDF5, _LEAST_USER_BLOCK = b"\x89HDF\r\n", 512
_RAW_TYPE = np.dtype("<c8")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _is_hdf5(path: Path) -> bool:
    """The signature follows a user block, whose size is 0 or a power of two."""
    with path.open("rb") as file:
        offset = 0
        while offset < path.stat().st_size:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            offset = max(2 * offset, _LEAST_USER_BLOCK)
    return False


def array_format(path: Path) -> str | None:
    """The name of the file's format, if `open_arrays` reads it."""
    start, is_mat = _start(path), path.suffix.lower() == ".mat"
    for name, pattern in _SIGNATURES.items():
        if re.match(pattern, start, re.DOTALL):
            return name
    if _is_hdf5(path):
        return "HDF5"
    is_version_4 = re.match(rb"[\x00-\x34]\0\0\0|\0\0[\x03\x04]", start)  # a type code is first
    return "MATLAB" if is_mat and is_version_4 else None


def is_text(path: Path) -> bool:
    """Whether the file starts like text."""
    start = _start(path)
    return bool(re.match(rb"\xff\xfe.\0|\xfe\xff\0|[^\x00-\x08\x0e-\x19]{8,}\Z", start))


def _unknown(path: Path) -> str:
    suffix = path.suffix.lower()
    if foreign := foreign_text(path):
        return foreign
    if is_text(path):
        return f"this is text, not a {suffix} file: if it is a table, rename it to end in .txt"
    if suffix in ARRAY_SUFFIXES and path.stat().st_size < 128:
        return f"not a complete {suffix} file: it is empty or cut short"
    return (
        "this is no NumPy, MATLAB, HDF5 or CSV file: if it holds raw complex64 values, "
        f"give their --shape. Otherwise {HOW_TO_CONVERT}"
    )


def _numpy_entry(name: str, opener: Callable[[], Any]) -> Entry:
    formats = np.lib.format
    with opener() as file:
        is_old = formats.read_magic(file) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
        )(file)

    def load() -> np.ndarray:
        with opener() as file:
            return formats.read_array(file, allow_pickle=False)

    if dtype.kind in "biufc":
        return Entry(name, shape, None, load)
    return Entry(name, shape, "pickled" if dtype.hasobject else str(dtype))


def _zip_entries(archive: zipfile.ZipFile) -> list[Entry]:
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if archive.namelist() and not names:
        raise Refusal(f"this is a ZIP file with no NumPy array: {HOW_TO_CONVERT}")
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise Refusal("the archive has a password: unpack it first")
    return [
        _numpy_entry(name.removesuffix(".npy"), functools.partial(archive.open, name))
        for name in names
    ]


def raw_entry(path: Path, shape: Sequence[int]) -> Entry:
    """Little-endian complex64 values with no header, last axis fastest. One size may be -1."""
    sizes = tuple(shape)
    is_whole = all(isinstance(n, int | np.integer) and (n > 0 or n == -1) for n in sizes)
    if not sizes or not is_whole or sizes.count(-1) > 1:
        raise ValueError(f"--shape must list positive sizes, of which one may be -1, not {shape}")
    size = path.stat().st_size
    rest = size // _RAW_TYPE.itemsize // abs(math.prod(sizes))
    full = tuple(max(rest, 1) if n == -1 else int(n) for n in sizes)
    check_size("array", full)
    if (needed := math.prod(full) * _RAW_TYPE.itemsize) != size:
        raise ValueError(
            f"--shape {full} takes {needed:,} bytes as complex64, but the file has {size:,}"
        )
    return Entry("array", full, None, lambda: np.fromfile(path, _RAW_TYPE).reshape(full))


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[tuple[str, dict[str, Entry]]]:
    """The format of a NumPy, MATLAB or HDF5 file, and what is at its top; in .npy, "array"."""
    kind = array_format(path)
    if kind is None:
        raise ValueError(_unknown(path))
    with contextlib.ExitStack() as stack:
        with parsing(f"not a complete {kind} file: {DAMAGED}"):
            if kind == "MATLAB":
                entries = matlab_entries(path, stack.enter_context(path.open("rb")))
            elif kind == "NumPy":
                entries = [_numpy_entry("array", functools.partial(path.open, "rb"))]
            elif kind == "NumPy archive":
                entries = _zip_entries(stack.enter_context(zipfile.ZipFile(path)))
            else:
                h5py = optional_import("h5py", f"reading {kind}")
                file = stack.enter_context(h5py.File(path, "r"))
                if path.suffix.lower() == ".mat" and has_matlab_classes(h5py, file):
                    kind = "MATLAB v7.3"  # as tools other than MATLAB write it, with no header
                entries = Hdf5File(h5py, file, path, kind in MATLAB_FORMATS).entries()
        yield kind, {entry.name: entry for entry in entries}
