"""`method="paper"`: golden section on λ, bisection on (24), and the rescaling (20)."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.ergodic import gamma_snr, moments
from ..._numerics.loops import golden_section
from ..._numerics.reductions import best_row, exact_total, largest, pick, total
from .cells import Cells, Solution


def _respond(cells: Cells, level: Array) -> tuple[Array, Array]:
    """Each cell's surplus and power `[M, K]`, the power from the Gamma approximation."""
    headroom = jnp.maximum(cells.headroom(level), 0)
    snr = gamma_snr(headroom, cells.spread)
    surplus = cells.weight * (moments(snr, cells.spread)[0] - snr / (1 + headroom))
    # At very low SNR the difference above is rounding noise; an active cell still beats none.
    surplus = jnp.where(headroom > 0, jnp.maximum(surplus, jnp.finfo(snr.dtype).tiny), 0)
    return surplus, snr / jnp.where(headroom > 0, cells.gain, 1)


def solve(cells: Cells) -> Solution:
    """Solve (14) as sections III-B to III-D do."""

    def dual(log_level: Array) -> Array:
        level = jnp.exp(log_level)
        return cells.price(level) + total(largest(_respond(cells, level)[0]))

    lowest, highest = cells.level_range()
    log_level, steps = golden_section(dual, jnp.log(lowest / 2), jnp.log(highest))
    level = jnp.exp(log_level)

    def allocate(level: Array) -> tuple[Array, Array, Array, Array]:
        surplus, power = _respond(cells, level)
        user = best_row(surplus)
        power = pick(power, user)
        spent = total(power)
        power /= jnp.where(spent > 0, spent, 1)
        power /= jnp.maximum(exact_total(power), 0.5)
        own = cells.assigned(user)
        rate = moments(power * own.gain, own.spread)[0]
        return user, power, rate, total(own.weight * rate)

    # If λ is at a change of owner, rounding must not decide the side: take the better one.
    *sides, values = jax.vmap(allocate)(level * jnp.array([1 - 3e-4, 1 + 3e-4], level.dtype))
    user, power, rate = (side[values.argmax()] for side in sides)
    # Approximate powers understate the dual, so the bound takes the exact ones.
    bound = cells.price(level) + total(largest(cells.respond(level).surplus))
    return Solution(user, power, rate, level, bound, steps, cells.peak)
