"""Give an ordinary result the gradients of a soft one, which is the straight-through estimator."""

import dataclasses
from typing import Any, TypeVar

import jax
from jax import Array, lax

from ..coded.scoring import GrantScore
from ..result import Allocation, SoftAllocation
from ..scoring import Score

Hard = TypeVar("Hard", bound=Allocation | Score | GrantScore)


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """Return `value`, with the derivatives of `surrogate`."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def straight_through(hard: Hard, soft: SoftAllocation | Score | GrantScore) -> Hard:
    """Combine the values of an ordinary allocation with the gradients of a soft one.

    Args:
        hard: an `Allocation`. To differentiate what the true channel carries, pass its `Score`,
            or a grant's `GrantScore`.
        soft: a soft allocation of the same problems, or its score if `hard` is one.

    Returns:
        A copy of `hard` whose power, rates, objective and multiplier have the derivatives of those
        of `soft`. In a score, every field has them.
    """
    is_score = isinstance(soft, Score | GrantScore)
    if (is_score or isinstance(hard, Score | GrantScore)) and type(hard) is not type(soft):
        raise ValueError("pass two allocations, or the scores of both")
    names = vars(soft) if is_score else ("power", "rate", "user_rate", "objective", "multiplier")
    if any(getattr(hard, name).shape != getattr(soft, name).shape for name in names):
        raise ValueError("the hard and the soft allocation must be of the same problems")
    hard = lax.stop_gradient(hard)
    changes: dict[str, Any] = {
        n: with_gradient_of(getattr(hard, n), getattr(soft, n)) for n in names
    }
    return dataclasses.replace(hard, **changes)
