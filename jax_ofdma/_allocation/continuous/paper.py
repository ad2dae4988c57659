"""`method="paper"`: golden section on λ, and bisection for each pair's power.

This is the algorithm of section III of Wong and Evans, whose equations are cited by number. The
powers come from the Gamma approximation (22 to 24), and are rescaled to the budget at the end (20).

In the paper's symbols, a pair's `gain` is (γ̂ + ρ)·P̄ and its `error_share` is ρ/(γ̂ + ρ). Its
`headroom` is (γ̂ + ρ)/γ₀ − 1 for the cut-off γ₀, and its `snr` is p·(γ̂ + ρ). Rates are in nats.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.ergodic import moments
from ..._numerics.fitted_rate import rate_remainder
from ..._numerics.gamma import gamma_snr
from ..._numerics.line_search import golden_section_near
from ..._xla.fusion import inside_loop, materialise
from ..._xla.reductions import best_row, exact_total, largest, total
from .guess import first_water_level
from .pairs import Pairs, Solution

_RADIUS = 0.03  # of the first bracket, in the logarithm of the water level
_SURPLUS_STEPS = 6  # the surplus is flat at the best power, so it needs few of its digits


def _surplus(pairs: Pairs, water_level: Array) -> Array:
    """Each pair's surplus `[M, K]`, w·E R − λp (equation 16c), at the power of (17) and (24)."""
    headroom = jnp.maximum(pairs.headroom(water_level), 0)
    snr = gamma_snr(headroom, pairs.error_share, _SURPLUS_STEPS)
    # E ln(1 + sX) − s/(1 + headroom) = rate_remainder + rest, and neither cancels at low SNR.
    rest = snr / (1 + snr) * ((headroom - snr) / (1 + headroom))
    surplus = pairs.weight * (
        rate_remainder(snr, inside_loop(pairs.error_share, water_level)) + rest
    )
    # An active pair must outrank an idle one even if its surplus underflows.
    return materialise(jnp.where(headroom > 0, jnp.maximum(surplus, jnp.finfo(snr.dtype).tiny), 0))


def _allocate(pairs: Pairs, water_level: Array) -> tuple[Array, Array, Array]:
    """The owners `[K]` (equation 19), their powers (20), and about the weighted rate (21)."""
    user = best_row(_surplus(pairs, water_level))
    own = pairs.assigned(user)
    headroom = jnp.maximum(own.headroom(water_level), 0)
    power = gamma_snr(headroom, own.error_share) / jnp.where(headroom > 0, own.gain, 1)
    spent = total(power)
    power /= jnp.where(spent > 0, spent, 1)
    snr = power * own.gain
    return user, power, total(own.weight * (rate_remainder(snr, own.error_share) + snr / (1 + snr)))


def solve(pairs: Pairs) -> Solution:
    """Solve the continuous problem (equation 14) by its dual (15), as in sections III-B to D."""
    guess = first_water_level(pairs)

    def dual(log_water_level: Array) -> Array:
        """Θ(λ) of equation 18, less the guess's λP̄, which would swamp a low SNR."""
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
    rate = moments(power * own.gain, own.error_share)[0]
    # Approximate powers understate the dual, so the bound (25) takes the exact ones.
    bound = pairs.price(water_level) + total(largest(pairs.respond(water_level).surplus))
    return Solution(user, power, rate, water_level, bound, steps, pairs.peak)
