"""A baseline's groups: users join in the order of their weighted rates, unless they look alike."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.loops import repeat_until_done
from .beams import Beams, alone, refine
from .groups import Greedy, Groups
from .probes import Probes
from .vectors import add_up


class FirstFit(NamedTuple):
    """Zero-forcing for users whose channels' `correlation` is at most this for each pair."""

    layers: Any
    regulariser: Any
    correlation: Any

    def prices(self, probes: Probes, beams: Beams, held: Array) -> tuple[Array, Array | None]:
        """The arguments of `refine`, for members whose bits are worth `held` `[M, G]`."""
        return Greedy(self.layers, self.regulariser).prices(probes, beams, held)

    def search(self, probes: Probes) -> Groups:
        """Fill the groups."""
        solo, zeros = alone(probes.channels), jnp.zeros_like(probes.weights)
        rate, prbs = probes.rate(solo.gain), probes.by_group(1)
        layers, most = (probes.for_groups(x) for x in (self.layers, self.correlation))

        def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            held, fits = state
            worth = jnp.where(fits, probes.weights * rate, 0)
            joins = jnp.sign(probes.offer(worth, zeros, held, jnp.sign(held) * rate))
            newcomer = (solo.direction * probes.by_probe(joins)[:, None]).sum(0)
            overlap = (solo.direction * newcomer.conj()[None]).sum(1).squared()
            held += probes.weights * joins
            is_open = (add_up(joins, 0) > 0) & (add_up(jnp.sign(held), 0) < layers)
            is_unlike = probes.by_group(jnp.sqrt(overlap)) <= most[None] * prbs
            return held, fits & (joins == 0) & is_unlike & is_open[None]

        held, _ = repeat_until_done(lambda x: x[1].any(), grow, (zeros, prbs > 0), probes.rounds)
        beams = refine(probes.channels, solo, *self.prices(probes, solo, held))
        return Groups(beams, held, probes.rate(beams.sinr))
