"""Classes of users, each with its own traffic and needs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import check_count, is_traced
from . import ranges
from .traffic import Traffic

_NEEDS = ("bler_target", "priority", "guaranteed_rate", "min_share", "max_share")


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["traffic", *_NEEDS], meta_fields=["users"]
)
@dataclasses.dataclass(frozen=True)
class UserClass:
    """Users of a `CodedScheduler` who have the same needs; a pytree.

    A cell's first class has its first users, and so on. The last four attributes work with any rule
    and any policy but `round_robin`. They scale the policy's weights, or add the logarithm of that
    factor to its scores.

    Attributes:
        users: how many there are.
        traffic: their `Traffic`, with its deadline, or None for full buffers.
        bler_target: a limit on each user's mean BLER of first transmissions.
        priority: a constant factor on their weights.
        guaranteed_rate: the bits per slot that each gets on average, if it has that many to send.
        min_share: the least part of the PRBs that the class gets on average, while it has bits.
        max_share: the greatest part. Over n slots, new blocks exceed it by at most 6/n.
    """

    users: int
    traffic: Traffic | None = None
    bler_target: Any = None
    priority: Any = None
    guaranteed_rate: Any = None
    min_share: Any = None
    max_share: Any = None


def check_classes(classes: Any) -> None:
    """Raise unless the classes' settings are sound and can be met together. Traced ones pass."""
    if not isinstance(classes, list | tuple) or not all(isinstance(x, UserClass) for x in classes):
        raise ValueError(f"classes must be a list of UserClass, not {classes!r}")
    for each in classes:
        check_count("a class's users", each.users)
        ranges.check_number_fields(each, ranges.USER_CLASS)
        if not isinstance(each.traffic, Traffic | None):
            raise ValueError(f"a class's traffic must be a Traffic or None, not {each.traffic!r}")
    shares = [(x.min_share, x.max_share) for x in classes if x.min_share is not None]
    if is_traced(shares):
        return
    if any(most is not None and least > most for least, most in shares):
        raise ValueError("a class's min_share must not be above its max_share")
    if (least := sum(float(least) for least, _ in shares)) > 1 + 1e-6:
        raise ValueError(f"the classes' min_share add up to {least:g}, which is more than the band")


def for_users(classes: Sequence[UserClass], name: str, default: Any, dtype: Any) -> Array | None:
    """`[M]` each user's value of an attribute, or else `default`; None if no class has one."""
    values = [getattr(each, name) for each in classes]
    if all(x is None for x in values):
        return None
    return jnp.concatenate(
        [
            jnp.full(each.users, default if x is None else x, dtype)
            for each, x in zip(classes, values, strict=True)
        ]
    )
