"""An option is a user and a level on a subcarrier. Its best power follows from the price."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...._numerics import packets
from ...._xla.fusion import materialise
from ...._xla.reductions import pick, ratio
from ...problem import Problem
from ..knapsack import Choice, Knapsack
from ..objective import Levels

LEAST_LOG_PRICE = -60.0  # an option that breaks even at a lower price counts as having no channel
_MOST_LOG_EXCESS = 20.0  # limits the logarithm of the price over an option's break-even price


class Outcome(NamedTuple):
    """What options achieve and spend at one price."""

    surplus: Array  # value, less the price of the power
    value: Array  # weighted goodput
    power: Array  # fraction of the budget


class Options(NamedTuple):
    """All options `[L, M, K]` of a problem, or the `[K]` that were chosen."""

    top_value: Array  # the value if every packet arrived; 0 for what cannot be sent
    log_break_even: Array  # the logarithm of the price at which the surplus is 0
    exponent: list[Array]  # see `packets.error_share_terms`

    @classmethod
    def of(cls, problem: Problem, levels: Levels) -> "Options":
        """Every option of `problem`."""
        index = jnp.arange(len(levels.table.bits), dtype=jnp.int32)[:, None, None]
        weight = jnp.where(problem.budget > 0, problem.weights, 0)[None, :, None]
        return cls.at(levels, index, weight, problem.gain[None], problem.error_share[None])

    @classmethod
    def at(
        cls, levels: Levels, index: Array, weight: Array, gain: Array, error_share: Array
    ) -> "Options":
        """The options of zero-based levels `index`; the arguments broadcast."""
        curve = levels.curve_of(index)
        log_efficiency, exponent = packets.error_share_terms(levels.curves, curve, error_share)
        strength = weight * gain
        log_efficiency += jnp.log(jnp.where(strength > 0, strength, 1))
        log_efficiency, exponent = materialise((log_efficiency, exponent))
        # The bits that the BER model lets through with no power at all are not counted.
        bits = levels.table.bits[index] * (1 - levels.curves.success_without_power[curve])
        log_break_even = log_efficiency + jnp.log(bits * levels.table.b[index])
        alive = (strength > 0) & (log_break_even > LEAST_LOG_PRICE)
        top_value, log_break_even = materialise(
            (jnp.where(alive, weight * bits, 0), jnp.where(alive, log_break_even, LEAST_LOG_PRICE))
        )
        return cls(top_value, log_break_even, exponent)

    def at_best_power(self, log_price: Array, *, may_shrink: bool = False) -> Outcome:
        """Send each option at its best power. `may_shrink` is as in `packets.least_loss`."""
        relative = jnp.minimum(log_price - self.log_break_even, _MOST_LOG_EXCESS)
        loss, cost = packets.least_loss(self.exponent, relative, may_shrink=may_shrink)
        surplus, cost = self.top_value * (1 - loss), self.top_value * cost
        return Outcome(surplus, surplus + cost, cost * jnp.exp(-log_price))

    def surplus(self, log_price: Array) -> Array:
        """Compute only the surplus of `at_best_power` with `may_shrink`, to rank the options."""
        relative = jnp.minimum(log_price - self.log_break_even, _MOST_LOG_EXCESS)
        return self.top_value * (1 - packets.loss_alone(self.exponent, relative))

    def choice(self, row: Array, log_price: Array) -> Choice:
        """Take the rows `[K]` of the knapsack at one price, without building the rest of it."""
        outcome = self.take(row).at_best_power(log_price, may_shrink=True)
        return Choice(row, *materialise((outcome.power, outcome.value)))

    def knapsack(self, log_price: Array) -> Knapsack:
        """The options with their powers fixed at those of one price."""
        outcome = self.at_best_power(log_price)
        return Knapsack.with_idle(outcome.power, outcome.value)

    def take(self, row: Array) -> "Options":
        """The options that the knapsack's rows `[K]` name; an idle one is worth nothing."""
        option, users = jnp.maximum(row - 1, 0), self.top_value.shape[1]

        def chosen(values: Array) -> Array:
            table = values.reshape(-1, values.shape[-1])
            return pick(table, option if len(values) > 1 else option % users)

        own = jax.tree.map(chosen, self)
        return materialise(own._replace(top_value=jnp.where(row > 0, own.top_value, 0)))


def expected_goodput(
    levels: Levels, index: Array, gain: Array, error_share: Array, power: Array
) -> Array:
    """Bits per symbol that arrive at zero-based levels `index`, for a fraction of the budget."""
    snr = levels.table.b[index] * (power * gain)
    return levels.table.bits[index] * packets.success(
        levels.curves, levels.curve_of(index), snr, error_share
    )


def fractions(power: Array, spent: Array) -> Array:
    """Divide `power` by `spent`, or by 1 if nothing is spent."""
    return ratio(power, jnp.where(spent > 0, spent, 1))
