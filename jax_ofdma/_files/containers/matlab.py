"""The variables of a MATLAB file of v4 to v7, and the properties of MATLAB objects."""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy

from ..._support.host import optional_import
from .entry import MATLAB_NUMBERS, MAX_VALUES, Entry, Refusal

_HEADER_BYTES = 128
_PEEK_BYTES = 4096  # holds any variable's own header, compressed or not
_COMPRESSED, _OBJECT_CLASS = 15, 17  # miCOMPRESSED and mxOPAQUE_CLASS
# Their properties are numbers that stand for text or dates.
_ENCODED_CLASSES = ("string", "datetime", "duration", "calendarDuration", "categorical")
_OBJECT_DATA = "__function_workspace__"  # SciPy's name for where objects keep their properties


class _Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    inflated_bytes: int


def _variables(file: IO[bytes]) -> Iterator[_Variable]:
    """Like `scipy.io.whosmat`, which fails on objects, and misses a cut between variables."""
    end = file.seek(0, 2)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    order, position = "<" if header[126:] == b"IM" else ">", _HEADER_BYTES
    while position != end:
        file.seek(position)
        start = file.read(_PEEK_BYTES)
        element_type, size = struct.unpack_from(f"{order}II", start)
        position += 8 + size
        if position > end:
            raise EOFError
        start = start[: 8 + size]
        if element_type == _COMPRESSED:
            start = zlib.decompressobj().decompress(start[8:], _PEEK_BYTES)
        _, size, _, _, flags, _, name_tag, length = struct.unpack_from(f"{order}8I", start)
        if flags & 0xFF == _OBJECT_CLASS:  # its name follows the flags, inside the tag if short
            name = start[28 : 28 + (name_tag >> 16)] if name_tag >> 16 else start[32 : 32 + length]
            yield _Variable(name.decode("latin-1"), (), "object", size)
        else:
            [(known_as, shape, kind)] = scipy.io.whosmat(io.BytesIO(header + start))
            yield _Variable(known_as, shape, kind, size)


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _in_memory(name: str, value: Any) -> Entry:
    """Describe what SciPy or mat-io has loaded."""

    def record(fields: dict[str, Any]) -> dict[str, Entry]:
        return {key: _in_memory(f"{name}.{key}", field) for key, field in fields.items()}

    def elements(brackets: str) -> list[Entry]:
        flat = np.asarray(value).ravel("F")
        return [_in_memory(name + brackets % (i + 1), item) for i, item in enumerate(flat)]

    properties = getattr(value, "properties", None)
    if isinstance(properties, dict) and value.classname not in _ENCODED_CLASSES:
        return Entry(name, (), "object", members=lambda: record(properties))
    is_array = isinstance(value, np.ndarray | np.void) or scipy.sparse.issparse(value)
    if not is_array or isinstance(
        value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction
    ):
        return Entry(name, (), "object")
    if value.dtype.names and value.size == 1:
        fields = {key: np.asarray(value)[key].ravel()[0] for key in value.dtype.names}
        return Entry(name, (), "struct", members=lambda: record(fields))
    if value.dtype.names:
        return Entry(name, value.shape, "struct", elements=lambda: elements("(%d)"))
    if value.dtype.hasobject:
        return Entry(name, value.shape, "cell", elements=lambda: elements("{%d}"))
    if value.dtype.kind in "biufc":
        return Entry(name, value.shape, None, lambda: _dense(value))
    return Entry(name, value.shape, "char")


def object_entry(path: Path, name: str, size: Callable[[], int]) -> Entry:
    """A MATLAB object. A file's objects are read together, so `size` counts the values of all."""

    @functools.cache
    def members() -> dict[str, Entry]:
        if size() > MAX_VALUES:
            raise Refusal(
                f"the file's objects are over the limit of {MAX_VALUES:,} values: "
                f"save the channel in {name} as a variable of its own"
            )
        with warnings.catch_warnings(action="ignore"):  # it sets a deprecated option of pandas
            matio = optional_import("matio", "looking inside a MATLAB object", "mat-io")
        try:
            with warnings.catch_warnings(action="ignore"):  # of classes that it does not convert
                value = matio.load_from_mat(path, variable_names=[name], raw_data=True)[name]
        except MemoryError:
            raise
        except Exception as error:  # MathWorks does not document how objects are stored
            raise Refusal(
                f"the object {name} cannot be opened: save its channel as a variable of its own"
            ) from error
        return _in_memory(name, value).fields()

    return Entry(name, (), "object", members=members)


def _entry(file: IO[bytes], variable: _Variable) -> Entry:
    name, shape, kind, size = variable

    def load() -> Any:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    @functools.cache
    def container() -> Entry:
        if size > MAX_VALUES:  # it is read whole, and a value may take one byte
            raise Refusal(
                f"{name} takes {size:,} bytes, over the limit of {MAX_VALUES:,} for a {kind}: "
                "save it with -v7.3, or save the channel as a variable of its own"
            )
        return _in_memory(name, load())

    if kind in MATLAB_NUMBERS or kind == "sparse":
        return Entry(name, shape, None, lambda: _dense(load()))
    if kind in ("struct", "object") and shape == (1, 1):
        return Entry(name, (), kind, members=lambda: container().fields())
    if kind in ("struct", "object", "cell"):
        return Entry(name, shape, kind, elements=lambda: container().entries())
    return Entry(name, shape, kind)


def matlab_entries(path: Path, file: IO[bytes]) -> list[Entry]:
    """The variables, with their axes as MATLAB shows them."""
    if scipy.io.matlab.matfile_version(file)[0] == 0:  # v4 has only matrices
        listing = scipy.io.whosmat(file)
        return [_entry(file, _Variable(name, shape, kind, 0)) for name, shape, kind in listing]
    variables = list(_variables(file))
    object_bytes = sum(each.inflated_bytes for each in variables if each.name == _OBJECT_DATA)
    return [
        _entry(file, each)
        if each.shape or each.kind != "object"
        else object_entry(path, each.name, lambda: object_bytes)
        for each in variables
        if each.name != _OBJECT_DATA
    ]
