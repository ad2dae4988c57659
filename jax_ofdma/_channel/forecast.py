"""Channel knowledge that keeps its phase, and its error's correlation over frequency."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import (
    as_complex,
    as_mask,
    as_real,
    check_count,
    check_pair_axes,
    check_per_pair,
)
from .._support.memory import explains_memory
from .._xla.complexes import normal_parts, scale, squared
from .._xla.ranks import with_rank
from .._xla.reductions import ratio, total
from .._xla.tiling import map_in_tiles
from .csi import CSI
from .normals import draws_in_tiles, normal_run, run_numbers
from .pytrees import ForecastFields


class Compact(NamedTuple):
    """A forecast's arrays before they were broadcast."""

    h_hat: Array
    error_factor: Array
    noise_power: Array
    mask: Array | None

    def over_noise(self) -> tuple[Array, Array]:
        """`h_hat` and `error_factor` in units of the noise's amplitude; 0 where masked."""
        h_hat, factor, noise, mask = self
        if mask is not None:  # before any arithmetic, so that masked values cannot reach a gradient
            h_hat, noise = jnp.where(mask, h_hat, 0), jnp.where(mask, noise, 1)
            factor = jnp.where(mask[..., None], factor, 0)
        amplitude = jnp.sqrt(jnp.where(noise < jnp.inf, noise, jnp.nan))
        gain = ratio(jnp.ones_like(noise), amplitude)
        return scale(h_hat, gain), scale(factor, gain[..., None])


@jax.tree_util.register_pytree_with_keys_class
class Forecast(ForecastFields):
    """A predicted channel, with the correlation of its error over frequency; a pytree.

    For a vector z of N independent standard complex Gaussians, a user's true gains are::

        h = h_hat + error_factor @ z

    `forecast[index]` selects along the batch axes. The other arguments are broadcast to `h_hat`.

    Args:
        h_hat: `[..., M, K]` the mean of the complex amplitude gain.
        error_factor: `[..., M, K, N]` a square root of the error's covariance over subcarriers.
            Different users' errors are independent.
        noise_power: `[..., M, K]` per subcarrier, in the budget's unit.
        mask: `[..., M, K]` True where a user may use a subcarrier, or None.

    >>> forecast = Forecast([[3.0, 4j]], [[[1.0], [2.0]]], noise_power=0.5)
    >>> print(forecast.csi.cnr.round(), forecast.csi.error.round())
    [[18. 32.]] [[2. 8.]]
    """

    _FIELDS, _PROBLEM_AXES = Compact._fields, 2
    _compact: Compact
    _is_broadcast: bool

    def __init__(self, h_hat: Any, error_factor: Any, noise_power: Any, mask: Any = None) -> None:
        h_hat = as_complex("h_hat", h_hat)
        check_pair_axes("h_hat", h_hat.shape)
        factor = as_complex("error_factor", error_factor, h_hat.real.dtype, group_axes=3)
        fits = all(
            own in (1, full)
            for own, full in zip(factor.shape[-2::-1], h_hat.shape[::-1], strict=False)
        )
        if not (3 <= factor.ndim <= h_hat.ndim + 1 and fits and factor.shape[-1]):
            raise ValueError(
                "error_factor must have shape [..., users, subcarriers, N], which broadcasts to "
                f"{h_hat.shape} but for N, not {factor.shape}"
            )
        noise_power = as_real("noise_power", noise_power, h_hat.real.dtype)
        check_per_pair("noise_power", noise_power.shape, h_hat.shape)
        mask = None if mask is None else jnp.asarray(as_mask(mask, h_hat.shape))
        vars(self).update(_compact=Compact(h_hat, factor, noise_power, mask), _is_broadcast=False)

    def _field(self, name: str) -> Any:
        """With all batch axes, so that the pytree's leaves can be sliced and mapped."""
        value = getattr(self._compact, name)
        if self._is_broadcast or value is None:
            return value
        return jnp.broadcast_to(
            value, self.h_hat.shape + value.shape[-1:] * (name == "error_factor")
        )

    @property
    def h_hat(self) -> Array:
        """`[..., M, K]` the mean of the complex amplitude gain."""
        return self._compact.h_hat

    @property
    def error_factor(self) -> Array:
        """`[..., M, K, N]` a square root of the error's covariance over subcarriers."""
        return self._field("error_factor")

    @property
    def noise_power(self) -> Array:
        """`[..., M, K]` the noise power per subcarrier, in the budget's unit."""
        return self._field("noise_power")

    @property
    def mask(self) -> Array | None:
        """`[..., M, K]` True where a user may use a subcarrier, or None."""
        return self._field("mask")

    @property
    def error_variance(self) -> Array:
        """`[..., M, K]` E|h − `h_hat`|², a power gain."""
        return jnp.broadcast_to(squared(self._compact.error_factor).sum(-1), self.h_hat.shape)

    @property
    def csi(self) -> CSI:
        """The same knowledge for each subcarrier alone, as the uncoded allocators take it."""
        h_hat, factor = self._compact.over_noise()
        error = jnp.broadcast_to(total(squared(factor)), h_hat.shape)
        return CSI(squared(h_hat), error, self.mask)

    @explains_memory
    def sample(self, key: Array, n: int) -> Array:
        """Draw possible true channels, independently.

        Args:
            key: a JAX random key.
            n: the number of draws.

        Returns:
            `[n, ..., M, K]` true CNRs |h|²/`noise_power`, which are 0 where masked.
        """
        check_count("n", n, least=0)
        return _sample(self._compact, key, n)

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Forecast":
        """Pytree protocol; JAX passes placeholders, which cannot be checked."""
        forecast = object.__new__(cls)
        vars(forecast).update(_compact=Compact(*leaves), _is_broadcast=True)
        return forecast


def _true_cnr(forecast: Compact, parts: Any) -> Array:
    """For the real and imaginary `parts`, each `[n, ..., M, N]`, of z."""
    (h_hat, factor), normal = forecast.over_noise(), lax.complex(*parts)
    error = jnp.einsum("...kn,s...n->s...k", factor, normal, precision="highest")
    return squared(with_rank(h_hat, error.ndim) + error)


@functools.partial(jax.jit, static_argnums=2)
def _sample(forecast: Compact, key: Array, count: int) -> Array:
    *batch, users, subcarriers = forecast.h_hat.shape
    modes, dtype, shape = (
        forecast.error_factor.shape[-1],
        forecast.noise_power.dtype,
        (count, *batch),
    )
    held = math.prod(batch) * users * 4 * (count * (modes + subcarriers) + modes * subcarriers)
    if not draws_in_tiles(key, held, dtype):
        return _true_cnr(forecast, normal_parts(key, (2, *shape, users, modes), dtype))

    def draw(one: tuple[Compact, Array]) -> Array:
        runs = (one[1], one[1] + jnp.uint32(math.prod(shape)))
        return _true_cnr(one[0], [normal_run(key, x, (1, users, modes), dtype) for x in runs])[0]

    lifted = (with_rank(x, len(shape) + own) for x, own in zip(forecast, (2, 3, 2, 2), strict=True))
    return map_in_tiles(draw, (Compact(*lifted), run_numbers(shape)), len(shape))


def compact_forecast(forecast: Forecast) -> Compact:
    """The arrays of a forecast, without the copies that broadcasting would make."""
    if not isinstance(forecast, Forecast):
        raise ValueError(
            "forecast must be a Forecast, as from forecast_from_pilots or Channel.forecast, "
            f"not {type(forecast).__name__}"
        )
    return Forecast(*forecast._compact)._compact
