"""The full search of `method="fast"`, for the problems that its first attempt leaves open."""

import jax.numpy as jnp
from jax import Array

from .fill import fill, reassign, spend_exactly
from .pairs import Pairs, Solution
from .search import minimise_dual

_REASSIGN_UP_TO_SUBCARRIERS = 16  # with more, the duality gap is too small to matter


def solve(pairs: Pairs, price: Array) -> Solution:
    """Solve for every user, starting from a guess at λ that may be poor or NaN."""
    lowest, highest = pairs.water_level_range()
    water_level = pairs.peak / price - 1
    water_level = jnp.where(water_level > lowest, jnp.minimum(water_level, highest), lowest)
    user, water_level, bound, steps = minimise_dual(pairs, water_level)
    filling = fill(pairs, user, water_level)
    if len(pairs.gain) > 1 and len(user) <= _REASSIGN_UP_TO_SUBCARRIERS:
        filling = reassign(pairs, filling)
    return spend_exactly(pairs.assigned(filling.user), filling, bound, 2 + steps)
