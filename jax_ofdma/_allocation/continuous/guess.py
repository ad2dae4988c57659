"""Cheap first guesses at the owners and the water level."""

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.surplus import rough_snr, snr_slope
from ..._xla.reductions import best_row, total
from .pairs import Pairs


def equal_power_owners(gain: Array, weight: Array) -> Array:
    """The users `[K]` who would do best if all subcarriers had the same power."""
    snr = (gain * (1 / gain.shape[1])).astype(jnp.float32)
    # A float's bit pattern is its logarithm to within 0.09 bit, at no cost.
    bits = lax.bitcast_convert_type(1 + snr, jnp.int32) - 0x3F800000
    return best_row(weight * bits.astype(gain.dtype))


def rough_newton_step(own: Pairs, water_level: Array) -> Array:
    """Move the water level towards the one at which an assignment spends the budget."""
    headroom = own.headroom(water_level)
    power = rough_snr(headroom, own.error_share) / jnp.where(headroom > 0, own.gain, 1)
    slope = total(own.weight * snr_slope(headroom, own.error_share)) / own.peak
    step = jnp.where(slope > 0, (1 - total(power)) / slope, 0)
    return jnp.maximum(water_level + step, water_level / 16)


def water_filling_price(gain: Array, weight: Array) -> Array:
    """About the λ at which an assignment `[K]` with perfect CSI spends the budget."""
    start = total(weight * gain / (len(gain) + gain))  # right if all powers were equal
    active = weight * gain >= start
    price = total(jnp.where(active, weight, 0)) / (1 + total(jnp.where(active, 1 / gain, 0)))
    return jnp.where(price > 0, price, start)


def first_water_level(pairs: Pairs) -> Array:
    """About the optimal water level of a whole problem."""
    own = pairs.assigned(equal_power_owners(pairs.gain, pairs.weight))
    price, lowest = water_filling_price(own.gain, own.weight), pairs.water_level_range()[0]
    water_level = jnp.maximum(jnp.where(price > 0, pairs.peak / price - 1, 0), lowest)
    return jnp.maximum(rough_newton_step(own, water_level), lowest)
