"""Give an ordinary result the gradients of a soft one, which is the straight-through estimator."""

import dataclasses
from typing import Any, TypeVar

import jax
from jax import Array, lax

from ..result import Allocation, SoftAllocation
from ..scoring import Score

Hard = TypeVar("Hard", bound=Allocation | Score)


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """Return `value`, with the derivatives of `surrogate`."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def straight_through(hard: Hard, soft: SoftAllocation | Score) -> Hard:
    """Combine the values of an ordinary allocation with the gradients of a soft one.

    Args:
        hard: an `Allocation`. To differentiate what the true channel carries, pass its `Score`.
        soft: a soft allocation of the same problems, or its `Score` if `hard` is one.

    Returns:
        A copy of `hard` whose power, rates, objective and multiplier have the derivatives of those
        of `soft`. In a `Score`, every field has them.
    """
    if isinstance(hard, Score) != isinstance(soft, Score):
        raise ValueError("pass two allocations, or the scores of both")
    if hard.rate.shape != soft.rate.shape or hard.user_rate.shape != soft.user_rate.shape:
        raise ValueError("the hard and the soft allocation must be of the same problems")
    hard = lax.stop_gradient(hard)
    names: Any = ("power", "rate", "user_rate", "objective", "multiplier")
    if isinstance(soft, Score):
        names = vars(soft)
    changes: dict[str, Any] = {
        n: with_gradient_of(getattr(hard, n), getattr(soft, n)) for n in names
    }
    return dataclasses.replace(hard, **changes)
