"""The fading of a network of cells, and what their base stations know of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import as_argument, as_cells, check_count, is_traced
from .interference import Interference, fading_modes
from .membership import Membership
from .model import Channel
from .observation import Observation
from .ofdm import Numerology, Pilots, Profile, resolve_profile
from .pytrees import Fields
from .tdl import tdl

_SNR_RANGE_DB = -200, 200


@jax.tree_util.register_pytree_node_class
class NetworkChannel(Fields):
    """The links from C cells to M users, for a `CodedScheduler` to run all cells; a pytree.

    A user's own link is a `Channel`, whose pilots have the SINR of a network at full power. Of the
    other links, which fade independently, base stations know only the means.

    Args:
        snr_db: `[C, M]` each link's mean SNR at a power of 1 on every PRB, as in a `NetworkDrop`.
        cell: `[M]` the cell that serves each user, or -1 for none.
        speed_kmh, numerology, pilots: as in `Channel`.
        profile: a `Profile` or a key of `PROFILES`, for all links. The links from other cells have
            no line of sight.
        users_per_cell: the most users of one cell. It is needed only if `cell` is traced. If a cell
            then has more, every slot fails with `Status.BAD_CELL`.
        fading_neighbours: how many of each user's strongest other links fade. The others stay at
            their means.
    """

    _FIELDS = ("_own", "_interference", "_membership")
    _own: Channel
    _interference: Interference
    _membership: Membership

    def __init__(
        self,
        snr_db: Any,
        cell: Any,
        *,
        speed_kmh: Any = 3.0,
        profile: str | Profile = tdl("C", delay_spread_ns=100),  # noqa: B008
        numerology: Numerology = Numerology.nr(),
        pilots: Pilots = Pilots(spacing=14),
        users_per_cell: int | None = None,
        fading_neighbours: int = 4,
    ) -> None:
        snr_db = as_argument("snr_db", snr_db, jnp.result_type(float))
        if snr_db.ndim != 2 or not snr_db.size:
            raise ValueError(f"snr_db must have shape [cells, users], not {snr_db.shape}")
        if not (is_traced(snr_db) or (np.asarray(snr_db) <= _SNR_RANGE_DB[1]).all()):
            raise ValueError(f"snr_db must be at most {_SNR_RANGE_DB[1]}, and not NaN")
        if isinstance(profile, list | tuple):
            raise ValueError("all links of a network have one profile: give no list")
        check_count("fading_neighbours", fading_neighbours, least=0)
        snr_db, (cells, users) = jnp.asarray(snr_db), snr_db.shape
        most = _most_users(cell, cells, users, users_per_cell)
        self._membership = Membership.of(as_cells(cell, users), cells, most)

        is_own = jnp.arange(cells, dtype=jnp.int32)[:, None] == self._membership.cell[None]
        own, others = (jnp.where(x, 10 ** (snr_db / 10), 0) for x in (is_own, ~is_own))
        sinr_db = jnp.clip(10 * jnp.log10(own.sum(0) / (1 + others.sum(0))), *_SNR_RANGE_DB)
        self._own = Channel(
            snr_db=sinr_db,
            speed_kmh=speed_kmh,
            profile=profile,
            numerology=numerology,
            pilots=pilots,
        )
        strongest = jax.lax.top_k(others.T, min(fading_neighbours, cells - 1))[1].T
        modes = jnp.asarray(fading_modes(numerology, resolve_profile(profile)))
        turn = jnp.asarray(self._own._arrays.doppler * pilots.spacing, others.dtype)
        self._interference = Interference(others, strongest, modes, turn)

    def init(self, key: Array) -> Any:
        """Start the users' own links, as `Channel.init` does.

        Args:
            key: a JAX random key.
        """
        return self._own.init(key)

    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Advance the own links. Their noise includes the mean interference at full power.

        Args:
            key, state: as in `Channel.observe_slot`.
        """
        return self._own.observe_slot(key, state)

    def __repr__(self) -> str:
        return "<NetworkChannel of {} cells and {} users>".format(
            *self._interference.mean_cnr.shape[-2:]
        )


def _most_users(cell: Any, cells: int, users: int, given: int | None) -> int:
    """The places that each cell needs, once `cell` is checked as far as it can be."""
    if as_cells(cell, users).ndim != 1:
        raise ValueError("cell has batch axes: use vmap for several networks")
    if given is not None:
        check_count("users_per_cell", given)
    if is_traced(cell):
        if given is None:
            raise ValueError("cell is traced, so users_per_cell is needed: the most in one cell")
        return given
    cell = np.asarray(cell).astype(int)
    if cell.min() < -1 or cell.max() >= cells:
        raise ValueError(f"cell must be from 0 to {cells - 1}, or -1 for a user without one")
    most = int(np.bincount(cell[cell >= 0], minlength=1).max())
    if given is not None and given < most:
        raise ValueError(f"users_per_cell is {given}, but one cell has {most} users")
    return given or max(most, 1)
