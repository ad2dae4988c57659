"""Beams and powers for the users who share a PRB, from their channels' means and covariances.

The noise and a PRB's power are 1. A user receives vᴴQv from a beam v, where Q is the outer product
of its mean channel plus its error's covariance. `refine` takes one step of weighted MMSE (Shi et
al., IEEE TSP 2011) on those mean powers: each member has a price q for interference, and a beam v
becomes (I + Σ qQ)⁻¹ Q v. So a beam steers a null at a user whose channel is known, and avoids the
whole cone of one whose channel is not. With equal prices and no error, it is regularised
zero-forcing.

The last axis of every array holds P PRBs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla.fusion import materialise
from ..._xla.loops import repeat
from .vectors import TINY, Parts, add_up, inner, outer, solve, times, unit

# A beam's gain is |ĥᴴv|² + _UNKNOWN_WORTH·vᴴΣv for the error's covariance Σ. It is under 1 because
# the second part fades. A lower value favours users with good forecasts.
_UNKNOWN_WORTH = 0.7


class Channels(NamedTuple):
    """What is known of each user's channel on P PRBs."""

    mean: Parts  # [M, A, P] the conjugate of the mean gains
    error: Array  # [M, P] the error's power
    shape: Array  # [M, A, A, P] the error's covariance over its power, packed as in `vectors`
    moment: Array  # [M, A, A, P] Q, packed

    @classmethod
    def of(cls, mean: Parts, error: Array, shape: Array) -> "Channels":
        """Add the `moment` to the other fields."""
        return cls(mean, error, shape, outer(mean) + shape * error[:, None, None])


class Beams(NamedTuple):
    """The members' beams on each PRB, and the beam that each other user would get if it joined."""

    direction: Parts  # [M, A, P] of length 1
    image: Parts  # [M, A, P] Q times the direction
    gain: Array  # [M, P] the signal per unit of power; see `_UNKNOWN_WORTH`
    power: Array  # [M, P] 0 for all but members
    interference: Array  # [M, P] plus the noise; for a non-member, only what beams could not null
    leak: Array  # [M, P] 1 + Σ q·vᴴQv over the other members, for this user's direction v

    @property
    def sinr(self) -> Array:
        """`[M, P]` mean signal over mean interference and noise."""
        return self.power * self.gain / self.interference


def shares(values: Array) -> Array:
    """`values` `[M, P]` over their sum for each PRB."""
    return values * (1 / (add_up(values, 0) + TINY))[None]


def _received(channels: Channels, direction: Parts) -> tuple[Parts, Array, Array]:
    """Qv, vᴴQv and `Beams.gain`, for each user's `direction` v."""
    image = times(channels.moment, direction)
    total, known = inner(direction, image), (channels.mean.conj() * direction).sum(1).squared()
    return image, total, known + _UNKNOWN_WORTH * jnp.maximum(total - known, 0)


def alone(channels: Channels) -> Beams:
    """Each user's best beam on PRBs that nobody uses yet, by power iteration."""
    # Where there is no mean, start from a chirp, which radiates in all directions.
    chirp = 1e-6 * np.exp(1j * (1 + np.arange(channels.shape.shape[1])[None, :, None]) ** 2)
    start = unit(channels.mean) + Parts.of(chirp).map(lambda x: x.astype(channels.error.dtype))
    direction = repeat(lambda _, x: unit(times(channels.moment, x)), start, 5)
    image, _, gain = _received(channels, direction)
    ones = jnp.ones_like(gain)
    return Beams(direction, image, gain, 0 * ones, ones, ones)


def refine(channels: Channels, beams: Beams, prices: Array, priorities: Array | None) -> Beams:
    """Improve the beams for the members, who are the users with `prices` `[M, P]` above 0.

    Their powers follow their `priorities` `[M, P]`, or else their prices.
    """
    target = unit(beams.image)
    found = solve(add_up(channels.moment * prices[:, None, None], 0), target)
    scale = lax.rsqrt(inner(found, found) + TINY)
    direction = found * scale[:, None]
    image, total, gain = _received(channels, direction)
    leak = jnp.maximum(inner(direction, target) * scale - prices * total, 1)
    power = shares(prices if priorities is None else priorities / leak)

    sent = materialise(add_up(outer(direction) * power[:, None, None], 0))
    heard = add_up(add_up(channels.moment * sent[None], 2), 1)
    unknown_part = channels.error / (channels.error + inner(channels.mean, channels.mean) + TINY)
    others = jnp.where(prices > 0, jnp.maximum(heard - power * total, 0), unknown_part * heard)
    return Beams(direction, image, gain, power, 1 + others, leak)


def for_neighbours(
    channels: Channels, beams: Beams, prices: Array, means: Parts, errors: Array
) -> Parts:
    """Directions `[S, M, A, P]` for the `means` and `errors` of S PRBs near each of `channels`."""
    cones = add_up(channels.shape * (prices * channels.error)[:, None, None], 0)
    usual = times(channels.shape, beams.direction)

    def steer(neighbour: tuple[Parts, Array]) -> Parts:
        mean, error = neighbour
        overlap = (mean.conj() * beams.direction).sum(1)
        # The channel may have turned at right angles to the beam.
        overlap = Parts(overlap.real + 1e-3 * jnp.sqrt(inner(mean, mean)), overlap.imag)
        image = mean * overlap[:, None] + usual * error[:, None]
        return unit(solve(cones + add_up(outer(mean) * prices[:, None, None], 0), unit(image)))

    return lax.map(steer, (means, errors))
