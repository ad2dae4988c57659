"""A baseline's beams: robust MMSE, the textbook precoder for channels that are partly known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .beams import Beams, alone, refine, shares
from .groups import Groups, grow_groups
from .probes import Probes


class Robust(NamedTuple):
    """A member's beam is (I + Σ pQ)⁻¹ u, and its power p is proportional to weight^`exponent`.

    Q = E[hhᴴ] given what is known, and u is the main eigenvector of the member's own Q.
    """

    layers: Any
    exponent: Any

    def prices(self, probes: Probes, beams: Beams, held: Array) -> tuple[Array, None]:
        """The arguments of `refine`, for members whose bits are worth `held` `[M, G]`."""
        powers = jnp.where(held > 0, held ** probes.for_groups(self.exponent)[None], 0)
        return shares(probes.by_probe(powers)), None

    def search(self, probes: Probes) -> Groups:
        """Grow the groups from nothing."""
        solo = alone(probes.channels)

        def steer(_: Beams, held: Array) -> Beams:
            return refine(probes.channels, solo, *self.prices(probes, solo, held))

        groups = grow_groups(probes, self.layers, solo, steer)
        # The beams of single PRBs are found from this direction, so it must be u again.
        return groups._replace(beams=groups.beams._replace(direction=solo.direction))
