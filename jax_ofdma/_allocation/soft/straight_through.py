"""Hard forward, soft backward."""

import dataclasses
from typing import Any, TypeVar

import jax
from jax import Array, lax

from ..result import Allocation, SoftAllocation

Hard = TypeVar("Hard", bound=Allocation)


@jax.custom_jvp
def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`."""
    return value


with_gradient_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def straight_through(hard: Hard, soft: SoftAllocation) -> Hard:
    """`hard`, whose power, rates, objective and multiplier have the derivatives of `soft`'s."""
    if hard.power.shape != soft.power.shape or hard.user_rate.shape != soft.user_rate.shape:
        raise ValueError("the hard and the soft allocation must be of the same problems")
    hard = lax.stop_gradient(hard)
    names = ("power", "rate", "user_rate", "objective", "multiplier")
    changes: dict[str, Any] = {
        n: with_gradient_of(getattr(hard, n), getattr(soft, n)) for n in names
    }
    return dataclasses.replace(hard, **changes)
