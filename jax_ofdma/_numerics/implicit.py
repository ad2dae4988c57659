"""Derivatives of roots and minima, from their defining equations rather than from the search."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Function = Callable[[Array], Array]


class Found(NamedTuple):
    """The outcome of a search on `[lower, upper]`, whose last bracket was `[low, high]`."""

    point: Array
    lower: Array
    upper: Array
    low: Array
    high: Array


def _slope(function: Function, point: Array) -> Array:
    """The derivative of a function that works element by element."""
    return jax.jvp(function, (point,), (jnp.ones_like(point),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(is_minimum: bool, jaxpr: Any, found: Found, parameters: list[Array]) -> Array:
    return found.point


@_solution.defjvp
def _differentiate(is_minimum: bool, jaxpr: Any, primals: Any, tangents: Any) -> Any:
    (found, parameters), (moves, changes) = primals, tangents
    point = _solution(is_minimum, jaxpr, *primals)

    def equation(x: Array, parameters: list[Array] = parameters) -> Array:
        def function(x: Array) -> Array:
            return jax.core.eval_jaxpr(jaxpr, parameters, x)[0].astype(x.dtype)

        return _slope(function, x) if is_minimum else function(x)

    first, last, slope = equation(found.lower), equation(found.upper), _slope(equation, point)
    if is_minimum:
        at_lower = (found.low == found.lower) & (first > 0)
        at_upper = (found.high == found.upper) & (last < 0)
        reach = found.high - found.low + 0.01 * (found.upper - found.lower)
        is_kink = ~(at_lower | at_upper | (jnp.abs(equation(point)) <= reach * slope))
    else:
        outside = jnp.sign(first) * jnp.sign(last) > 0
        at_lower = outside & (point - found.lower < found.upper - point)
        at_upper = outside & ~at_lower
    _, change = jax.jvp(lambda given: equation(point, given), (parameters,), (changes,))
    within = -change / jnp.where(at_lower | at_upper, 1, slope)
    if is_minimum:  # at a kink the formula would miss how the parameters move the point
        moved = sum(x.sum().astype(point.dtype) for x in changes if x.dtype.kind == "f")
        within += jnp.where(is_kink, jnp.nan, 0).astype(point.dtype) * moved
    return point, jnp.where(at_lower, moves.lower, jnp.where(at_upper, moves.upper, within))


def with_derivatives(function: Function, found: Found, *, is_minimum: bool) -> Array:
    """`found.point`, differentiable by the ends and by whatever `function` closes over.

    `function` is differentiated only if the point is, so it need not have a derivative otherwise.
    """
    traced = jax.make_jaxpr(lambda x: function(x))(found.point)  # a new function is never cached
    return _solution(is_minimum, traced.jaxpr, found, list(traced.consts))
