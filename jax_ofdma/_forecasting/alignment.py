"""Remove the phase and the delay that a receiver adds to each packet."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla.complexes import phasor, squared

_OVERSAMPLING = 8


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
