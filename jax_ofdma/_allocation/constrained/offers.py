"""What each pair would send at given weights and prices, for continuous and discrete rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.fitted_rate import rate_remainder
from ..._numerics.surplus import snr_slope, surplus_and_snr
from ..._xla.fusion import inside_loop, materialise, materialise_together
from ..._xla.reductions import largest, look_up, pick, ratio, total
from ..continuous.pairs import BITS_PER_NAT
from ..discrete.goodput.options import Options, expected_goodput
from ..discrete.objective import Levels
from ..discrete.table import snr_and_rate

MOST_POWER = 1e18  # of one subcarrier, if nothing else limits it
MOST_HEADROOM = 1e30
# For goodput, a level is offered at its best powers for these ln(break-even price/price).
_GOODPUT_DEPTHS = (0.02, 0.3, 0.7, 1.2, 2.0, 3.2, 5.0, 8.0)


class Offers(NamedTuple):
    """Options `[L, M, K]`, or the `[K]` that were chosen. One that is idle has no rate or power."""

    rate: Array  # bit/s/Hz
    power: Array
    slope: Array  # ∂power/∂(water level), which is ∂(rate in nats)/∂ln(water level)

    def as_rows(self) -> "Offers":
        """`[1 + L·M, K]`, in the rows of a `Knapsack`."""
        return Offers(*(jnp.pad(x.reshape(-1, x.shape[-1]), ((1, 0), (0, 0))) for x in self))

    def take(self, row: Array) -> "Offers":
        """The entries `row` `[K]` of `as_rows`."""
        return Offers(*(look_up(x, row) for x in self))


def water_levels(weights: Array, prices: Array) -> Array:
    """`[M]` a/(b ln 2), the power that a pair with no noise would take."""
    return jnp.minimum(BITS_PER_NAT * weights / prices, MOST_POWER)


class ContinuousRates(NamedTuple):
    """Pairs `[M, K]`, or the `[K]` of one assignment, that send at their best power."""

    gain: Array
    error_share: Array
    cap: Array | None
    rate_at_cap: Array | None

    @classmethod
    def of(cls, gain: Array, error_share: Array, cap: Array | None) -> "ContinuousRates":
        """From each pair's mean SNR at a power of 1, and its most power."""
        if cap is None:
            return materialise(cls(gain, error_share, None, None))
        snr = jnp.minimum(gain * cap, MOST_HEADROOM)
        nats = rate_remainder(snr, error_share) + ratio(snr, 1 + snr)
        return materialise(cls(gain, error_share, cap, BITS_PER_NAT * nats))

    def assigned(self, user: Array) -> "ContinuousRates":
        """The pair of `user[k]` on each subcarrier."""
        return jax.tree.map(lambda x: pick(x, user), self)

    def at_headroom(self, headroom: Array) -> Offers:
        """Each pair's best power (equation 17), up to its cap."""
        self, headroom = inside_loop(self, headroom), jnp.minimum(headroom, MOST_HEADROOM)
        surplus, snr = surplus_and_snr(headroom, self.error_share)
        rate, power = materialise_together(
            BITS_PER_NAT * (surplus + ratio(snr, 1 + jnp.maximum(headroom, 0))),
            ratio(snr, jnp.where(headroom > 0, self.gain, 1)),
        )
        slope = snr_slope(headroom, self.error_share)
        if self.cap is None or self.rate_at_cap is None:
            return Offers(rate, power, slope)
        is_capped = power > self.cap
        return Offers(
            jnp.where(is_capped, self.rate_at_cap, rate),
            jnp.where(is_capped, self.cap, power),
            jnp.where(is_capped, 0, slope),
        )

    def offers(self, weights: Array, prices: Array) -> Offers:
        """`[1, M, K]` at the `weights` `[M]` and `prices` `[M or 1]`."""
        found = self.at_headroom(water_levels(weights, prices)[:, None] * self.gain - 1)
        return Offers(*(x[None] for x in found))

    @property
    def is_usable(self) -> Array:
        """`[M, K]` where a user can get some rate."""
        return (self.gain if self.rate_at_cap is None else self.rate_at_cap) > 0


class DiscreteRates(NamedTuple):
    """Options `[L, M, K]` of fixed rate and power. For goodput, a level has several of them."""

    rate: Array
    power: Array

    @classmethod
    def of(
        cls, levels: Levels, objective: str, gain: Array, error_share: Array, cap: Array
    ) -> "DiscreteRates":
        """From pairs `[M, K]`. What needs more than its `cap` is idle."""
        index = jnp.arange(len(levels.table.bits), dtype=jnp.int32)[:, None, None]
        gain, error_share, cap = gain[None], error_share[None], cap[None]
        if objective == "goodput":
            options = Options.at(levels, index, jnp.ones_like(gain), gain, error_share)

            def at_depth(depth: Array) -> tuple[Array, Array]:
                power = options.at_best_power(options.log_break_even - depth).power
                power = jnp.minimum(power, cap)
                return expected_goodput(levels, index, gain, error_share, power), power

            found = jax.vmap(at_depth)(jnp.array(_GOODPUT_DEPTHS, gain.dtype))
            rate, power = (x.reshape(-1, *gain.shape[1:]) for x in found)
            fits = power > 0
        else:
            snr, rate = snr_and_rate(levels.table, index, error_share, objective)
            fits = snr <= gain * cap
            power = ratio(snr, jnp.where(fits, gain, 1))
        return cls(*materialise([jnp.where(fits, x, 0) for x in (rate, power)]))

    def offers(self, weights: Array, prices: Array) -> Offers:
        """`[L, M, K]`; they depend only on who has a weight."""
        rate, power = (jnp.where(weights[None, :, None] > 0, x, 0) for x in self)
        return Offers(rate, power, jnp.zeros_like(rate))

    @property
    def is_usable(self) -> Array:
        """`[M, K]` where a user can get some rate."""
        return (self.rate > 0).any(0)


Rates = ContinuousRates | DiscreteRates


def surplus_of(offers: Offers, weights: Array, prices: Array) -> Array:
    """`[L, M, K]` a·rate − b·power."""
    return weights[None, :, None] * offers.rate - prices[None, :, None] * offers.power


def summed_surplus(surplus: Array) -> Array:
    """Σ over the subcarriers of the best of `[L, M, K]`, or of 0."""
    return total(largest(surplus.reshape(-1, surplus.shape[-1])))


def goodput_surplus(
    levels: Levels, gain: Array, error_share: Array, cap: Array, weights: Array, prices: Array
) -> Array:
    """An upper bound `[L, M, K]` on the surplus at any power, where `DiscreteRates` has a few."""
    index = jnp.arange(len(levels.table.bits), dtype=jnp.int32)[:, None, None]
    pairs, weights, prices = (gain[None], error_share[None]), weights[None], prices[None]
    weights, prices, curve = weights[..., None], prices[..., None], levels.curve_of(index)
    best = Options.at(levels, index, weights, *pairs).at_best_power(jnp.log(prices))
    capped = weights * expected_goodput(levels, index, *pairs, cap[None]) - prices * cap[None]
    allowance = levels.curves.fit_error[curve] + levels.curves.success_without_power[curve]
    surplus = jnp.maximum(jnp.where(best.power > cap[None], capped, best.surplus), 0)
    return surplus + jnp.where(pairs[0] > 0, weights * levels.table.bits[index] * allowance, 0)
