"""The sites of a network, and users dropped among them as in section 7.8 of 3GPP TR 38.901."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import (
    as_argument,
    as_real,
    check_count,
    check_finite,
    check_number,
    check_option,
    is_traced,
)
from . import hexagons, propagation
from .membership import members
from .network_drop import NetworkDrop
from .ofdm import Numerology
from .propagation import MODELS, STREET_HEIGHT_M

BORESIGHTS_DEG = 30.0, 150.0, 270.0

_FLOOR_HEIGHT_M, _MOST_INDOORS_M = 3.0, 25.0
_INDOOR_SHADOWING_DB = 7.0  # table 7.5-6
# To keep n users in each cell, 2n + 24 are dropped for it on average. Their number in a cell is
# about Poisson, so it falls short with a chance under 1e-8.
_CANDIDATES_PER_USER, _SPARE_CANDIDATES = 2, 24


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Sites with three sectors each, which face 30°, 150° and 270°. Cell 3s + i is sector i of s.

    The defaults are those of the calibration in 3GPP TR 38.901.

    Attributes:
        model: "uma" (urban macro, masts of 25 m) or "umi" (urban street, 10 m).
        sites: 1, 7 or 19 on a hexagonal grid that wraps around, so that it has no edge. Or their
            own x and y `[S, 2]` in metres, which do not wrap around. A user hears the nearest copy
            of each site, so with one site only its own sectors interfere.
        site_distance_m: between neighbours; by default 500 for "uma" and 200 for "umi". Users are
            spread over a hexagon of that width around each site.
        power_dbm: each sector's power over the whole band; by default 49 for "uma", 44 for "umi".
        noise_figure_db: the noise figure of the users' receivers.
        indoor_share: the share of the users who are indoors, on floors up to the eighth.
        high_loss_share: the share of those whose building has coated glass.
        tilt_deg: the zenith angle of a sector's beam, where 90 is the horizon.
        min_sinr_db: if given, no cell serves a user whose `sinr_db` is lower. Under about −10 dB,
            a coded link delivers next to nothing.

    >>> drop = Layout("uma", sites=7).drop(jax.random.key(0), 100, Numerology.nr())
    >>> drop.snr_db.shape, drop.cell.shape
    ((21, 100), (100,))
    """

    model: str = "uma"
    sites: Any = 19
    site_distance_m: float | None = None
    power_dbm: float | None = None
    noise_figure_db: float = 9.0
    indoor_share: float = 0.8
    high_loss_share: float = 0.5
    tilt_deg: float = 102.0
    min_sinr_db: float | None = None

    def __post_init__(self) -> None:
        vars(self)["model"] = self.model.lower() if isinstance(self.model, str) else self.model
        check_option("model", self.model, tuple(MODELS))
        sites = check_finite("sites", self.sites)
        if sites.ndim == 2 and sites.shape[1] == 2 and len(sites):
            if len(sites) > 1:
                _check_metres("sites", sites, sites[:1], MODELS[self.model].nearest_m)
            vars(self)["sites"] = tuple(map(tuple, sites.tolist()))
        elif sites.ndim == 0 and float(sites) in hexagons.RINGS:
            vars(self)["sites"] = int(sites)
        else:
            raise ValueError(f"sites must be 1, 7, 19 or positions [sites, 2], not {self.sites!r}")
        if self.site_distance_m is not None:
            least = 4 * MODELS[self.model].nearest_m
            check_number("site_distance_m", self.site_distance_m, least=least, most=5000)
        if self.power_dbm is not None:
            check_number("power_dbm", self.power_dbm, least=-100, most=100)
        check_number("noise_figure_db", self.noise_figure_db, least=-100, most=100)
        for name in ("indoor_share", "high_loss_share"):
            check_number(name, getattr(self, name), least=0, most=1)
        check_number("tilt_deg", self.tilt_deg, least=60, most=150)
        if self.min_sinr_db is not None:
            check_number("min_sinr_db", self.min_sinr_db, least=-100, most=0)

    @property
    def cells(self) -> int:
        """The number of cells, C."""
        return len(BORESIGHTS_DEG) * len(self.site_positions_m)

    @property
    def site_positions_m(self) -> np.ndarray:
        """`[S, 2]` each site's x and y."""
        if not isinstance(self.sites, int):
            return np.array(self.sites)
        places = self._spacing_m * hexagons.site_places(self.sites)
        return np.stack([places.real, places.imag], 1)

    @property
    def _spacing_m(self) -> float:
        return float(self.site_distance_m or MODELS[self.model].site_distance_m)

    def drop(
        self, key: Array, users: Any, numerology: Numerology, *, balanced: bool = False
    ) -> NetworkDrop:
        """Place users, and draw their buildings and shadowing. This works under `jit` and `vmap`.

        Args:
            key: a JAX random key.
            users: M, the number in all cells together. Or their own x and y `[M, 2]` in metres.
            numerology: its carrier frequency sets the losses, and its bandwidth the noise.
            balanced: whether every cell gets M/C users. User m is then in cell m mod C. If your own
                sites leave a cell too small to find them, the missing ones have a `cell` of -1.

        Returns:
            A `NetworkDrop`.
        """
        if np.ndim(users):
            if balanced:
                raise ValueError("users with their own positions cannot be balanced over the cells")
            return _drop_at(self, numerology, key, _as_positions(self, users))
        check_count("users", users)
        if not balanced:
            return _drop_evenly(self, numerology, int(users), key)
        if users % self.cells:
            raise ValueError(f"{users} users cannot be balanced over {self.cells} cells")
        return _drop_balanced(self, numerology, int(users) // self.cells, key)

    def from_losses(self, loss_db: Any, numerology: Numerology) -> NetworkDrop:
        """Take your own coupling losses. The layout gives the power, noise and least SINR.

        Args:
            loss_db: `[C, M]` from each cell to each user, for any C. Infinity means no link.
            numerology: its bandwidth sets the noise.

        Returns:
            A `NetworkDrop`.
        """
        loss_db = as_argument("loss_db", loss_db)
        if loss_db.ndim != 2 or not loss_db.size:
            raise ValueError(f"loss_db must have shape [cells, users], not {loss_db.shape}")
        if not is_traced(loss_db):
            _check_losses(np.asarray(loss_db))
        power_dbm = MODELS[self.model].power_dbm if self.power_dbm is None else self.power_dbm
        noise_dbm = propagation.noise_dbm(numerology.bandwidth_hz, self.noise_figure_db)
        loss_db = jnp.asarray(loss_db)
        cell = jnp.where(jnp.isinf(loss_db).all(0), -1, loss_db.argmin(0).astype(jnp.int32))
        drop = NetworkDrop(loss_db, power_dbm - noise_dbm - loss_db, cell)
        if self.min_sinr_db is None:
            return drop
        return dataclasses.replace(drop, cell=jnp.where(drop.sinr_db < self.min_sinr_db, -1, cell))


def _check_losses(loss_db: np.ndarray) -> None:
    if not (loss_db >= 0).all():
        raise ValueError("loss_db must not be negative or NaN: it is a loss, not a gain")
    finite = loss_db[np.isfinite(loss_db)]
    if finite.size and (finite.max() <= 1 or finite.min() > 1000):
        raise ValueError(
            f"loss_db is from {finite.min():g} to {finite.max():g}, which looks linear: give "
            "losses in dB, which are -10·log10 of the gains"
        )


def _check_metres(name: str, places: np.ndarray, sites: np.ndarray, nearest_m: float) -> None:
    """Raise if all `places` are too near to a site for the model, as they are if given in km."""
    if np.linalg.norm(places[:, None] - sites, axis=2).min(1).max() < nearest_m:
        raise ValueError(
            f"all {name} are within {nearest_m:g} m of a site, where the model does not hold: "
            "give positions in metres"
        )


def _as_positions(layout: Layout, users: Any) -> Array:
    if not is_traced(users):
        check_finite("users", users)
    positions = as_real("users", users, jnp.result_type(float))
    if positions.ndim != 2 or positions.shape[1] != 2 or not positions.size:
        raise ValueError(f"users must be a number or positions [users, 2], not {positions.shape}")
    if len(positions) > 1 and not is_traced(users):
        nearest_m = MODELS[layout.model].nearest_m
        _check_metres("users", np.asarray(users), layout.site_positions_m, nearest_m)
    return positions


@functools.partial(jax.jit, static_argnums=(1, 2))
def _drop_evenly(layout: Layout, numerology: Numerology, users: int, key: Array) -> NetworkDrop:
    site_key, place_key, links_key = jax.random.split(key, 3)
    spacing, sites = layout._spacing_m, jnp.asarray(layout.site_positions_m)
    offset = hexagons.spread_in_hexagon(place_key, users, MODELS[layout.model].nearest_m / spacing)
    site = jax.random.choice(site_key, sites, (users,))
    positions = site + spacing * jnp.stack([offset.real, offset.imag], 1)
    return _drop_at(layout, numerology, links_key, positions)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _drop_balanced(layout: Layout, numerology: Numerology, each: int, key: Array) -> NetworkDrop:
    """Drop more users than are needed, and keep the first few of each cell."""
    count = layout.cells * (_CANDIDATES_PER_USER * each + _SPARE_CANDIDATES)
    drop = _drop_evenly(layout, numerology, count, key)
    found = members(drop.cell, layout.cells, each).T.ravel()
    return NetworkDrop(
        drop.loss_db[:, found],
        drop.snr_db[:, found],
        jnp.where(found >= 0, drop.cell[found], -1),
        drop.position_m[found],
        drop.indoors[found],
    )


def _buildings(layout: Layout, carrier_hz: float, key: Array, users: int) -> tuple[Array, ...]:
    """`[M]` whether each user is indoors, its height, its way indoors, and the loss of both."""
    keys, shape = jax.random.split(key, 6), (users,)
    indoors = jax.random.bernoulli(keys[0], float(layout.indoor_share), shape)
    floor = jax.random.randint(keys[1], shape, 0, jax.random.randint(keys[2], shape, 4, 9))
    depth = jax.random.uniform(keys[3], (2, users), maxval=_MOST_INDOORS_M).min(0)
    is_coated = jax.random.bernoulli(keys[4], float(layout.high_loss_share), shape)
    normal = jax.random.normal(keys[5], shape)
    low, high = (
        median + spread * normal
        for median, spread in zip(
            propagation.wall_losses_db(carrier_hz), propagation.WALL_SPREADS_DB, strict=True
        )
    )
    loss = jnp.where(is_coated, high, low) + propagation.INDOOR_DB_PER_M * depth
    raised, depth, loss = (
        jnp.where(indoors, x, 0) for x in (_FLOOR_HEIGHT_M * floor.astype(loss.dtype), depth, loss)
    )
    return indoors, STREET_HEIGHT_M + raised, depth, loss


def _from_sites(layout: Layout, positions: Array) -> Array:
    """`[S, M]` the way to each user from the nearest copy of each site, as x + jy."""
    sites = (layout.site_positions_m @ [1, 1j])[None]
    if isinstance(layout.sites, int):
        sites = sites + layout._spacing_m * hexagons.copy_shifts(layout.sites)[:, None]
    users = jax.lax.complex(*positions.T)
    ways = users[None, None] - jnp.asarray(sites, users.dtype)[..., None]
    return jnp.take_along_axis(ways, abs(ways).argmin(0)[None], 0)[0]


def _reflector_m(key: Array, odds: Array, height: Array) -> Array:
    """1 m, or with these `odds` one of 12, 15, … m, up to 1.5 m under the user."""
    choice, level = jax.random.uniform(key, (2, *odds.shape))
    levels = jnp.floor((height - 1.5 - 12) / 3 + 1.01)
    return jnp.where(choice < 1 / (1 + odds), 1, 12 + 3 * jnp.floor(level * levels))


@functools.partial(jax.jit, static_argnums=1)
def _drop_at(layout: Layout, numerology: Numerology, key: Array, positions: Array) -> NetworkDrop:
    model, carrier_hz = MODELS[layout.model], numerology.carrier_hz
    building_key, sight_key, shadow_key, reflector_key = jax.random.split(key, 4)
    buildings = _buildings(layout, carrier_hz, building_key, len(positions))
    indoors, height, depth, wall_db = (x[None] for x in buildings)
    ways = _from_sites(layout, positions)
    ground = jnp.maximum(abs(ways), model.nearest_m)  # the model holds no nearer

    chance = propagation.sight_probability(model, jnp.maximum(ground - depth, 1), height)
    in_sight = jax.random.bernoulli(sight_key, chance)
    odds = propagation.high_floor_factor(model, ground, height)
    reflector = _reflector_m(reflector_key, odds, height)
    loss = propagation.path_loss_db(model, ground, in_sight, carrier_hz, height, reflector)
    in_sight_db, blocked_db = map(float, model.shadowing_db)
    spread = jnp.where(indoors, _INDOOR_SHADOWING_DB, jnp.where(in_sight, in_sight_db, blocked_db))
    loss += wall_db + spread * jax.random.normal(shadow_key, loss.shape)

    azimuth = jnp.angle(ways, deg=True)[:, None] - jnp.asarray(BORESIGHTS_DEG)[None, :, None]
    zenith = jnp.rad2deg(jnp.arctan2(ground, height - model.height_m))[:, None]
    loss = loss[:, None] - propagation.sector_gain_db(azimuth, zenith, layout.tilt_deg)
    drop = layout.from_losses(loss.reshape(layout.cells, -1), numerology)
    places = jnp.concatenate([positions, height.T], 1)
    return dataclasses.replace(drop, position_m=places, indoors=indoors[0])
