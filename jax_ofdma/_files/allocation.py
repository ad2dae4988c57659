"""Allocations on disk."""

import csv
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy

from .._allocation.result import (
    Allocation,
    ConstrainedAllocation,
    ConstrainedDiscreteAllocation,
    DiscreteAllocation,
)
from .._support.host import PathLike, atomic_write, check_destination, naming
from .._support.text import as_csv_text, check_version
from .containers.archives import open_arrays
from .suffixes import ALLOCATION_SUFFIXES

_VERSION = 1
_MATLAB_BYTES = 2**31 - 1024  # the variable's header counts too
_PER_SUBCARRIER = ("user", "power", "rate", "level", "bits")
# By whether a file has the fields `level` and `reachable`.
_KINDS: dict[tuple[bool, bool], type[Allocation]] = {
    (False, False): Allocation,
    (True, False): DiscreteAllocation,
    (False, True): ConstrainedAllocation,
    (True, True): ConstrainedDiscreteAllocation,
}


def _per_user(fields: dict[str, np.ndarray]) -> list[str]:
    """The multipliers that each user has of its own."""
    names = ("multiplier", "rate_multiplier")
    return [x for x in names if x in fields and fields[x].ndim > fields["status"].ndim]


def _write_csv(file: IO[str], fields: dict[str, np.ndarray], labels: Sequence[str] | None) -> None:
    """One row per subcarrier, with the figures of its owner and of its problem."""
    user, names = fields["user"], [name for name in fields if name != "user_rate"]
    count, subcarriers = fields["status"].size, user.shape[-1]
    owned = {
        name: np.where(user >= 0, np.take_along_axis(fields[name], user, -1), np.nan)
        for name in _per_user(fields)
    }
    wide = (*_PER_SUBCARRIER, *owned)
    flat = [
        (fields | owned)[name].reshape(count, subcarriers if name in wide else 1) for name in names
    ]
    owners = [*map(as_csv_text, labels or ()), ""]  # the last is for user -1
    writer = csv.writer(file)
    writer.writerow(
        ["problem", "subcarrier", *(["label"] if labels else []), *names, "format_version"]
    )
    for problem in range(count):
        columns = [np.broadcast_to(values[problem].astype(str), subcarriers) for values in flat]
        if labels:
            columns.insert(0, np.array(owners)[flat[0][problem]])
        writer.writerows(
            [problem, k, *row, _VERSION] for k, row in enumerate(zip(*columns, strict=True))
        )


def save_allocation(
    path: PathLike, allocation: Allocation, *, labels: Sequence[str] | None = None
) -> None:
    """Write an allocation to a file, atomically.

    Args:
        path: a name that ends in .npz, .mat or .csv.
        allocation: an `Allocation` of any kind.
        labels: the users' names, for a CSV file.
    """
    suffix = check_destination(path, ALLOCATION_SUFFIXES).suffix.lower()
    if not isinstance(allocation, Allocation):
        raise ValueError(f"only an Allocation can be saved, not a {type(allocation).__name__}")
    fields: dict[str, Any] = {name: np.asarray(values) for name, values in vars(allocation).items()}
    if labels is not None and len(labels) != fields["user_rate"].shape[-1]:
        raise ValueError(
            f"there are {len(labels)} labels for {fields['user_rate'].shape[-1]} users"
        )
    for name, values in fields.items():
        if suffix == ".mat" and values.nbytes > _MATLAB_BYTES:
            raise ValueError(
                f"cannot write {path}: {name} takes {values.nbytes:,} bytes, and MATLAB reads "
                "under 2 GiB a variable from such a file: save as .npz"
            )
    with atomic_write(path, text=suffix == ".csv") as file:
        if suffix == ".csv":
            _write_csv(file, fields, labels)
        elif suffix == ".npz":
            np.savez(file, **fields, format_version=_VERSION)
        else:  # MATLAB has no arrays of under two axes, so the shapes are kept too
            shapes = {"user_shape": np.array(fields["user"].shape, np.int64)}
            if "multiplier" in _per_user(fields):
                shapes["is_uplink"] = np.ones(1, np.int64)
            scipy.io.savemat(file, fields | shapes | {"format_version": _VERSION})


def load_allocation(path: PathLike) -> Allocation:
    """Read an allocation that `save_allocation` wrote.

    Args:
        path: a .npz or .mat file.

    Returns:
        An `Allocation` of the kind that was saved, whose fields are NumPy arrays.
    """
    path = Path(path)
    with naming(path):
        if path.suffix.lower() not in (".npz", ".mat"):
            raise ValueError("only .npz and .mat files load as an Allocation")
        with open_arrays(path) as (_, arrays):
            kind = _KINDS["level" in arrays, "reachable" in arrays]
            names = [field.name for field in dataclasses.fields(kind)]
            if "format_version" in arrays:
                check_version(arrays["format_version"].read().item(), _VERSION)
            if missing := [name for name in (*names, "format_version") if name not in arrays]:
                raise ValueError(f"this is not a saved allocation: it lacks {missing[0]}")
            fields: dict[str, Any] = {name: arrays[name].read() for name in names}
            if "user_shape" in arrays:
                *batch, subcarriers = arrays["user_shape"].read().ravel()
                users = (
                    fields["user_rate"].size // math.prod(batch)
                    if all(batch)
                    else fields["user_rate"].shape[-1]
                )
                by_user = [
                    "user_rate",
                    "rate_multiplier",
                    *["multiplier"] * ("is_uplink" in arrays),
                ]
                last = dict.fromkeys(_PER_SUBCARRIER, (subcarriers,))
                last |= dict.fromkeys(by_user, (users,))
                fields = {
                    name: x.reshape((*batch, *last.get(name, ()))) for name, x in fields.items()
                }
    return kind(**fields)
