"""Compile a solver for a batch, and differentiate it without entering its search."""

import dataclasses
import functools
import math
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import NamedSharding

from .batching import batch_layout, map_devices, map_problems
from .problem import Inputs


class Solver(Protocol):
    """An allocator of one problem. It is hashable, and its fields are its static options."""

    def solve(self, inputs: Inputs, settings: Any) -> tuple[Any, Any]:
        """The result, and whatever else `linearise` needs; never differentiated."""

    def linearise(self, inputs: Inputs, settings: Any, result: Any, notes: Any) -> dict[str, Any]:
        """Result fields by name, whose first derivatives are those of the solution."""

    def working_cells(self, cells: int, settings: Any) -> int:
        """The working size of a problem with M×K = `cells`."""


def _solve_batch(solver: Solver, inputs: Inputs, settings: Any) -> tuple[Any, Any]:
    cells = solver.working_cells(math.prod(inputs.cnr.shape[-2:]), settings)
    return map_problems(lambda one: solver.solve(one, settings), inputs, inputs.budget.ndim, cells)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(solver: Solver, inputs: Inputs, settings: Any) -> Any:
    return _solve_batch(solver, inputs, settings)[0]


@_differentiable.defjvp
def _differentiate(solver: Solver, primals: Any, tangents: Any) -> tuple[Any, Any]:
    result, notes = _solve_batch(solver, *primals)

    def near_solution(inputs: Inputs, settings: Any) -> dict[str, Any]:
        return map_problems(
            lambda one: solver.linearise(one[0], settings, *one[1:]),
            (inputs, result, notes),
            inputs.budget.ndim,
        )

    def zero(leaf: Any) -> Any:
        if np.issubdtype(leaf.dtype, np.floating):
            return jax.numpy.zeros_like(leaf)
        return np.zeros(leaf.shape, jax.dtypes.float0)

    _, changes = jax.jvp(near_solution, primals, tangents)
    return result, dataclasses.replace(jax.tree.map(zero, result), **changes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(solver: Solver, layout: NamedSharding | None, inputs: Inputs, settings: Any) -> Any:
    return map_devices(functools.partial(_differentiable, solver), inputs, settings, layout)


def run(solver: Solver, inputs: Inputs, settings: Any = None) -> Any:
    """Solve every problem of a batch. `settings` is a pytree that all of them share."""
    return _compiled(solver, batch_layout(inputs, inputs.budget.ndim), inputs, settings)
