"""The cells that a policy is trained on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._scheduling.coded import CodedScheduler
from .._scheduling.scheduler import Scheduler
from .._simulation.cell.scenario import CellScenario
from .._simulation.cell.setting import drop_cell, set_up

Cell = Scheduler | CodedScheduler
DrawCell = Callable[[Array], Cell]


def cell_source(scheduler: Any) -> DrawCell:
    """A JAX function from a key to a cell, for anything that `train` takes as its scheduler."""
    if isinstance(scheduler, CellScenario):
        return _drops(scheduler)

    def draw(key: Array) -> Cell:
        is_function = callable(scheduler) and not isinstance(scheduler, type)
        cell = scheduler(key) if is_function else scheduler
        if not isinstance(cell, Cell):
            raise ValueError(
                "scheduler must be a Scheduler, a CodedScheduler, a CellScenario, or a function "
                f"from a key to one of the first two, but it gives {cell!r}"
            )
        return cell

    return draw


def _drops(scenario: CellScenario) -> DrawCell:
    """Drops with our rule, each at a random point of the sweep."""
    layouts, values = zip(*(set_up(scenario.at(x), "") for x in scenario.points()), strict=True)
    kinds = {(jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x))) for x in values}
    if len(kinds) > 1 or any(layout != layouts[0] for layout in layouts):
        raise ValueError(
            f"one program cannot train on this sweep of {', '.join(scenario.sweep)}: sweep only "
            "quantities such as loads, SNRs and speeds, and not sizes or names"
        )

    def draw(key: Array) -> Cell:
        point_key, drop_key = jax.random.split(key)
        point = jax.random.randint(point_key, (), 0, len(values))

        def at_point(*each: Any) -> Array:
            is_swept = any(not np.array_equal(x, each[0]) for x in each)
            return jnp.asarray(np.stack(each))[point] if is_swept else jnp.asarray(each[0])

        return drop_cell(layouts[0], jax.tree.map(at_point, *values), drop_key)[0]

    return draw
