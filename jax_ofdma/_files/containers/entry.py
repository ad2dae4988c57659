"""What a file holds, before it is read: arrays, and the containers around them."""

import contextlib
import errno
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MAX_VALUES = 500_000_000
MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
DAMAGED = "the file is cut short or damaged"


class Refusal(ValueError):
    """The file is not read for a reason other than damage, so `parsing` keeps this message."""


def _shows_damage(error: Exception) -> bool:
    """Parsers raise nearly anything on a damaged file, so this rules out the other causes."""
    if isinstance(error, OSError):  # a wrong offset in the file makes an invalid seek
        return error.errno in (None, errno.EINVAL)
    if isinstance(error, Warning):  # the caller's filters may turn any warning into an error
        return type(error).__name__ == "MatReadWarning"
    return not isinstance(error, MemoryError | ImportError | Refusal)


@contextlib.contextmanager
def parsing(message: str) -> Iterator[None]:
    """Turn a parser's failure on a damaged file into a `ValueError` with `message`."""
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)  # they are about our calls, not the file
            if matlab := sys.modules.get("scipy.io.matlab"):  # slow to import for other files
                warnings.simplefilter("error", matlab.MatReadWarning)
            yield
    except (NotImplementedError, RecursionError) as error:
        raise Refusal(f"the reader does not support how the file is stored: {error}") from error
    except Exception as error:
        if not _shows_damage(error):
            raise
        raise ValueError(message) from error


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Raise if an array of `shape` is too large to read."""
    if math.prod(shape) > MAX_VALUES:
        raise Refusal(
            f"{name} has shape {shape}, over the limit of {MAX_VALUES:,} values: "
            "split the batch over several files"
        )


class Entry(NamedTuple):
    """An array or a container that has not been read yet.

    Attributes:
        name: its path in the file, as `--variable` takes it.
        kind: what it is, if that is not numbers.
        load: reads the numbers.
        members: lists the fields of a struct, a group or an object.
        elements: lists the entries of a cell array or a struct array, in MATLAB's order.
        stacked_axes: how many leading axes come from cell arrays or struct arrays.
    """

    name: str
    shape: tuple[int, ...]
    kind: str | None
    load: Callable[[], np.ndarray] | None = None
    members: "Callable[[], dict[str, Entry]] | None" = None
    elements: "Callable[[], list[Entry]] | None" = None
    stacked_axes: int = 0

    def _reading(self) -> contextlib.AbstractContextManager[None]:
        check_size(self.name, self.shape)
        return parsing(f"{self.name} cannot be read: {DAMAGED}")

    def read(self) -> np.ndarray:
        """The numbers."""
        if self.members and (inside := self.fields()):
            names = ", ".join(entry.name for entry in list(inside.values())[:12])
            raise ValueError(f"{self.name} is not an array: name one inside it, of {names}")
        if self.load is None:
            raise ValueError(f"{self.name} holds {self.kind} data, not a plain array of numbers")
        with self._reading():
            return self.load()

    def fields(self) -> "dict[str, Entry]":
        """The members by their own names; none for an array."""
        with self._reading():
            return self.members() if self.members else {}

    def entries(self) -> "list[Entry]":
        """The elements; none for an array."""
        with self._reading():
            return self.elements() if self.elements else []
