"""Pytrees of the last few slots' values, stacked along a first axis."""

from typing import TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def filled(item: Tree, slots: int) -> Tree:
    """A delay line that holds `slots` copies of `item`."""
    return jax.tree.map(lambda x: jnp.repeat(jnp.asarray(x)[None], slots, 0), item)


def push(line: Tree, item: Tree) -> tuple[Tree, Tree]:
    """Add an item to a delay line. Return the line, and the oldest item, which has left it."""
    longer = jax.tree.map(
        lambda old, new: jnp.concatenate([old, jnp.asarray(new, old.dtype)[None]]), line, item
    )
    return jax.tree.map(lambda x: x[1:], longer), jax.tree.map(lambda x: x[0], longer)


def with_newest(history: jax.Array, newest: jax.Array) -> jax.Array:
    """Put a value at the start of a history that is ordered newest first, and drop the oldest."""
    return jnp.concatenate([newest[None], history[:-1]])
