"""The power and surplus of each user-subcarrier pair at a price of power (equations 16 to 19).

The price is given as a water level e > 0, with λ = peak/(1 + e) nats. If `peak` is the largest
weighted gain, e is the SNR that water-filling gives the best pair, and so it stays precise however
low the SNR is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.surplus import snr_slope, surplus_and_snr
from ..._xla.fusion import inside_loop, materialise, materialise_together
from ..._xla.reductions import best_row, largest, pick, ratio
from ..problem import LEAST_GAIN, Problem

BITS_PER_NAT = 1 / math.log(2)


@jax.custom_jvp
def _headroom(strength: Array, peak: Array, water_level: Array) -> Array:
    # The best pair's shortfall must be exactly 0, which a fused multiply-add would not give.
    shortfall = jnp.where(strength == peak, 0, strength - peak)
    return strength * (water_level / peak) + shortfall * (1 / peak)


@_headroom.defjvp
def _headroom_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    strength, peak, water_level = primals  # `peak` only fixes the water level's unit, so it is held
    return _headroom(*primals), tangents[0] * (
        (1 + water_level) / peak
    ) + strength / peak * tangents[2]


class Response(NamedTuple):
    """Each pair's best use of power at one water level, or the sum over an assignment."""

    surplus: Array  # weighted nats, less the price of the power
    power: Array
    slope: Array  # roughly ∂power/∂(water level)


class Pairs(NamedTuple):
    """All pairs `[M, K]` of a problem, or the `[K]` of one assignment."""

    gain: Array
    error_share: Array
    weight: Array  # [M, 1] or [K]
    peak: Array

    @classmethod
    def of(cls, problem: Problem) -> "Pairs":
        """Every pair of `problem`."""
        gain, error_share, weight = problem.gain, problem.error_share, problem.weights[:, None]
        return cls(
            gain, error_share, weight, jnp.maximum(largest(largest(weight * gain)), LEAST_GAIN)
        )

    def assigned(self, user: Array) -> "Pairs":
        """The pair of `user[k]` on each subcarrier."""
        gain, error_share, weight = [
            pick(x, user) for x in (self.gain, self.error_share, self.weight)
        ]
        return Pairs(gain, error_share, weight, self.peak)

    def price(self, water_level: Array) -> Array:
        """λ in weighted nats per budget."""
        return ratio(self.peak, 1 + water_level)

    def water_level_range(self) -> tuple[Array, Array]:
        """Water levels that spend no more, and no less, than the budget."""
        lowest = self.peak / self.gain.shape[-1]
        useful = jnp.where(self.weight * self.gain > 0, self.gain, 0)
        return lowest, 8 * jnp.maximum(largest(largest(useful)), self.peak)

    def headroom(self, water_level: Array) -> Array:
        """Water-filling's SNR, wμ/λ − 1; negative for a pair under its cut-off."""
        return _headroom(self.weight * self.gain, self.peak, water_level)

    def offer(self, water_level: Array) -> tuple[Array, Array, Array]:
        """Weighted surplus, unweighted rate and power, in a form that can be differentiated."""
        headroom = self.headroom(water_level)
        surplus, snr = surplus_and_snr(headroom, self.error_share)
        gain, growth = jnp.where(headroom > 0, self.gain, 1), 1 + jnp.maximum(headroom, 0)
        return self.weight * surplus, surplus + ratio(snr, growth), ratio(snr, gain)

    def respond(self, water_level: Array) -> Response:
        """Each pair's best power (equation 17), and the surplus that it gives."""
        self = inside_loop(self, water_level)
        headroom = self.headroom(water_level)
        surplus, snr = surplus_and_snr(headroom, self.error_share)
        # An active pair must outrank an idle one even if its surplus underflows.
        floor = jnp.where(headroom > 0, jnp.finfo(headroom.dtype).tiny, 0)
        surplus = jnp.maximum(self.weight * surplus, floor)
        power = snr / jnp.where(headroom > 0, self.gain, 1)
        if power.ndim == 1:  # of all users, only the surplus is ever needed
            surplus, power = materialise_together(surplus, power)
        return Response(
            surplus, power, self.weight / self.peak * snr_slope(headroom, self.error_share)
        )

    def best_users(self, water_level: Array) -> tuple[Array, Response]:
        """The user with the largest surplus on each subcarrier (equation 19), and its response."""
        surplus = materialise(self.respond(water_level).surplus)
        user = best_row(surplus)
        return user, self.assigned(user).respond(water_level)._replace(surplus=largest(surplus))


class Solution(NamedTuple):
    """A solved `Problem`, in nats and fractions of the budget."""

    user: Array  # [K]; any user where there is no power
    power: Array  # [K]
    rate: Array  # [K], unweighted
    water_level: Array
    bound: Array
    iterations: Array
    peak: Array  # the unit of `water_level`
