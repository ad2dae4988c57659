"""Sites on a hexagonal grid. A place is x + jy, in units of the distance between sites."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

RINGS = {1: 0, 7: 1, 19: 2}  # around the middle site, by the number of sites

_TURN = np.exp(1j * np.pi / 3)
_NEIGHBOUR = np.exp(1j * np.pi / 6)  # so each sector faces a neighbouring site
_TRIES = 16


def site_places(sites: int) -> np.ndarray:
    """`[S]` the sites, from the middle outwards."""
    rings = RINGS[sites]
    steps = itertools.product(range(-rings, rings + 1), repeat=2)
    places = [_NEIGHBOUR * (i + j * _TURN) for i, j in steps if abs(i + j) <= rings]
    return np.array(sorted(places, key=lambda x: round(abs(x), 6)))


def copy_shifts(sites: int) -> np.ndarray:
    """`[7]` 0, and the shifts to the six copies of the grid that tile the plane around it."""
    rings = RINGS[sites]
    return np.append(0, _NEIGHBOUR * (rings + 1 + rings * _TURN) * _TURN ** np.arange(6))


def hexagon_corners() -> np.ndarray:
    """`[6]` the corners of the area that is nearest to a site at 0."""
    return _TURN ** np.arange(6) / np.sqrt(3)


def spread_in_hexagon(key: Array, count: int, nearest: float) -> Array:
    """`[count]` places that are uniform in that area, but at least `nearest` from its middle."""
    # The hexagon is three rhombi, each spanned by two corners that are 120° apart.
    side_key, rhombus_key = jax.random.split(key)
    sides = jax.random.uniform(side_key, (2, _TRIES, count))
    rhombus = jax.random.randint(rhombus_key, (_TRIES, count), 0, 3).astype(sides.dtype)
    angles = jnp.stack([rhombus, rhombus + 1]) * (2 * np.pi / 3)
    x, y = ((sides * part(angles)).sum(0) / 3**0.5 for part in (jnp.cos, jnp.sin))
    first_allowed = (jnp.hypot(x, y) >= nearest).argmax(0)
    return jnp.take_along_axis(jax.lax.complex(x, y), first_allowed[None], 0)[0]
