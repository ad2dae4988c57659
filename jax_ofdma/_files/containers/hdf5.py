"""The datasets of an HDF5 file, which may be a MATLAB v7.3 file. No other file is opened."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from .entry import MATLAB_NUMBERS, Entry, Refusal, check_size
from .matlab import object_entry
from .netcdf import unpack

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and imaginary parts, if a compound type has just those."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _COMPLEX_FIELDS:
        if set(names) == {real, imag} and all(dtype[n].kind in "iuf" for n in names.values()):
            return names[real], names[imag]
    return None


def _matlab_class(item: Any) -> str | None:
    kind = item.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def has_matlab_classes(h5py: Any, file: Any) -> bool:
    """Whether some variable at the top of an open file is marked as MATLAB's."""
    own = (key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink))
    return any(_matlab_class(file[key]) for key in own)


@dataclasses.dataclass(frozen=True)
class Hdf5File:
    """Describes the contents of an open `h5py.File`."""

    h5py: Any
    file: Any
    path: Path
    is_matlab: bool  # it writes its axes in reverse

    def entries(self) -> list[Entry]:
        """What is at the top of the file."""
        return [self._entry(key, item, ()) for key, item in self._children(self.file).items()]

    def _children(self, group: Any) -> dict[str, Any]:
        return {
            key: group[key]
            for key in group
            if not (self.is_matlab and key.startswith("#"))
            and isinstance(group.get(key, getlink=True), self.h5py.HardLink)
        }

    def _values(self, name: str, dataset: Any) -> np.ndarray:
        check_size(name, dataset.shape)
        if dataset.external or dataset.is_virtual:
            raise Refusal(f"{name} keeps its values in other files, which are not opened")
        settings = dataset.id.get_create_plist()
        for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not self.h5py.h5z.filter_avail(code):
                raise Refusal(f"{name} needs HDF5 filter {code}: save it with gzip, or none")
        values = np.asarray(dataset[()])
        if parts := _complex_fields(values.dtype):
            values = values[parts[0]] + 1j * values[parts[1]]
        values = unpack(name, values, dataset.attrs)
        return values.T if self.is_matlab else values

    def _value_count(self) -> int:
        """The number of values that MATLAB has stored inside objects and cell arrays."""
        sizes: list[int] = []
        if "#refs#" in self.file:
            self.file["#refs#"].visititems(lambda _, x: sizes.append(getattr(x, "size", 0) or 0))
        return sum(sizes)

    def _entry(self, name: str, item: Any, parents: tuple[Any, ...]) -> Entry:
        kind = _matlab_class(item)
        if item.id in parents:
            return Entry(name, (), "circular")
        if item.attrs.get("MATLAB_object_decode"):
            is_nested = bool(parents)
            return (
                Entry(name, (), "object")
                if is_nested
                else object_entry(self.path, name, self._value_count)
            )
        parents = (*parents, item.id)
        if isinstance(item, self.h5py.Group):
            is_sparse = "MATLAB_sparse" in item.attrs
            return self._sparse(name, item) if is_sparse else self._group(name, item, parents)
        if getattr(item, "shape", None) is None or item.attrs.get("MATLAB_empty"):
            return Entry(name, (0,), "empty")
        shape = item.shape[::-1] if self.is_matlab else item.shape

        def elements() -> list[Entry]:
            return [
                self._entry(f"{name}{{{i + 1}}}", self.file[reference], parents)
                for i, reference in enumerate(self._values(name, item).ravel("F"))
            ]

        if self.h5py.check_ref_dtype(item.dtype):
            return Entry(name, shape, "cell", elements=functools.cache(elements))
        if kind and kind not in MATLAB_NUMBERS:
            return Entry(name, shape, kind)
        if item.dtype.kind in "biufc" or _complex_fields(item.dtype):
            return Entry(name, shape, None, lambda: self._values(name, item))
        return Entry(name, shape, "text" if item.dtype.kind in "SO" else "compound")

    def _group(self, name: str, group: Any, parents: tuple[Any, ...]) -> Entry:
        separator, kind = (".", "struct") if self.is_matlab else ("/", "group")
        children = self._children(group)

        def record(path: str, items: dict[str, Any]) -> Entry:
            def members() -> dict[str, Entry]:
                return {k: self._entry(path + separator + k, x, parents) for k, x in items.items()}

            return Entry(path, (), kind, members=members)

        def elements() -> list[Entry]:
            columns = [self._values(name, item).ravel("F") for item in children.values()]
            return [
                record(
                    f"{name}({i + 1})",
                    {k: self.file[x] for k, x in zip(children, row, strict=True)},
                )
                for i, row in enumerate(zip(*columns, strict=True))
            ]

        # Each field of a struct array is a dataset of references, with no class of its own.
        first = next(iter(children.values()), None)
        if (
            self.is_matlab
            and isinstance(first, self.h5py.Dataset)
            and self.h5py.check_ref_dtype(first.dtype)
            and not _matlab_class(first)
        ):
            return Entry(name, first.shape[::-1], kind, elements=functools.cache(elements))
        return record(name, children)

    def _sparse(self, name: str, group: Any) -> Entry:
        parts = self._children(group)
        shape = (int(group.attrs["MATLAB_sparse"]), parts["jc"].size - 1)

        def load() -> np.ndarray:
            if "data" not in parts:
                return np.zeros(shape)
            columns = tuple(self._values(name, parts[key]).ravel() for key in ("data", "ir", "jc"))
            matrix = scipy.sparse.csc_array(columns, shape)
            matrix.check_format()
            return matrix.toarray()

        return Entry(name, shape, None, load)
