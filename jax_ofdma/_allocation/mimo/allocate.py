"""The allocator for several antennas."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._adaptation.mcs import of_mcs
from ..._channel.array_forecast import ArrayForecast
from ..._channel.forecast import Forecast
from ..._coding.link import CodedLink, tables_of
from ..._support.checks import check_count
from ..._xla.complexes import scale, squared
from ..._xla.loops import repeat_while
from .. import driver
from ..coded.allocate import allocate_coded
from . import blocks
from .groups import Greedy
from .precoder import choose_precoder
from .problem import Inputs, gather_inputs, norm_of, normalise
from .reception import Layers, served


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ArrayGrant:
    """One slot's beams and transport blocks; a pytree.

    Attributes:
        precoder: `[..., M, K, A]` complex, and 0 where a user is not served. User m hears user j's
            symbol on PRB k through `sum(h[m, k] * precoder[j, k])`. A PRB's |precoder|² adds up to
            at most budget/K.
        mcs, block_size, bler, goodput, objective, status: as in `Grant`.
    """

    precoder: Array
    mcs: Array
    block_size: Array
    bler: Array
    goodput: Array
    objective: Array
    status: Array

    @property
    def served(self) -> Array:
        """`[..., M, K]` True where a user has a beam. Its sum over users is a PRB's layers."""
        return served(self.precoder)


@dataclasses.dataclass(frozen=True)
class _ArraySolver:
    """A `driver.Solver`; its settings are the link, and its notes the precoder at unit power."""

    layers: int

    def working_pairs(self, pairs: int, link: CodedLink) -> int:
        return 16 * pairs * self.layers

    def solve(self, inputs: Inputs, link: CodedLink) -> tuple[ArrayGrant, Array]:
        problem = normalise(inputs)
        summed, users = problem.summed, len(problem.mean)
        # Users who saturate the MCS table tie. Sorting makes the strongest win, in any order.
        order = jnp.argsort(-jnp.where(summed.usable, summed.known + summed.unknown, 0).sum(1))

        def attempt(last: tuple[Array, ...]) -> tuple[Array, ...]:
            remains = last[1]
            ranked = problem.only(remains[:, None]).of_users(order)
            beams = choose_precoder(ranked, link, Greedy(self.layers))[order.argsort()]
            blers = blocks.expected_blers(problem, link, Layers.of(beams, self.layers))
            mcs = summed.best_mcs(
                tables_of(link, blers.dtype).block_size[served(beams).sum(1)], blers
            )
            # A user who can be sent no block must not hold beams. Those who waste the most power
            # leave first, since the others may do better without them.
            wasted = (1e-9 + blers[:, 0]) * (1e-9 + squared(beams).sum((1, 2)))
            wasted = jnp.where(served(beams).any(1) & (mcs < 0), wasted, 0)
            leaves = wasted > wasted.max() / 2
            return leaves.any(), remains & ~leaves, beams, mcs, blers

        start: tuple[Array, ...] = (
            jnp.ones((), bool),
            jnp.ones(users, bool),
            jnp.zeros_like(problem.mean),
            jnp.zeros(users, jnp.int32),
            jnp.zeros((users, len(link.code_rate)), summed.weights.dtype),
        )
        (*_, beams, mcs, blers), _ = repeat_while(lambda last: last[0], attempt, start, users + 1)
        size = link.block_size(mcs, served(beams).sum(1))
        figures = summed.expected_figures(size, of_mcs(blers, mcs))
        precoder = scale(beams, jnp.sqrt(summed.power))
        return ArrayGrant(precoder, mcs, size, status=summed.status, **figures), beams

    def linearise(
        self, inputs: Inputs, link: CodedLink, result: ArrayGrant, beams: Array
    ) -> dict[str, Array]:
        """Hold beams and MCSs fixed; the BLER still follows the forecast and the budget."""
        problem = normalise(inputs)
        blers = blocks.expected_blers(problem, link, Layers.of(beams, self.layers))
        return problem.summed.expected_figures(result.block_size, of_mcs(blers, result.mcs))


def _for_one_antenna(inputs: Inputs, link: CodedLink) -> ArrayGrant:
    """There are no beams to choose, so this is the problem of `allocate_coded`."""
    rest = inputs.rest
    factor = scale(rest.error_factor, norm_of(inputs.antenna_factor))
    shape = jnp.broadcast_shapes(rest.h_hat.shape, factor.shape[:-1])
    forecast = Forecast(jnp.broadcast_to(rest.h_hat, shape), factor, rest.noise_power, rest.mask)
    grant = allocate_coded(
        forecast, rest.budget, rest.weights, link=link, bler=rest.cap, max_bits=rest.max_bits
    )
    users = jnp.indices(shape[-2:], jnp.int32)[0]
    is_owner = grant.user[..., None, :] == lax.broadcast(users, grant.status.shape)
    amplitude = jnp.sqrt(lax.stop_gradient(rest.budget) / link.prbs)[..., None, None]
    precoder = jnp.where(is_owner, amplitude, 0).astype(factor.dtype)[..., None]
    return ArrayGrant(
        precoder, *(getattr(grant, x.name) for x in dataclasses.fields(ArrayGrant)[1:])
    )


def allocate_mimo(
    forecast: ArrayForecast,
    budget: Any,
    weights: Any = None,
    *,
    link: CodedLink | None = None,
    bler: Any = None,
    max_bits: Any = None,
    max_layers: int | None = None,
) -> ArrayGrant:
    """Let users share groups of PRBs on beams of their own, for the most bits that arrive.

    The aim is that of `allocate_coded`, and a beam's leak into other users counts as noise. The
    search is greedy, so its result need not be the optimum. Gradients reach `bler`, `goodput` and
    `objective`, with beams and MCSs held fixed.

    Args:
        forecast: `[..., M, K, A]` an `ArrayForecast`, with one gain per PRB and antenna.
        budget: `[...]` total power over all antennas. Every PRB gets 1/K of it.
        weights, link, bler, max_bits: as in `allocate_coded`.
        max_layers: the most users on one PRB; by default the number of antennas.

    Returns:
        An `ArrayGrant`.
    """
    inputs, link = gather_inputs(forecast, budget, weights, link, bler, max_bits)
    users, _, antennas = inputs.h_hat.shape[-3:]
    if max_layers is not None:
        check_count("max_layers", max_layers)
    if antennas == 1:
        return _for_one_antenna(inputs, link)
    return driver.run(_ArraySolver(min(users, antennas, max_layers or users)), inputs, link)
