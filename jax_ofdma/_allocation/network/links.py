"""What users hear at given powers, and a quick estimate of their expected rates.

The estimate averages exactly over the error of a user's own link. Noise plus interference, N, is
taken as the constant exp(E ln N), and E ln N as for a Gamma variable with N's mean and variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.fitted_rate import rate_remainder
from ..._xla.reductions import ratio, total_of_rows
from .problem import Problem

_LEAST_SOFTNESS = 0.02  # nats; a sharper bend at the highest rate would stall the climb


def variation(error_share: Array) -> Array:
    """The variance of a CNR over the square of its mean."""
    return error_share * (2 - error_share)


class Noise(NamedTuple):
    """Noise plus interference, in units of the noise."""

    mean: Array
    variation: Array

    def plus(self, snr: Array, error_share: Array) -> "Noise":
        """With one more interferer, of the mean `snr`."""
        mean = self.mean + snr
        old, new = ratio(self.mean, mean), ratio(snr, mean)
        return Noise(mean, self.variation * old**2 + variation(error_share) * new**2)


def rate(snr: Array, error_share: Array, noise: Noise, max_rate: Array | None) -> Array:
    """About the expected rate in nats, of a link whose mean signal over the noise is `snr`."""
    v = noise.variation
    sinr = ratio(snr, noise.mean) * jnp.exp(v / 2 + v * v / 13)  # ψ(1/v) + ln v ≈ −v/2 − v²/13
    nats = ratio(sinr, 1 + sinr) + rate_remainder(sinr, error_share)
    if max_rate is None:
        return nats
    # The rate is taken as logistic. A Rayleigh gain's logarithm has the variance of a scale of 0.7.
    softness = jnp.sqrt(_LEAST_SOFTNESS**2 + 0.4 * (v + variation(error_share)))
    softness *= -jnp.expm1(-max_rate)
    excess, excess_of_0 = (jax.nn.softplus(ratio(x - max_rate, softness)) for x in (nats, 0))
    return nats - softness * (excess - excess_of_0)


class Links(NamedTuple):
    """The links to R receivers: either all users, or each cell's owner of each subcarrier."""

    own_gain: Array  # [R, K]
    own_error_share: Array
    weight: Array  # [R, K or 1]
    gain: Array  # [C, R, K] from the other cells; 0 from the receiver's own
    error_share: Array
    max_rate: Array | None

    @classmethod
    def to_users(cls, problem: Problem) -> "Links":
        """With R = M."""
        is_own, both = problem.serves[..., None], (problem.gain, problem.error_share)
        own = [jnp.where(is_own, x, 0).sum(0) for x in both]
        gain, weight = jnp.where(is_own, 0, problem.gain), problem.weights[:, None]
        return cls(own[0], own[1], weight, gain, problem.error_share, problem.max_rate)

    def to_owners(self, user: Array) -> "Links":
        """With R = C, for the owners `user` `[C, K]`. An owner of -1 has no link."""

        def of_owner(values: Array) -> Array:
            index = jnp.maximum(user, 0).reshape((1,) * (values.ndim - 2) + user.shape)
            return jnp.take_along_axis(values, index, -2, mode="promise_in_bounds")

        own_gain, own_error_share, weight, gain, error_share = map(of_owner, self[:5])
        own_gain = jnp.where(user >= 0, own_gain, 0)
        return Links(own_gain, own_error_share, weight, gain, error_share, self.max_rate)

    def noise(self, power: Array) -> Noise:
        """`[R, K]` when the cells send `power` `[C, K]`."""
        snr = self.gain * power[:, None]
        mean = 1 + total_of_rows(snr)
        parts = snr * ratio(jnp.ones_like(mean), mean)[None]
        return Noise(mean, total_of_rows(parts**2 * variation(self.error_share)))

    def values(self, own_power: Array, noise: Noise) -> Array:
        """`[R, K]` the weighted rates, if each receiver is sent `own_power` `[R, K]`."""
        snr = self.own_gain * own_power
        return self.weight * rate(snr, self.own_error_share, noise, self.max_rate)

    def value(self, power: Array) -> Array:
        """The objective, where the receivers are owners."""
        return self.values(power, self.noise(power)).sum()


def best_of_cell(values: Array, cell: Array, cells: int) -> Array:
    """`[C, ...]` the largest of `values` `[M, ...]` among each cell's users, or 0."""
    return jnp.maximum(jax.ops.segment_max(values, cell, cells), 0)


def best_user_of_cell(values: Array, cell: Array, cells: int) -> Array:
    """`[C, K]` each cell's first user with the largest of `values` `[M, K]`; -1 if that is 0."""
    is_best = (values == best_of_cell(values, cell, cells)[cell]) & (values > 0)
    users = len(values)
    index = jnp.where(is_best, jnp.arange(users, dtype=jnp.int32)[:, None], users)
    first = jax.ops.segment_min(index, cell, cells)
    return jnp.where(first < users, first, -1)
