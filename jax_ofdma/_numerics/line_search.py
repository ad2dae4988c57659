"""Bisection and golden section."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._xla.fusion import materialise
from .._xla.loops import choose, repeat, repeat_while
from .implicit import Found, with_derivatives

_GOLDEN = (math.sqrt(5) - 1) / 2


def _interval(lower: ArrayLike, upper: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(lower, upper, float)
    return jnp.broadcast_arrays(jnp.asarray(lower, dtype), jnp.asarray(upper, dtype))


def bisect(
    function: Callable[[Array], Array],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    tolerance: float = 0.0,
    max_steps: int = 64,
    rising: bool | None = None,
) -> tuple[Array, Array]:
    """Find, element by element, where a monotone `function` changes sign.

    Args:
        function: maps `[...]` to `[...]`; rising or falling.
        lower, upper: `[...]` ends of the bracket.
        tolerance: stop once every bracket is this narrow.
        max_steps: stop after this many halvings in any case.
        rising: whether `function` rises, if that is known. It saves two evaluations.

    Returns:
        The roots `[...]` (an end of the bracket if it holds none), and the steps spent.
        The roots have implicit derivatives, which are not finite where `function` is flat.

    >>> root, _ = bisect(lambda x: x * x - 2, 0.0, 2.0)
    >>> print(f"{root:.5f}")
    1.41421
    """
    lower, upper = _interval(lower, upper)
    shape = jax.eval_shape(function, lower).shape
    rises = function(upper) > function(lower) if rising is None else rising
    lower, upper = (jnp.broadcast_to(end, shape) for end in (lower, upper))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        value = materialise(lax.stop_gradient(function(middle)))  # both new ends read it
        return choose((value > 0) == rises, (low, middle), (middle, high))

    first = lax.stop_gradient((lower, upper))
    if isinstance(max_steps, int) and isinstance(tolerance, float) and tolerance == 0:
        # With a fixed number of steps, a GPU need not wait for the host after each.
        (low, high), steps = repeat(lambda _, x: halve(x), first, max_steps), jnp.int32(max_steps)
    else:
        (low, high), steps = repeat_while(
            lambda bracket: jnp.any(bracket[1] - bracket[0] > tolerance), halve, first, max_steps
        )
    found = Found((low + high) / 2, lower, upper, low, high)
    return with_derivatives(function, found, is_minimum=False), steps


class _Section(NamedTuple):
    """A bracket, the best point seen in it, and the function's value there."""

    low: Array
    high: Array
    best: Array
    lowest: Array


def _narrow(
    function: Callable[[Array], Array],
    low: Array,
    high: Array,
    first: Array,
    radius: float | None,
    tolerance: float,
    max_steps: int,
) -> tuple[_Section, Array]:
    def step(state: _Section) -> _Section:
        low, high, best, lowest = state
        move = (1 - _GOLDEN) * (jnp.where(high - best > best - low, high, low) - best)
        if radius is not None:
            longest = radius + _GOLDEN * jnp.abs(best - first)
            move = jnp.clip(move, -longest, longest)
        probe = jnp.where(lowest == jnp.inf, best, best + move)
        value = lax.stop_gradient(function(probe)).astype(lowest.dtype)
        best, worse = choose(value < lowest, (probe, best), (best, probe))
        low, high = jnp.where(worse < best, worse, low), jnp.where(worse > best, worse, high)
        return _Section(low, high, best, jnp.minimum(value, lowest))

    # The first point is evaluated inside the loop too, so `function` is compiled once.
    start = _Section(low, high, first, jnp.full_like(low, jnp.inf))
    return repeat_while(lambda x: x.high - x.low > tolerance, step, start, max_steps)


def golden_section(
    function: Callable[[Array], Array],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    tolerance: float = 1e-4,
    max_steps: int = 64,
) -> tuple[Array, Array]:
    """Minimise a scalar function that has one minimum in an interval.

    Args:
        function: maps a number to a number.
        lower, upper: the ends of the interval.
        tolerance: stop once the interval is this narrow.
        max_steps: stop after this many evaluations in any case.

    Returns:
        The best point seen, and the number of evaluations. The point has implicit derivatives,
        which need two derivatives of `function` and are NaN at a kink.

    >>> point, _ = golden_section(lambda x: (x - 1) ** 2, -3.0, 4.0)
    >>> print(f"{point:.3f}")
    1.000
    """
    lower, upper = _interval(lower, upper)
    if lower.ndim:
        raise ValueError(f"lower and upper must be numbers, not of shape {lower.shape}: use vmap")
    low, high = lax.stop_gradient((lower, upper))
    first = high - _GOLDEN * (high - low)
    last, steps = _narrow(function, low, high, first, None, tolerance, max_steps)
    found = Found(last.best, lower, upper, last.low, last.high)
    return with_derivatives(function, found, is_minimum=True), steps


def golden_section_near(
    function: Callable[[Array], Array], lower: Array, upper: Array, guess: Array, radius: float
) -> tuple[Array, Array]:
    """`golden_section` without derivatives, for a minimum that is likely near `guess`.

    The bracket starts at `radius` around `guess`. While `function` still falls at an end, it
    widens in golden steps, as far as `lower` or `upper`.
    """
    guess = jnp.where(guess > lower, jnp.minimum(guess, upper), lower)  # it may be NaN
    last, steps = _narrow(function, lower, upper, guess, radius, tolerance=1e-4, max_steps=64)
    return last.best, steps
