"""Fading channels from a line or a panel of antennas, predicted from pilots.

A user's covariance is that over frequency times that over antennas (the Kronecker model). Each pair
of an eigenmode of the one and an eigenmode of the other fades independently, and is predicted
alone, as a mode of `Channel` is. To save work, a user's modes share their Doppler shifts.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from .._support.checks import check_count
from .._support.memory import explains_memory
from . import array_geometry as geometry
from .array_fading import ArrayModes
from .array_trace import ArrayTrace
from .observation import Observation
from .ofdm import Numerology, Pilots, Profile
from .parameters import build
from .pytrees import Fields
from .site import Site
from .source import sample_path


@jax.tree_util.register_pytree_node_class
class ArrayChannel(Fields):
    """A `Channel` from several antennas, which are half a wavelength apart; a pytree.

    Each antenna's gain has a mean power of 1, so `snr_db` is the SNR that one antenna would give.
    A user's paths leave the array at Gaussian angles around its direction.

    Args:
        antennas: A for a horizontal line, or `(rows, columns)` for an upright panel, whose antennas
            are counted row by row. There may be up to 64.
        azimuth_deg: `[M]` each user's direction, from the array's normal.
        spread_deg: the standard deviation of the paths' azimuth, up to 60.
        elevation_deg, elevation_spread_deg: the same for the angle above the horizon.
        snr_db, speed_kmh, profile, numerology, pilots: as in `Channel`. Angles, SNRs and speeds
            are one value or one per user, and may be traced.
    """

    _FIELDS = ("_modes",)
    _modes: ArrayModes

    def __init__(
        self,
        antennas: int | tuple[int, int],
        azimuth_deg: Any,
        *,
        spread_deg: Any = 15.0,
        elevation_deg: Any = 0.0,
        elevation_spread_deg: Any = 3.0,
        snr_db: Any = 10.0,
        speed_kmh: Any = 120.0,
        profile: str | Profile | Sequence[str | Profile] = "vehicular_a",
        numerology: Numerology = Numerology(),
        pilots: Pilots = Pilots(),
    ) -> None:
        shape = geometry.panel_shape(antennas)
        angles = geometry.as_angles(azimuth_deg, elevation_deg, spread_deg, elevation_spread_deg)
        single = build(len(angles[0]), snr_db, speed_kmh, profile, numerology, pilots)
        self._modes = ArrayModes.of(single, pilots, shape, angles)

    @classmethod
    def from_site(
        cls,
        key: Array,
        site: Site,
        users: int,
        antennas: int | tuple[int, int],
        *,
        numerology: Numerology,
        **options: Any,
    ) -> "ArrayChannel":
        """Drop users in a sector of 120° in front of the array. This works under `jit` and `vmap`.

        Args:
            key: a JAX random key. The distances and SNRs are those of `site.drop` for this key.
            site: a `Site`, whose mast sets the elevations.
            users: M, the number of users.
            antennas, numerology, options: as in `ArrayChannel`, less the directions and SNRs.
        """
        drop = site.drop(key, users, numerology)
        return cls(
            antennas,
            geometry.random_azimuths(key, users),
            elevation_deg=geometry.elevations(site, drop.distance_m),
            snr_db=drop.snr_db,
            numerology=numerology,
            **options,
        )

    @property
    def budget(self) -> float:
        """The total power at which the users have their stated SNR."""
        return float(self._modes.over_prbs.shape[-2])

    @property
    def noise_power(self) -> Any:
        """`[M, 1]` each user's noise power per subcarrier, which is 1/SNR."""
        return self._modes.noise_power[..., None]

    @jax.jit
    def on_aged_pilot(self) -> "ArrayChannel":
        """Return the same channel, as a base station without a predictor would know it.

        Its forecast is the newest pilot, smoothed by a Wiener filter over PRBs and antennas, times
        the fading's autocorrelation at the pilot's age. A key draws the same fading and pilots.
        """
        return self.tree_unflatten(None, [self._modes.on_aged_pilot()])

    @jax.jit
    def init(self, key: Array) -> Any:
        """Start the fading, with a full history of pilots, and return the state for `step`.

        Args:
            key: a JAX random key.
        """
        return self._modes.start(key)

    @jax.jit
    def step(self, key: Array, state: Any) -> tuple[Any, ArrayTrace]:
        """Advance by one slot, receive any pilot that is due, and predict the channel.

        Args:
            key: a JAX random key.
            state: from `init`, or from the last step.

        Returns:
            The next state, and this slot as an `ArrayTrace` of shape `[M, K, A]`.
        """
        state = self._modes.advance(key, state)
        return state, self._modes.observe(state)

    def observe_slot(self, key: Array, state: Any) -> tuple[Any, Observation]:
        """Do a `step`, but return an `Observation`.

        Args:
            key, state: as in `step`.
        """
        state, slot = self.step(key, state)
        return state, Observation(slot.forecast, slot.h, slot.last_pilot)

    @explains_memory
    def sample_path(self, key: Array, slots: int) -> ArrayTrace:
        """Draw a channel that fades in time, with its forecast in each slot.

        Args:
            key: a JAX random key.
            slots: the length of the path.

        Returns:
            An `ArrayTrace` of shape `[slots, M, K, A]`.
        """
        check_count("slots", slots)
        return sample_path(self, key, slots)

    def __repr__(self) -> str:
        users, antennas, _ = self._modes.over_antennas.shape[-3:]
        return f"<ArrayChannel of {users} users and {antennas} antennas>"
