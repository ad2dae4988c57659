"""Users dropped at random around a base station, with the path loss of 3GPP TR 38.901."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import as_real, check_count, check_number, check_option
from .ofdm import Numerology

_THERMAL_NOISE_DBM_PER_HZ = -174.0
_USER_HEIGHT_M = 1.5
_SPEED_OF_LIGHT = 3e8  # as the report rounds it


class _Model(NamedTuple):
    """Tables 7.4.1-1 and 7.4.2-1 for a user outdoors. A loss is a + b·lg(metres) + c·lg(GHz)."""

    height_m: float
    nearest_m: float
    radius_m: float  # of the circle around a hexagonal cell at the report's distance between sites
    sight_decay_m: float
    in_sight: tuple[float, float, float]
    out_of_sight: tuple[float, float, float]
    shadowing_db: tuple[float, float]  # in sight, and out of it


_MODELS = {
    "uma": _Model(25, 35, 289, 63, (28, 22, 20), (13.54, 39.08, 20), (4, 6)),
    "umi": _Model(10, 10, 115, 36, (32.4, 21, 20), (22.4, 35.3, 21.3), (4, 7.82)),
}


class Drop(NamedTuple):
    """Where the users are, and what reaches them; `[M]` each.

    Attributes:
        distance_m: the distance from the base station, along the ground.
        line_of_sight: whether the base station is in sight.
        loss_db: path loss, shadowing and the site's `extra_loss_db` together.
        snr_db: the mean SNR at even power over the band, as `Channel` takes it.
    """

    distance_m: Array
    line_of_sight: Array
    loss_db: Array
    snr_db: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Site:
    """A base station, with users outdoors at a height of 1.5 m, spread evenly over a ring.

    Attributes:
        model: "uma" (urban macro, a mast of 25 m) or "umi" (urban street, 10 m).
        radius_m: the ring's outer radius in metres; by default 289 for "uma" and 115 for "umi".
            The inner one is 35 or 10.
        power_dbm: the base station's total power.
        noise_figure_db: the noise figure of the users' receivers.
        extra_loss_db: a loss for all users, such as that of walls less the antenna gains.
    """

    model: str = "uma"
    radius_m: float | None = None
    power_dbm: float = 43.0
    noise_figure_db: float = 7.0
    extra_loss_db: float = 0.0

    def __post_init__(self) -> None:
        vars(self)["model"] = self.model.lower() if isinstance(self.model, str) else self.model
        check_option("model", self.model, tuple(_MODELS))
        if self.radius_m is not None:
            check_number("radius_m", self.radius_m, least=_MODELS[self.model].nearest_m, most=5000)
        for name in ("power_dbm", "noise_figure_db", "extra_loss_db"):
            check_number(name, getattr(self, name), least=-100, most=100)

    def path_loss_db(self, distance_m: Any, line_of_sight: Any, carrier_hz: float) -> Array:
        """The median path loss of 3GPP TR 38.901, without shadowing.

        Args:
            distance_m: `[...]` the distance along the ground.
            line_of_sight: `[...]` whether the base station is in sight.
            carrier_hz: the carrier frequency, from 0.5 to 100 GHz.

        Returns:
            `[...]` the loss in dB.
        """
        model, ground = _MODELS[self.model], as_real("distance_m", distance_m)
        gigahertz = check_number("carrier_hz", carrier_hz, least=0.5e9, most=100e9) / 1e9
        rise = model.height_m - _USER_HEIGHT_M
        direct = jnp.hypot(ground, rise)
        near, blocked = (
            a + b * jnp.log10(direct) + c * math.log10(gigahertz)
            for a, b, c in (model.in_sight, model.out_of_sight)
        )
        # Beyond the breakpoint, the ground's reflection makes the loss grow by 40 dB a decade.
        breakpoint_m = (
            4 * (model.height_m - 1) * (_USER_HEIGHT_M - 1) * carrier_hz / _SPEED_OF_LIGHT
        )
        beyond = jnp.maximum(jnp.log10(direct / math.hypot(breakpoint_m, rise)), 0)
        in_sight = near + (40 - model.in_sight[1]) * beyond
        return jnp.where(jnp.asarray(line_of_sight, bool), in_sight, jnp.maximum(in_sight, blocked))

    def drop(self, key: Array, users: int, numerology: Numerology) -> Drop:
        """Place users at random. This works under `jit` and `vmap`.

        Args:
            key: a JAX random key.
            users: M, the number of users.
            numerology: its carrier frequency sets the path loss, and its bandwidth the noise.

        Returns:
            A `Drop`.
        """
        check_count("users", users)
        model = _MODELS[self.model]
        place_key, sight_key, shadow_key = jax.random.split(key, 3)
        radii = model.nearest_m, model.radius_m if self.radius_m is None else self.radius_m
        distance = jnp.sqrt(jax.random.uniform(place_key, (users,), float, *(r**2 for r in radii)))
        near = jnp.minimum(18 / distance, 1)
        in_sight = jax.random.bernoulli(
            sight_key, near + (1 - near) * jnp.exp(-distance / model.sight_decay_m)
        )
        in_sight_db, blocked_db = map(float, model.shadowing_db)
        shadowing = jnp.where(in_sight, in_sight_db, blocked_db) * jax.random.normal(
            shadow_key, (users,)
        )
        loss = (
            self.path_loss_db(distance, in_sight, numerology.carrier_hz)
            + shadowing
            + self.extra_loss_db
        )
        noise_dbm = (
            _THERMAL_NOISE_DBM_PER_HZ
            + 10 * math.log10(numerology.bandwidth_hz)
            + self.noise_figure_db
        )
        return Drop(distance, in_sight, loss, self.power_dbm - loss - noise_dbm)
