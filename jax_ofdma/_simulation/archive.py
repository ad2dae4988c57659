"""A .npz file that holds a header of plain data beside its arrays."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._support.host import atomic_write
from .statistics import Tally


def write_archive(path: Path, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replace the file, atomically."""
    text: Any = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    with atomic_write(path) as file:
        np.savez_compressed(file, **text, **arrays)


def read_archive(path: Path) -> tuple[Any, Tally]:
    """The header and the arrays. The archive's checksums catch damage to any of them."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def join_points(points: list[Tally]) -> Tally:
    """The arrays of several points of a study, under distinct names."""
    return {f"point {i}/{name}": x for i, point in enumerate(points) for name, x in point.items()}


def split_points(arrays: Tally, count: int) -> list[Tally]:
    """Undo `join_points`, for `count` points. Other arrays are passed over."""
    points: dict[str, Tally] = {f"point {i}": {} for i in range(count)}
    for key, array in arrays.items():
        point, _, name = key.partition("/")
        if point in points:
            points[point][name] = array
    return list(points.values())
