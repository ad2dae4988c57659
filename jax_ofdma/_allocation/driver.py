"""Compile a solver for a batch, and differentiate it without entering its search."""

import dataclasses
import functools
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding

from .._support.memory import explains_memory
from .._xla.devices import batch_layout, map_devices
from .._xla.loops import per_device
from .batching import map_and_retry, map_problems

Inputs = Any  # a named tuple with a `budget` `[...]`, whose first field is `[..., M or N, K]`


class Solver(Protocol):
    """An allocator of one problem. It is hashable, and its fields are its static options.

    It may also have `retry(inputs, result, notes)`, which returns both again. That sees many
    tiles at once, so it can gather their few hard problems.
    """

    def solve(self, inputs: Inputs, settings: Any) -> tuple[Any, Any]:
        """The result, and whatever else `linearise` needs; never differentiated."""

    def linearise(self, inputs: Inputs, settings: Any, result: Any, notes: Any) -> dict[str, Any]:
        """Result fields by name, whose first derivatives are those of the solution."""

    def working_pairs(self, pairs: int, settings: Any) -> int:
        """What a problem with M×K = `pairs` takes of a CPU's cache. It affects speed only."""


@jax.custom_jvp
def _first_order_only(values: Any) -> Any:
    return values


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("the allocators have first derivatives only")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _real_fields(solver: Solver, arguments: Any, result: Any, notes: Any) -> dict[str, Any]:
    """The result's floating-point fields, as a function of the arguments that gave it."""
    return {name: x for name, x in vars(result).items() if jnp.issubdtype(x.dtype, jnp.floating)}


@_real_fields.defjvp
def _differentiate(solver: Solver, primals: Any, tangents: Any) -> tuple[Any, Any]:
    arguments, result, notes = primals

    def near_solution(inputs: Inputs, settings: Any) -> dict[str, Any]:
        return map_problems(
            lambda one: solver.linearise(one[0], settings, *one[1:]),
            (inputs, result, notes),
            inputs.budget.ndim,
            math.prod(inputs[0].shape[-2:]),
        )

    fields = _real_fields(solver, *primals)
    _, changes = jax.jvp(near_solution, _first_order_only(arguments), tangents[0])
    return fields, jax.tree.map(jnp.zeros_like, fields) | changes


def _solve_batch(solver: Solver, inputs: Inputs, settings: Any) -> Any:
    arguments = per_device((inputs, settings))
    inputs, settings = lax.stop_gradient(arguments)
    pairs = solver.working_pairs(math.prod(inputs[0].shape[-2:]), settings)

    def solve(one: Inputs) -> Any:
        return solver.solve(one, settings)

    if hasattr(solver, "retry"):
        result, notes = map_and_retry(solve, solver.retry, inputs, inputs.budget.ndim, pairs)
    else:
        result, notes = map_problems(solve, inputs, inputs.budget.ndim, pairs)
    return dataclasses.replace(result, **_real_fields(solver, arguments, result, notes))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(solver: Solver, layout: NamedSharding | None, inputs: Inputs, settings: Any) -> Any:
    return map_devices(functools.partial(_solve_batch, solver), inputs, settings, layout)


@explains_memory
def run(solver: Solver, inputs: Inputs, settings: Any = None) -> Any:
    """Solve every problem of a batch. `settings` is a pytree that all of them share."""
    return _compiled(solver, batch_layout(inputs, inputs.budget.ndim), inputs, settings)
