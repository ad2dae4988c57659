"""Give each subcarrier one option, and mend what a choice may not leave as it is."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._xla.loops import repeat_while
from ..._xla.reductions import look_up
from ..discrete.knapsack import owner_and_level
from ..problem import ownership, per_user
from .goal import Goal
from .offers import Offers
from .search import Searched, shares_of

_GOLDEN_RATIO = (1 + 5**0.5) / 2
RATE_TOLERANCE = 2e-6  # what is met exactly must not be missed by rounding


def round_shares(offers: Offers, searched: Searched) -> Array:
    """Rows `[K]` of `Offers.as_rows`, each drawn by its soft share.

    On a flat channel all subcarriers are tied, and each user must get its part of them. Multiples
    of the golden ratio cover (0, 1) more evenly than random draws would.
    """
    share = shares_of(offers, searched.dual, searched.temperature)[0]
    share = share.reshape(-1, share.shape[-1])
    draws = ((0.5 + _GOLDEN_RATIO * np.arange(share.shape[1])) % 1).astype(share.dtype)
    row = 1 + (jnp.cumsum(share, 0) < draws[None]).sum(0, dtype=jnp.int32)
    row = jnp.where(row > len(share), 0, row)
    return jnp.where(look_up(offers.as_rows().rate, row) > 0, row, 0)


def with_every_need_held(user: Array, goal: Goal, strength: Array) -> Array:
    """Owners `[K]` for continuous rates, among whom is each user who needs a rate, if it can be.

    `strength` `[M, K]` is the water level times the gain, or 0 where a pair is not usable. Idle
    subcarriers go to the strongest, since its water may yet rise to them.
    """
    users = jnp.arange(len(strength), dtype=jnp.int32)
    user = jnp.where(user >= 0, user, strength.argmax(0).astype(jnp.int32))

    def counts(user: Array) -> Array:
        return per_user(jnp.sign(look_up(strength, user)), user, len(users))

    def lacking(user: Array) -> Array:
        return goal.is_needy & (counts(user) == 0) & (strength > 0).any(1)

    def give(user: Array) -> Array:
        taker = lacking(user).argmax().astype(jnp.int32)
        is_spare = ~goal.is_needy[user] | (counts(user)[user] > 1) | (look_up(strength, user) == 0)
        # If no owner can spare one, the owner who loses it looks for another in the next turn.
        worth = strength[taker] * jnp.where(is_spare, 1, 1e-20)
        return user.at[worth.argmax()].set(taker)

    return repeat_while(lambda user: lacking(user).any(), give, user, 2 * len(users))[0]


def without_excess(row: Array, table: Offers, goal: Goal) -> Array:
    """Make subcarriers idle that exceed a budget, or whose rate is neither needed nor valued."""
    users = len(goal.weights)
    user = owner_and_level(row, users)[0]
    is_held = ownership(user, users)
    rate, power = (jnp.where(is_held, x[None], 0) for x in table.take(row)[:2])
    if goal.budgets:
        is_held &= jnp.cumsum(goal.by_budget(power), 1) <= 1 + 1e-6
    rate = jnp.where(is_held, rate, 0)
    spare = rate.sum(1) - goal.needs(goal.factor_of(rate.sum(1)))
    is_held &= (goal.weights > 0)[:, None] | (jnp.cumsum(rate, 1) > spare[:, None])
    return jnp.where(is_held.any(0), row, 0)
