"""The owners' expected rates, averaged over the errors of every link."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.ergodic import rate_under_interference
from ..._numerics.fixed_draws import fixed_draws
from ..._xla.loops import repeat
from .links import Links

_DRAWS = 256


def _root(values: Array) -> Array:
    """A square root whose derivative at 0 is 0."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def _limited(exact: Array, snr: Array, error_share: Array, max_rate: Array) -> Array:
    """E min(rate, `max_rate`) from fixed draws, for links `[1 + C, ...]` of which 0 is the own."""
    known, unknown = _root(1 - error_share), _root(error_share)
    draws = fixed_draws(len(snr), _DRAWS).T
    normals = jnp.asarray(np.stack([draws.real, draws.imag], 1), snr.dtype)[..., None, None]

    @jax.checkpoint
    def add(draw: Array, means: Array) -> Array:
        real, imaginary = normals[draw]
        heard = snr * ((known + unknown * real) ** 2 + (unknown * imaginary) ** 2)
        rate = jnp.log1p(heard[0] / (1 + heard[1:].sum(0)))
        terms = jnp.minimum(rate, max_rate), rate, jax.nn.sigmoid(4 * (max_rate - rate))
        return means + jnp.stack(terms) / _DRAWS

    limited, unlimited, under = repeat(add, jnp.zeros((3, *exact.shape), exact.dtype), _DRAWS)
    # The draws' error is known for the unlimited rate, and applies as far as they are under it.
    return jnp.minimum(limited + under * (exact - unlimited), max_rate)


def expected_rates(owners: Links, power: Array) -> Array:
    """`[C, K]` in nats. They are exact if there is no highest rate."""
    snr = jnp.concatenate([(owners.own_gain * power)[None], owners.gain * power[:, None]])
    error_share = jnp.concatenate([owners.own_error_share[None], owners.error_share])
    exact = rate_under_interference(snr, error_share)
    return exact if owners.max_rate is None else _limited(exact, snr, error_share, owners.max_rate)
