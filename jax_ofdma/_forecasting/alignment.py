"""Remove the phase and the delay that a receiver adds to each packet."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import phasor, scale, squared

_OVERSAMPLING = 8  # of the search for the delay; a parabola then refines its peak
# With c the correlation of a pilot with the one before, phases are taken to be random if
# mean |c| > _ALIKE and |Σ c| < _STEADY·Σ |c|. With fewer pilots, chance would often pass that test.
_LEAST_PILOTS, _ALIKE, _STEADY = 24, 0.5, 0.3


def align(pilot: Array, reference: Array) -> Array:
    """`pilot` `[K]`, turned by the phase and the slope over tones that best match `reference`."""
    size, dtype = _OVERSAMPLING * len(pilot), pilot.real.dtype
    product, tone = pilot * reference.conj(), jnp.arange(len(pilot), dtype=dtype)
    match = squared(jnp.fft.fft(product, size))
    best = match.argmax()
    before, peak, after = match[best - 1], match[best], match[(best + 1) % size]
    curvature = 2 * peak - before - after
    between = jnp.where(
        curvature > 0, (after - before) / jnp.where(curvature > 0, 2 * curvature, 1), 0
    )
    unwinding = phasor(-2 * np.pi / size * (best.astype(dtype) + between) * tone)
    return pilot * unwinding * phasor(-jnp.angle((product * unwinding).sum()))


def overlap(pilots: Array, reference: Array, axes: tuple[int, ...]) -> Array:
    """The correlation coefficient of two complex arrays over `axes`. NaN counts as 0."""

    def unit(values: Array) -> Array:
        values = jnp.nan_to_num(values)
        values = scale(values, 1 / (jnp.abs(values).max(axes, keepdims=True) + 1e-30))
        return scale(values, 1 / jnp.sqrt(squared(values).sum(axes, keepdims=True) + 1e-30))

    return (unit(pilots) * unit(reference).conj()).sum(axes)


def has_own_phases(pilots: Array, last: Array) -> Array:
    """Whether some user's pilots `[T, M, K, A]` resemble the `last` ones, but for a random turn."""
    match = overlap(pilots, last, (2, 3))
    count, size = (match != 0).sum(0).astype(match.real.dtype), jnp.abs(match).sum(0)
    is_random = jnp.abs(match.sum(0)) < _STEADY * size
    return ((count >= _LEAST_PILOTS) & (size > _ALIKE * count) & is_random).any()
