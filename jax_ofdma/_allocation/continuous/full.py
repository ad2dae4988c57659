"""The full search of `method="fast"`, for the problems that its first attempt leaves open."""

import jax.numpy as jnp
from jax import Array

from .cells import Cells, Solution
from .fill import fill, reassign, spend_exactly
from .search import minimise_dual

_REASSIGN_UP_TO_SUBCARRIERS = 16  # with more, the duality gap is too small to matter


def solve(cells: Cells, price: Array) -> Solution:
    """Solve for every user, starting from a guess at λ that may be poor or NaN."""
    lowest, highest = cells.level_range()
    level = cells.peak / price - 1
    level = jnp.where(level > lowest, jnp.minimum(level, highest), lowest)
    user, level, bound, steps = minimise_dual(cells, level)
    filling = fill(cells, user, level)
    if len(cells.gain) > 1 and len(user) <= _REASSIGN_UP_TO_SUBCARRIERS:
        filling = reassign(cells, filling)
    return spend_exactly(cells.assigned(filling.user), filling, bound, 2 + steps)
