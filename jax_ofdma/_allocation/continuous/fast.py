"""`method="fast"`: two Newton steps from a cheap guess, which settle most problems."""

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.fusion import on_cpu, stored
from ..._numerics.loops import repeat
from ..._numerics.reductions import best_row, exact_total, pick, total
from ..._numerics.selective import only_where
from ..._numerics.surplus import rough_surplus
from .cells import Cells, Solution
from .fill import Filling, fill, is_balanced, reassign
from .search import minimise_dual

_REASSIGN_UP_TO_SUBCARRIERS = 16  # with more, the duality gap is too small to matter


def first_level(cells: Cells) -> Array:
    """Water-fill over the users who would do best with equal power on all subcarriers."""
    subcarriers = cells.gain.shape[1]
    snr = (cells.gain / subcarriers).astype(jnp.float32)
    # A float's bit pattern is its logarithm to within 0.09 bit, at no cost.
    bits = lax.bitcast_convert_type(1 + snr, jnp.int32) - 0x3F800000
    own = cells.assigned(best_row(cells.weight * bits.astype(cells.gain.dtype)))
    price = total(own.weight * own.gain / (subcarriers + own.gain))
    lowest = cells.peak / subcarriers

    def improve(_: Array, level: Array) -> Array:
        headroom = jnp.maximum(own.headroom(level), 0)
        snr = headroom / (1 + own.spread * (2 - own.spread) / (1 + headroom))
        power = total(snr / jnp.where(headroom > 0, own.gain, 1))
        slope = total(jnp.where(headroom > 0, own.weight, 0)) / cells.peak
        return jnp.where(slope > 0, jnp.maximum(level + (1 - power) / slope, lowest), level)

    start = jnp.where(price > 0, cells.peak / price - 1, lowest)
    return repeat(improve, jnp.maximum(start, lowest), 2)


def _second_level(cells: Cells, level: Array) -> Array:
    """One Newton step, with owners from a rough surplus and their exact powers."""
    user = best_row(stored(cells.weight * rough_surplus(cells.headroom(level), cells.spread)))
    return Filling.of(level, user, cells.assigned(user).respond(level)).following


def _search(cells: Cells, level: Array) -> tuple[Filling, Array, Array]:
    """The hard cases: the optimum lies at or beyond a change of owner."""
    user, level, bound, steps = minimise_dual(cells, level)
    filling = fill(cells, user, level)
    if len(cells.gain) > 1 and len(user) <= _REASSIGN_UP_TO_SUBCARRIERS:
        filling = reassign(cells, filling)
    return filling, bound, steps


def solve(cells: Cells) -> Solution:
    """Solve (14)."""
    level = _second_level(cells, first_level(cells))
    filling = Filling.of(level, *cells.auction(level))
    filling, bound, more_steps = only_where(
        ~is_balanced(filling),
        _search,
        (cells, filling.following),
        (filling, filling.value(cells), jnp.zeros((), jnp.int32)),
        group=lambda size: size // 24 if on_cpu() else size // 4,
    )
    power = filling.power / jnp.maximum(exact_total(filling.power), 0.5)
    weight = pick(cells.weight, filling.user)
    rate = (filling.surplus + cells.price(filling.level) * power) / jnp.where(weight > 0, weight, 1)
    return Solution(filling.user, power, rate, filling.following, bound, 2 + more_steps)
