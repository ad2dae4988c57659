"""How a plane wave, and a cone of them, meets a line or a panel of antennas.

The panel stands upright. Its antennas are half a wavelength apart, and are counted row by row.
Azimuth is measured from the panel's normal towards its last column, and elevation from the horizon
towards its last row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.checks import as_real, check_count, check_finite, check_per_user, is_traced
from .._xla.complexes import phasor, scale
from .propagation import MODELS, STREET_HEIGHT_M
from .site import Site

MOST_ANTENNAS = 64
SECTOR_DEG = 120.0
MOST_SPREAD_DEG = 60


def panel_shape(antennas: Any) -> tuple[int, int]:
    """The rows and columns of `antennas`, which is a count for a line, or such a pair."""
    shape = tuple(antennas) if isinstance(antennas, list | tuple) else (1, antennas)
    if len(shape) != 2:
        raise ValueError(f"antennas must be a number, or (rows, columns), not {antennas!r}")
    for size in shape:
        check_count("antennas", size, most=MOST_ANTENNAS)
    rows, columns = map(int, shape)
    check_count("the number of antennas", rows * columns, most=MOST_ANTENNAS)
    return rows, columns


def as_angles(
    azimuth: Any, elevation: Any, azimuth_spread: Any, elevation_spread: Any
) -> list[Array]:
    """Check the arguments of `ArrayChannel` in degrees, and return them `[M]` in radians."""
    shape = as_real("azimuth_deg", azimuth).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"azimuth_deg must have one entry per user, not shape {shape}")

    def radians(name: str, degrees: Any, least: float, most: float) -> Array:
        if not is_traced(degrees):
            check_finite(name, degrees, least=least, most=most)
        degrees = as_real(name, degrees, jax.dtypes.canonicalize_dtype(float))
        check_per_user(name, degrees.shape, shape[0])
        return jnp.deg2rad(jnp.broadcast_to(degrees, shape))

    return [
        radians("azimuth_deg", azimuth, -360, 360),
        radians("elevation_deg", elevation, -90, 90),
        radians("spread_deg", azimuth_spread, 0, MOST_SPREAD_DEG),
        radians("elevation_spread_deg", elevation_spread, 0, MOST_SPREAD_DEG),
    ]


def random_azimuths(key: Array, users: int) -> Array:
    """`[M]` degrees across the sector, independent of what else a drop draws from `key`."""
    return SECTOR_DEG * (jax.random.uniform(jax.random.fold_in(key, 2**31), (users,)) - 0.5)


def elevations(site: Site, distance_m: Array) -> Array:
    """The degrees above the horizon at which the site's mast sees users; they are negative."""
    return jnp.rad2deg(jnp.arctan((STREET_HEIGHT_M - MODELS[site.model].height_m) / distance_m))


def steering(shape: tuple[int, int], azimuth: Array, elevation: Array) -> Array:
    """The gains `[..., A]` towards the directions `[...]`, in radians."""
    row, column = np.indices(shape).reshape(2, *[1] * azimuth.ndim, -1).astype(azimuth.dtype)
    across, up = jnp.sin(azimuth) * jnp.cos(elevation), jnp.sin(elevation)
    return phasor(np.pi * (across[..., None] * column + up[..., None] * row))


def _gaussian_rule(antennas: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, dense enough for the phase across that many antennas at any spread."""
    nodes = np.linspace(-4.5, 4.5, 6 * antennas + 19)
    weights = np.exp(-(nodes**2) / 2)
    return nodes.astype(dtype), (weights / weights.sum()).astype(dtype)


def _mean_powers(phases: Array, weights: np.ndarray, count: int) -> Array:
    """`[count, T]` the mean of exp(j·n·`phases`) `[T, S]` by `weights` `[S]`, for n from 0."""
    cosine, sine = jnp.cos(phases), jnp.sin(phases)

    def turn(parts: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        real, imaginary = parts
        mean = lax.complex(*(jnp.dot(x, weights, precision="highest") for x in parts))
        return (real * cosine - imaginary * sine, real * sine + imaginary * cosine), mean

    return lax.scan(turn, (0 * sine + 1, 0 * sine), length=count)[1]


def covariance(
    shape: tuple[int, int],
    azimuth: Array,
    elevation: Array,
    azimuth_spread: Array,
    elevation_spread: Array,
) -> Array:
    """E h hᴴ `[A, A]` of one user, whose paths' angles are independent Gaussians, in radians."""
    rows, columns = shape
    across, across_weights = _gaussian_rule(columns, azimuth.dtype)
    up, up_weights = _gaussian_rule(max(shape), azimuth.dtype)
    tilts = elevation + elevation_spread * up
    # It depends only on how far apart two antennas are, so each distance is averaged once.
    sines = jnp.outer(jnp.cos(tilts), jnp.sin(azimuth + azimuth_spread * across))
    along_rows = _mean_powers(np.pi * sines, across_weights, columns)
    along_rows = jnp.concatenate([along_rows[:0:-1].conj(), along_rows]).T
    row_lag = np.arange(1 - rows, rows).astype(azimuth.dtype)
    along_columns = scale(phasor(np.pi * jnp.outer(row_lag, jnp.sin(tilts))), up_weights[None])
    by_lag = jnp.dot(along_columns, along_rows, precision="highest")
    row, column = (x.ravel() for x in np.indices(shape))
    return by_lag[row[:, None] - row + rows - 1, column[:, None] - column + columns - 1]
