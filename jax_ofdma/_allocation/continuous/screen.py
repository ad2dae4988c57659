"""The first attempt of `method="fast"`, which settles nearly every problem in float32.

Only one user a subcarrier is solved for: the one with the highest upper bound on its surplus. The
others' bounds then show whether any of them could have done better. Faults in the inputs are
noticed on the way but not named, since `normalise` would cost as much as all the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._numerics.surplus import perfect_surplus, surplus_bound
from ..._xla.fusion import materialise
from ..._xla.reductions import best_row, largest, look_up, pick, total
from ..problem import Inputs, Problem, checked_gain, is_valid, unmasked
from .fill import Filling, is_balanced, spend_exactly
from .guess import equal_power_owners, rough_newton_step, water_filling_price
from .pairs import Pairs, Solution

_TOLERANCE = 2e-7  # of the objective: what the users who were ruled out may be worth
_LEAST_PEAK = 1e-20  # under it, `normalise` must decide who has a channel at all
_SAMPLE = 128  # subcarriers that are enough for a first guess
_WIDE_BAND = 4 * _SAMPLE  # from here on, a few wrong owners do not move the water level


class _Unchecked(NamedTuple):
    """A problem as it was given, but for its largest weight being 1."""

    cnr: Array  # [M, K]
    error: Array  # [M, K]
    gain: Array  # [M, K]
    weight: Array  # [M, 1]
    budget: Array

    @property
    def is_wide(self) -> bool:
        return self.cnr.shape[1] >= _WIDE_BAND

    def assigned(self, user: Array, peak: Array) -> Pairs:
        """The pair of `user[k]` on each subcarrier."""
        error, weight = look_up(self.error, user), pick(self.weight, user)
        if self.is_wide:
            gain = checked_gain(look_up(self.cnr, user), error, self.budget)
        else:
            gain = pick(self.gain, user)
        return Pairs(gain, error * self.budget / jnp.where(gain > 0, gain, 1), weight, peak)

    def bounds(self, price: Array) -> Array:
        """At least each pair's weighted surplus, and infinite where its gain is."""
        scale = self.weight * ((1 + 1e-6) / price)
        known, unknown = scale * self.gain, scale * self.budget * self.error
        bound = surplus_bound(known, unknown).astype(scale.dtype)
        return materialise(jnp.where(self.gain < jnp.inf, self.weight * bound, jnp.inf))

    def likely_owners(self, price: Array) -> Array:
        """The users `[K]` with about the highest surplus."""
        if not self.is_wide:
            return best_row(self.bounds(price))
        scale = self.weight * (self.budget / price)
        surplus = perfect_surplus(scale * self.cnr).astype(scale.dtype)
        return best_row(materialise(self.weight * surplus))

    def first_price(self) -> Array:
        """About the optimal λ, as if nothing were unknown."""
        gain, share = self.gain, 1.0
        if self.is_wide:
            sample = self.cnr[:, :: self.cnr.shape[1] // _SAMPLE]
            share = sample.shape[1] / self.cnr.shape[1]
            gain = sample * (self.budget * share)
        user = equal_power_owners(gain, self.weight)
        return water_filling_price(pick(gain, user), pick(self.weight, user)) / share


def solve(inputs: Inputs) -> tuple[Problem, Solution, Array]:
    """The `Problem` of the owners' pairs, a solution, and whether that is valid and optimal."""
    (cnr, error, weights), budget = unmasked(inputs), inputs.budget
    unit = largest(weights)
    gain = checked_gain(cnr, error, budget)
    given = _Unchecked(cnr, error, gain, (weights / unit)[:, None], budget)
    price = given.first_price()
    # Any unit serves for the water level unless the SNR is tiny, and then nothing is settled.
    peak, user = 2 * price, given.likely_owners(price)
    water_level = rough_newton_step(given.assigned(user, peak), jnp.ones_like(peak))

    bounds = given.bounds(peak / (1 + water_level))
    user = best_row(bounds)  # a faulty pair always wins, so only the owners need a check
    own = given.assigned(user, peak)
    filling = Filling.of(water_level, user, own.respond(water_level))
    is_owner = jnp.arange(len(bounds), dtype=user.dtype)[:, None] == user[None]
    runner_up = largest(jnp.where(is_owner, 0, bounds))
    value, excess = filling.value(own), total(jnp.maximum(runner_up - filling.surplus, 0))
    settled = is_balanced(filling) & (excess <= _TOLERANCE * value) & is_valid(value) & (value > 0)
    settled &= total(own.gain) < jnp.inf
    settled &= is_valid(weights).all() & (budget > 0) & (peak > _LEAST_PEAK)

    solved, steps = jnp.zeros((), jnp.int32), jnp.full((), 2, jnp.int32)
    problem = Problem(own.gain, own.error_share, given.weight[:, 0], budget, unit, solved)
    return problem, spend_exactly(own, filling, value + excess, steps), settled
