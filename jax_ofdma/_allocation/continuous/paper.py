"""`method="paper"`: golden section on λ, and bisection for each pair's power.

The powers come from the Gamma approximation, and are rescaled to the budget at the end.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.ergodic import moments
from ..._numerics.fitted_rate import rate_remainder
from ..._numerics.gamma import gamma_snr
from ..._numerics.line_search import golden_section_near
from ..._xla.fusion import inside_loop, stored
from ..._xla.reductions import best_row, exact_total, largest, total
from .guess import first_water_level
from .pairs import Pairs, Solution

_RADIUS = 0.03  # of the first bracket, in the logarithm of the water level
_SURPLUS_STEPS = 6  # the surplus is flat at the best power, so it needs few of its digits


def _surplus(pairs: Pairs, water_level: Array) -> Array:
    """Each pair's surplus `[M, K]` at the power that the Gamma approximation gives it."""
    headroom = jnp.maximum(pairs.headroom(water_level), 0)
    snr = gamma_snr(headroom, pairs.spread, _SURPLUS_STEPS)
    # The rate less s/(1 + headroom), in terms that do not cancel at low SNR.
    rest = snr / (1 + snr) * ((headroom - snr) / (1 + headroom))
    surplus = pairs.weight * (rate_remainder(snr, inside_loop(pairs.spread, water_level)) + rest)
    # An active pair must outrank an idle one even if its surplus underflows.
    return stored(jnp.where(headroom > 0, jnp.maximum(surplus, jnp.finfo(snr.dtype).tiny), 0))


def _allocate(pairs: Pairs, water_level: Array) -> tuple[Array, Array, Array]:
    """The best users `[K]`, their powers rescaled to the budget, and about what they are worth."""
    user = best_row(_surplus(pairs, water_level))
    own = pairs.assigned(user)
    headroom = jnp.maximum(own.headroom(water_level), 0)
    power = gamma_snr(headroom, own.spread) / jnp.where(headroom > 0, own.gain, 1)
    spent = total(power)
    power /= jnp.where(spent > 0, spent, 1)
    snr = power * own.gain
    return user, power, total(own.weight * (rate_remainder(snr, own.spread) + snr / (1 + snr)))


def solve(pairs: Pairs) -> Solution:
    """Solve the continuous problem as the paper's sections III-B to III-D do."""
    guess = first_water_level(pairs)

    def dual(log_water_level: Array) -> Array:
        """The dual bound, less the guess's λ, which at low SNR would drown the rest."""
        water_level = jnp.exp(log_water_level)
        rise = pairs.price(water_level) * ((guess - water_level) / (1 + guess))
        return rise + total(largest(_surplus(pairs, water_level)))

    lowest, highest = pairs.water_level_range()
    log_water_level, steps = golden_section_near(
        dual, jnp.log(lowest / 2), jnp.log(highest), jnp.log(guess), _RADIUS
    )
    water_level = jnp.exp(log_water_level)

    # If λ is at a change of owner, rounding must not decide the side: take the better one.
    sides = water_level * jnp.array([1 - 3e-4, 1 + 3e-4], water_level.dtype)
    users, powers, values = jax.vmap(_allocate, (None, 0))(pairs, sides)
    user, power = (jnp.where(values[1] > values[0], x[1], x[0]) for x in (users, powers))
    power /= jnp.maximum(exact_total(power), 0.5)
    own = pairs.assigned(user)
    rate = moments(power * own.gain, own.spread)[0]
    # Approximate powers understate the dual, so the bound takes the exact ones.
    bound = pairs.price(water_level) + total(largest(pairs.respond(water_level).surplus))
    return Solution(user, power, rate, water_level, bound, steps, pairs.peak)
