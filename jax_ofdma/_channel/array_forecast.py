"""What a base station with several antennas knows of its users' channels."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import as_complex, as_mask, as_real, check_count, check_per_pair
from .._support.memory import explains_memory
from .._xla.complexes import normal_parts, squared
from .._xla.reductions import total
from .csi import CSI
from .forecast import Compact
from .pytrees import ForecastFields


def as_array_gains(name: str, gains: Any, real_type: Any = None) -> Array:
    """Complex gains `[..., M, K, A]`."""
    gains = as_complex(name, gains, real_type, group_axes=3)
    if gains.ndim < 3 or 0 in gains.shape[-3:]:
        raise ValueError(
            f"{name} must have shape [..., users, PRBs, antennas] with at least one of each, "
            f"not {gains.shape}"
        )
    return gains


def _as_factor(name: str, factor: Any, axis: str, rows: tuple[int, ...], real_type: Any) -> Array:
    """A factor whose axes but the last are broadcast to `rows`."""
    factor = as_complex(name, factor, real_type, group_axes=3)
    fits = all(
        own in (1, full) for own, full in zip(factor.shape[-2::-1], rows[::-1], strict=False)
    )
    # One row for all antennas would be read as an error that is the same on each of them.
    fits &= axis != "antennas" or factor.shape[-2:-1] == rows[-1:]
    if not (2 <= factor.ndim <= len(rows) + 1 and fits and factor.shape[-1]):
        raise ValueError(
            f"{name} must have shape [..., users, {axis}, columns], which is {rows} but for its "
            f"last axis, not {factor.shape}"
        )
    return jnp.broadcast_to(factor, (*rows, factor.shape[-1]))


def over_noise(gains: Array, noise_power: Array, mask: Array | None) -> Array:
    """`gains` `[..., M, K, n]` in units of the noise's amplitude; 0 where masked."""
    return Compact(gains[..., 0], gains, noise_power, mask).over_noise()[1]


@jax.tree_util.register_pytree_with_keys_class
class ArrayForecast(ForecastFields):
    """A predicted channel from A antennas to M users with one antenna each; a pytree.

    For a matrix Z `[N, J]` of independent standard complex Gaussians, a user's true gains are::

        h = h_hat + frequency_factor @ Z @ antenna_factor.T

    Different users' errors are independent. `forecast[index]` selects along the batch axes. The
    other arguments are broadcast to the axes that they share with `h_hat`.

    Attributes:
        h_hat: `[..., M, K, A]` the mean of the complex amplitude gain.
        frequency_factor: `[..., M, K, N]` a square root of the error's covariance over PRBs.
        antenna_factor: `[..., M, A, J]` a square root of its covariance over antennas.
        noise_power: `[..., M, K]` per PRB, in the budget's unit.
        mask: `[..., M, K]` True where a user may use a PRB, or None.

    >>> forecast = ArrayForecast([[[3, 4j]]], [[0.5]], jnp.eye(2), noise_power=1.0)
    >>> print(forecast.error_variance)
    [[[0.25 0.25]]]
    """

    _FIELDS = ("h_hat", "frequency_factor", "antenna_factor", "noise_power", "mask")
    _PROBLEM_AXES = 3
    h_hat: Array
    frequency_factor: Array
    antenna_factor: Array
    noise_power: Array
    mask: Array | None

    def __init__(
        self,
        h_hat: Any,
        frequency_factor: Any,
        antenna_factor: Any,
        noise_power: Any,
        mask: Any = None,
    ) -> None:
        h_hat = as_array_gains("h_hat", h_hat)
        pairs, dtype = h_hat.shape[:-1], h_hat.real.dtype
        noise_power = as_real("noise_power", noise_power, dtype)
        check_per_pair("noise_power", noise_power.shape, pairs)
        antennas = (*pairs[:-1], h_hat.shape[-1])
        vars(self).update(
            h_hat=h_hat,
            frequency_factor=_as_factor("frequency_factor", frequency_factor, "PRBs", pairs, dtype),
            antenna_factor=_as_factor(
                "antenna_factor", antenna_factor, "antennas", antennas, dtype
            ),
            noise_power=jnp.broadcast_to(noise_power, pairs),
            mask=None if mask is None else jnp.broadcast_to(as_mask(mask, pairs), pairs),
        )

    @property
    def error_variance(self) -> Array:
        """`[..., M, K, A]` E|h − `h_hat`|², a power gain."""
        over_prbs, over_antennas = (
            total(squared(x)) for x in (self.frequency_factor, self.antenna_factor)
        )
        return over_prbs[..., None] * over_antennas[..., None, :]

    @property
    def csi(self) -> CSI:
        """The known and the unknown CNR `[..., M, K]`, each summed over the antennas."""
        known, unknown = (
            total(squared(over_noise(x, self.noise_power, self.mask)))
            for x in (self.h_hat, jnp.sqrt(self.error_variance))
        )
        return CSI(known, unknown, self.mask)

    @explains_memory
    def sample(self, key: Array, n: int) -> Array:
        """Draw possible true channels, independently.

        Args:
            key: a JAX random key.
            n: the number of draws.

        Returns:
            `[n, ..., M, K, A]` complex gains.
        """
        check_count("n", n, least=0)
        return _sample(self, key, n)


@functools.partial(jax.jit, static_argnums=2)
def _sample(forecast: ArrayForecast, key: Array, count: int) -> Array:
    left, right = forecast.frequency_factor, forecast.antenna_factor
    shape = (2, count, *left.shape[:-2], left.shape[-1], right.shape[-1])
    normal = lax.complex(*normal_parts(key, shape, left.real.dtype))
    error = jnp.einsum("...kn,s...nj,...aj->s...ka", left, normal, right, precision="highest")
    return forecast.h_hat[None] + error
