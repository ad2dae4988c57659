"""A delay line of pytrees, for feedback that is on its way."""

from typing import Any

import jax
import jax.numpy as jnp


def empty_line(like: Any, slots: int) -> Any:
    """A line that holds `slots` items of zeros."""
    return jax.tree.map(lambda x: jnp.zeros((slots, *x.shape), x.dtype), like)


def push(line: Any, item: Any) -> tuple[Any, Any]:
    """Put in an item. Return the line, and the oldest item, which has left it."""
    longer = jax.tree.map(
        lambda old, new: jnp.concatenate([old, jnp.asarray(new)[None]]), line, item
    )
    return jax.tree.map(lambda x: x[1:], longer), jax.tree.map(lambda x: x[0], longer)
