"""Run drops side by side on every device. Points of a sweep share a batch where there is room."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._xla.tiling import map_in_tiles
from ..devices import SPLIT, WHOLE, all_devices, everywhere, on_each_device
from ..own import OwnFunction
from . import figures
from .drop import Structure, Values, key_of_drop, place_users
from .parts import Parts, cell_of_drop

Setting = tuple[Structure, Values]
Figures = dict[str, np.ndarray]


def run_drop(parts: Parts, structure: Structure, values: Values, index: Array) -> dict[str, Array]:
    """Run the drop `index`, and return the figures that a study keeps."""
    cell, key = cell_of_drop(parts, structure, values, index)
    policy = structure.policy if parts.policy is None else parts.policy
    measured = cell.measure(key, policy, structure.slots, warm_up=structure.warm_up)
    users = place_users(structure, values, key_of_drop(values, index))
    if parts.channel is not None:
        users = {"sinr_offset_db": users["sinr_offset_db"]}
    return figures.kept(measured, users, values.classes is not None)


def _run_drops(
    own: Callable[[], Parts], mesh: Mesh, structure: Structure, indices: Array, values: Values
) -> dict[str, Array]:
    """Figures `[points, drops, ...]`, from `values` whose leaves are `[points or 1, 1, ...]`."""

    def run(indices: Array, values: Values) -> dict[str, Array]:
        return map_in_tiles(lambda x: run_drop(own(), structure, *x), (values, indices[None]), 2)

    each = on_each_device(mesh, run, SPLIT, WHOLE, draws_axis=1)
    return everywhere(mesh, each(indices, values))


_drops = jax.jit(functools.partial(_run_drops, Parts), static_argnums=(0, 1))


def program_of(setting: Setting) -> Hashable:
    """What is equal for the settings that one compiled program can run."""
    leaves, structure = jax.tree.flatten(setting[1])
    return setting[0], structure, *map(np.shape, leaves)


def stack_values(values: Sequence[Values]) -> Values:
    """Leaves `[points, 1, ...]`, or `[1, 1, ...]` where all points have the same value."""

    def stack(*each: Any) -> np.ndarray:
        is_swept = any(not np.array_equal(x, each[0]) for x in each)
        return np.stack(each if is_swept else each[:1])[:, None]

    return jax.tree.map(stack, *values)


class Batches:
    """The points of a sweep that run the same programs.

    Args:
        settings: by the point's number, the setting of each scheme.
        own: for each scheme, its `Parts.as_function`, or None if nothing in it is the user's.
        drops: the drops of one point that run at once.
        room: the drops of all points that may run at once.
    """

    def __init__(
        self,
        settings: dict[int, list[Setting]],
        own: Sequence[OwnFunction | None],
        drops: int,
        room: int,
    ) -> None:
        self.drops, self._points, self._own = drops, list(settings), own
        batches = math.ceil(len(settings) / max(1, room // drops))
        self._sharing = math.ceil(len(settings) / batches)  # equal parts waste least
        self._schemes = [
            (each[0][0], stack_values([values for _, values in each]))
            for each in zip(*settings.values(), strict=True)
        ]
        self._ready: dict[tuple[int, int], list[Figures]] = {}

    def figures(self, point: int, first_drop: int) -> list[Figures]:
        """Each scheme's figures `[drops, ...]` at one point. Its neighbours' are kept for later."""
        if (point, first_drop) not in self._ready:
            start = self._points.index(point) // self._sharing * self._sharing
            # A short last batch repeats its last point, so that it needs no program of its own.
            rows = np.minimum(start + np.arange(self._sharing), len(self._points) - 1)
            found = self._run(rows, first_drop)
            self._ready = {
                (self._points[row], first_drop): _select(found, place)
                for place, row in enumerate(rows)
            }
        return self._ready.pop((point, first_drop))

    def _run(self, rows: np.ndarray, first_drop: int) -> list[Figures]:
        mesh, found = all_devices(), []
        indices = np.arange(first_drop, first_drop + self.drops, dtype=np.uint32)
        for own, (structure, stacked) in zip(self._own, self._schemes, strict=True):
            values = jax.tree.map(lambda x: x if len(x) == 1 else x[rows], stacked)
            if own is None:
                found.append(_drops(mesh, structure, indices, values))
            else:
                found.append(own.run(_run_drops, (mesh, structure), indices, values))
            if mesh.size > 1:
                jax.block_until_ready(found[-1])  # CPU collectives must not overtake each other
        return jax.device_get(found)


def _select(found: list[Figures], place: int) -> list[Figures]:
    """One point's figures. A scheme that the sweep does not affect has run for one point only."""
    return jax.tree.map(lambda x: x[min(place, len(x) - 1)], found)
