"""Complex arrays, handled by their real parts where that is faster or has better gradients."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .fusion import materialise
from .ranks import aligned


def scale(values: Array, factor: Any) -> Array:
    """Complex `values` times a real `factor`."""
    values, factor = aligned(values, factor)
    return lax.complex(values.real * factor, values.imag * factor)


def squared(values: Array) -> Array:
    """|values|², with a gradient at 0."""
    return values.real**2 + values.imag**2


def phasor(angle: Array) -> Array:
    """exp(j·angle)."""
    return lax.complex(jnp.cos(angle), jnp.sin(angle))


def normal_parts(key: Array, shape: tuple[int, ...], real_type: jnp.dtype) -> Array:
    """Parts of unit-power complex Gaussians, drawn as one row because short rows are slow."""
    return materialise(jax.random.normal(key, (math.prod(shape),), real_type) * 0.5**0.5).reshape(
        shape
    )
