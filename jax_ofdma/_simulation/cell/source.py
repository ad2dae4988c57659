"""Cells that are drawn anew for each episode, in training and in environments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._scheduling.coded import CodedScheduler
from ..._scheduling.scheduler import Scheduler
from .batches import program_of, stack_values
from .drop import drop_cell
from .names import OURS
from .parts import RULE_PREFIX
from .scenario import CellScenario
from .setting import set_up

Cell = Scheduler | CodedScheduler
DrawCell = Callable[[Array], Cell]


def cell_source(scheduler: Any) -> DrawCell:
    """A JAX function from a key to a cell, for a cell, a scenario or such a function."""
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
    settings = [set_up(scenario.at(x), OURS) for x in scenario.points()]
    sweeps_a_rule = any(key.startswith(RULE_PREFIX) for key in scenario.sweep)
    if len(set(map(program_of, settings))) > 1 or sweeps_a_rule:
        raise ValueError(
            f"one program cannot train on this sweep of {', '.join(scenario.sweep)}: sweep only "
            "quantities such as loads, SNRs and speeds, and not sizes, names or a rule's parameters"
        )
    stacked = stack_values([values for _, values in settings])

    def draw(key: Array) -> Cell:
        point_key, drop_key = jax.random.split(key)
        point = jax.random.randint(point_key, (), 0, len(settings))
        values = jax.tree.map(lambda x: jnp.asarray(x)[point if len(x) > 1 else 0, 0], stacked)
        return drop_cell(settings[0][0], values, drop_key)[0]

    return draw
