"""Check the arguments of `allocate_mimo`, and express one problem in units of the SNR."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._channel.array_forecast import ArrayForecast, over_noise
from ..._channel.forecast import Forecast
from ..._coding.link import CodedLink
from ..._xla.complexes import scale, squared
from ..._xla.ranks import with_rank
from ..._xla.reductions import total
from ..coded import problem as coded


class Inputs(NamedTuple):
    """The arguments, with their batch axes lined up."""

    h_hat: Array  # [..., M, K, A]
    antenna_factor: Array  # [..., M, A, J]
    rest: coded.Inputs  # its error factor is that over frequency

    @classmethod
    def of(
        cls, known: ArrayForecast, budget: Array, weights: Array, max_bits: Array | None
    ) -> "Inputs":
        """One problem without a cap, from arrays that need no checks."""
        first = known.h_hat[..., 0], known.frequency_factor, known.noise_power, known.mask
        rest = coded.Inputs(*first, budget, weights, None, max_bits)
        return cls(known.h_hat, known.antenna_factor, rest)

    @property
    def budget(self) -> Array:
        """`[...]`, from which the driver reads the batch's rank."""
        return self.rest.budget


class Problem(NamedTuple):
    """The true gains over the noise are `mean` + `summed.factor` @ Z @ `antenna_factor`ᵀ."""

    mean: Array  # [M, K, A]
    antenna_factor: Array  # [M, A, J] of norm 1
    summed: coded.Problem  # its SNRs are summed over the antennas

    def only(self, allowed: Array) -> "Problem":
        """The same problem, in which users may have only the PRBs that are `allowed` `[M, K]`."""
        return self._replace(summed=self.summed._replace(usable=self.summed.usable & allowed))

    def of_users(self, order: Array) -> "Problem":
        """The same problem, with its users in another `order` `[M]`."""
        return jax.tree.map(lambda x: x[order] if x.shape[:1] == order.shape else x, self)


def gather_inputs(
    forecast: ArrayForecast,
    budget: Any,
    weights: Any,
    link: CodedLink | None,
    bler: Any,
    max_bits: Any,
) -> tuple[Inputs, CodedLink]:
    """Check shapes and types, line up the batch axes, and fill in the default link."""
    if not isinstance(forecast, ArrayForecast):
        raise ValueError(
            f"forecast must be an ArrayForecast, not {type(forecast).__name__}; "
            "for one antenna, there is allocate_coded"
        )
    known = ArrayForecast(**vars(forecast))  # its leaves may have been replaced
    first = Forecast(known.h_hat[..., 0], known.frequency_factor, known.noise_power, known.mask)
    rest, link = coded.gather_inputs(first, budget, weights, link, bler, max_bits)
    h_hat, factor = (
        with_rank(x, rest.budget.ndim + 3) for x in (known.h_hat, known.antenna_factor)
    )
    return Inputs(h_hat, factor, rest), link


def norm_of(factor: Array) -> Array:
    """`[..., 1, 1]` the Frobenius norm of the last two axes, in any units."""
    peak = lax.stop_gradient(jnp.abs(factor).max((-2, -1), keepdims=True))
    relative = squared(scale(factor, 1 / jnp.where(peak > 0, peak, 1)))
    return peak * jnp.sqrt(relative.sum((-2, -1), keepdims=True) + 1e-30)


def normalise(inputs: Inputs) -> Problem:
    """Build the `Problem` of unbatched inputs. An invalid one has nothing usable."""
    h_hat, antenna_factor, rest = inputs
    if rest.mask is not None:
        antenna_factor = jnp.where(rest.mask.any(1)[:, None, None], antenna_factor, 0)
    norm = lax.stop_gradient(norm_of(antenna_factor))  # the two factors share the error's unit
    mean, factor = (
        over_noise(x, rest.noise_power, rest.mask) for x in (h_hat, scale(rest.error_factor, norm))
    )
    length = jnp.sqrt(total(squared(lax.stop_gradient(mean)))).astype(mean.dtype)
    summed = coded.normalise(
        rest._replace(h_hat=length, error_factor=factor, noise_power=jnp.ones_like(length.real))
    )
    antenna_factor = scale(antenna_factor, 1 / jnp.where(norm > 0, norm, 1))
    mean, antenna_factor = (jnp.where(summed.status == 0, x, 0) for x in (mean, antenna_factor))
    return Problem(mean, antenna_factor, summed)
