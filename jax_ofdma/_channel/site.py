"""Users dropped at random around a base station, with the path loss of 3GPP TR 38.901."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import as_real, check_count, check_number, check_option
from .ofdm import Numerology
from .propagation import MODELS, noise_dbm, path_loss_db, sight_probability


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
        check_option("model", self.model, tuple(MODELS))
        if self.radius_m is not None:
            check_number("radius_m", self.radius_m, least=MODELS[self.model].nearest_m, most=5000)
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
        ground = as_real("distance_m", distance_m)
        return path_loss_db(MODELS[self.model], ground, line_of_sight, carrier_hz)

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
        model = MODELS[self.model]
        place_key, sight_key, shadow_key = jax.random.split(key, 3)
        radii = model.nearest_m, model.radius_m if self.radius_m is None else self.radius_m
        distance = jnp.sqrt(jax.random.uniform(place_key, (users,), float, *(r**2 for r in radii)))
        in_sight = jax.random.bernoulli(sight_key, sight_probability(model, distance))
        in_sight_db, blocked_db = map(float, model.shadowing_db)
        shadowing = jnp.where(in_sight, in_sight_db, blocked_db) * jax.random.normal(
            shadow_key, (users,)
        )
        loss = (
            self.path_loss_db(distance, in_sight, numerology.carrier_hz)
            + shadowing
            + self.extra_loss_db
        )
        noise = noise_dbm(numerology.bandwidth_hz, self.noise_figure_db)
        return Drop(distance, in_sight, loss, self.power_dbm - loss - noise)
