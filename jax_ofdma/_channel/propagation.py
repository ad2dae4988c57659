"""The mean loss of a link in a town, from sections 7.3 and 7.4 of 3GPP TR 38.901."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import check_number

STREET_HEIGHT_M = 1.5  # of a user outdoors
WALL_SPREADS_DB = 4.4, 6.5  # of the low and the high wall loss
INDOOR_DB_PER_M = 0.5

_THERMAL_NOISE_DBM_PER_HZ = -174.0
_SPEED_OF_LIGHT = 3e8  # as the report rounds it
_ELEMENTS, _BEAMWIDTH_DEG, _ELEMENT_GAIN_DB, _FRONT_TO_BACK_DB = 10, 65, 8, 30


class Model(NamedTuple):
    """Tables 7.2-1, 7.4.1-1 and 7.4.2-1. A loss is a + b·lg(metres) + c·lg(GHz)."""

    height_m: float
    nearest_m: float
    site_distance_m: float
    radius_m: float  # of the circle around a hexagonal cell at that distance between sites
    power_dbm: float  # of a sector in section 7.8, for 20 MHz at 6 GHz
    sight_decay_m: float
    in_sight: tuple[float, float, float]
    out_of_sight: tuple[float, float, float]
    height_gain_db_per_m: float  # out of sight
    shadowing_db: tuple[float, float]  # in sight, and out of it
    is_above_roofs: bool


MODELS = {
    "uma": Model(25, 35, 500, 289, 49, 63, (28, 22, 20), (13.54, 39.08, 20), 0.6, (4, 6), True),
    "umi": Model(
        10, 10, 200, 115, 44, 36, (32.4, 21, 20), (22.4, 35.3, 21.3), 0.3, (4, 7.82), False
    ),
}


def noise_dbm(bandwidth_hz: float, noise_figure_db: float) -> float:
    """A receiver's noise power over the band."""
    return _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(bandwidth_hz) + noise_figure_db


def _gigahertz(carrier_hz: float) -> float:
    return check_number("carrier_hz", carrier_hz, least=0.5e9, most=100e9) / 1e9


def high_floor_factor(model: Model, ground_m: Array, height_m: Any) -> Array:
    """The report's C(d, h), which is above 0 only for users over 13 m with a mast above roofs."""
    floor = (jnp.maximum(height_m - 13, 0) / 10) ** 1.5 * float(model.is_above_roofs)
    return jnp.where(ground_m > 18, floor * 1.25 * (ground_m / 100) ** 3, 0) * jnp.exp(
        -ground_m / 150
    )


def sight_probability(model: Model, outdoors_m: Array, height_m: Any = STREET_HEIGHT_M) -> Array:
    """The chance of a line of sight, over the part of the ground distance that is outdoors."""
    near = jnp.minimum(18 / outdoors_m, 1)
    in_street = near + (1 - near) * jnp.exp(-outdoors_m / model.sight_decay_m)
    return in_street * (1 + high_floor_factor(model, outdoors_m, height_m))


def path_loss_db(
    model: Model,
    ground_m: Array,
    line_of_sight: Any,
    carrier_hz: float,
    height_m: Any = STREET_HEIGHT_M,
    reflector_m: Any = 1.0,
) -> Array:
    """The median loss. `reflector_m` is the report's effective height of the environment."""
    gigahertz, rise = _gigahertz(carrier_hz), model.height_m - height_m
    direct = jnp.hypot(ground_m, rise)
    near, blocked = (
        a + b * jnp.log10(direct) + c * math.log10(gigahertz)
        for a, b, c in (model.in_sight, model.out_of_sight)
    )
    blocked -= model.height_gain_db_per_m * (height_m - STREET_HEIGHT_M)
    # Beyond the breakpoint, the ground's reflection makes the loss grow by 40 dB a decade.
    clearance = (model.height_m - reflector_m) * (height_m - reflector_m)
    breakpoint_m = 4 * clearance * (carrier_hz / _SPEED_OF_LIGHT)
    beyond = jnp.maximum(jnp.log10(direct / (breakpoint_m**2 + rise**2) ** 0.5), 0)
    in_sight = near + (40 - model.in_sight[1]) * beyond
    return jnp.where(jnp.asarray(line_of_sight, bool), in_sight, jnp.maximum(in_sight, blocked))


def wall_losses_db(carrier_hz: float) -> tuple[float, float]:
    """The median low and high loss of an outer wall, in table 7.4.3-2 before Release 19."""
    f = _gigahertz(carrier_hz)
    glass, coated_glass, concrete = (10 ** (-x / 10) for x in (2 + f / 5, 23 + 0.3 * f, 5 + 4 * f))
    low, high = 0.3 * glass + 0.7 * concrete, 0.7 * coated_glass + 0.3 * concrete
    return 5 - 10 * math.log10(low), 5 - 10 * math.log10(high)


def sector_gain_db(azimuth_deg: Array, zenith_deg: Array, tilt_deg: float) -> Array:
    """The gain of a column of ten elements of table 7.3-1, half a wavelength apart.

    The azimuth counts from the boresight. The column is steered to the zenith angle `tilt_deg`.
    """
    sideways = (azimuth_deg + 180) % 360 - 180
    element = 12 * (sideways**2 + (zenith_deg - 90) ** 2) / _BEAMWIDTH_DEG**2
    # |Σₙ exp(jπnu)|²/N = N·(sinc(Nu/2)/sinc(u/2))²
    half = (jnp.cos(jnp.deg2rad(zenith_deg)) - float(np.cos(np.deg2rad(tilt_deg)))) / 2
    column = _ELEMENTS * (jnp.sinc(_ELEMENTS * half) / jnp.sinc(half)) ** 2
    return (
        _ELEMENT_GAIN_DB
        - jnp.minimum(element, _FRONT_TO_BACK_DB)
        + 10 * jnp.log10(jnp.maximum(column, 1e-10))
    )
