"""Go between a network's list of M users, and rows of U places for each of its C cells."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def members(cell: Array, cells: int, most: int) -> Array:
    """`[C, most]` the first users of each cell in their order, and then -1."""

    def first(index: Array) -> Array:
        return jnp.flatnonzero(cell == index, size=most, fill_value=-1).astype(jnp.int32)

    return jax.vmap(first)(jnp.arange(cells, dtype=cell.dtype))


class Membership(NamedTuple):
    """Who is in which cell."""

    cell: Array  # [M], or -1
    user: Array  # [C, U], or -1 for an empty place
    place: Array  # [M] an index into the flattened `user`, or -1

    @classmethod
    def of(cls, cell: Array, cells: int, most: int) -> "Membership":
        """With room for `most` users in each cell."""
        user = members(cell, cells, most)
        places = jnp.arange(user.size, dtype=jnp.int32)
        place = jnp.full_like(cell, -1).at[user.ravel()]
        return cls(cell, user, place.set(places, mode="drop", wrap_negative_indices=False))

    @property
    def is_complete(self) -> Array:
        """Whether every user who has a cell has a place in it."""
        return ((self.place >= 0) | (self.cell == -1)).all()

    def by_cell(self, values: Tree) -> Tree:
        """Leaves `[M, ...]` as `[C, U, ...]`. An empty place repeats some user's entry."""
        return jax.tree.map(lambda x: jnp.asarray(x)[jnp.maximum(self.user, 0)], values)

    def by_cell_or_zero(self, values: Tree) -> Tree:
        """`by_cell`, with 0 for an empty place."""
        return jax.tree.map(lambda x: _taken(x, self.user, 0), values)

    def by_user(self, values: Tree, fill: float = 0) -> Tree:
        """Leaves `[C, U, ...]` as `[M, ...]`, with `fill` for a user who has no place."""
        return jax.tree.map(lambda x: _taken(jax.lax.collapse(x, 0, 2), self.place, fill), values)


def _taken(values: Array, index: Array, fill: float) -> Array:
    return values.at[index].get(mode="fill", fill_value=fill, wrap_negative_indices=False)
