"""The coded allocator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._channel.forecast import Forecast
from ..._coding.link import CodedLink, tables_of
from ..._xla.reductions import count_true
from .. import driver
from ..problem import ownership
from ..result import Grant
from . import blocks
from .owners import choose_owners
from .problem import Inputs, Problem, gather_inputs, normalise
from .refusals import without_refused


def _figures(problem: Problem, user: Array, size: Array, bler: Array) -> dict[str, Array]:
    """The fields of a `Grant` that have gradients."""
    bits = size.astype(bler.dtype)
    return problem.expected_figures(size, bler) | {
        "power": jnp.where(user >= 0, problem.power, 0),
        "data_bits": bits if problem.max_bits is None else jnp.minimum(bits, problem.max_bits),
    }


@dataclasses.dataclass(frozen=True)
class _CodedSolver:
    """A `driver.Solver`; its settings are the link."""

    has_cap: bool

    def working_pairs(self, pairs: int, link: CodedLink) -> int:
        return 32 * pairs + link.prbs * (1024 if self.has_cap else 128)

    def solve(self, inputs: Inputs, link: CodedLink) -> tuple[Grant, None]:
        problem, tables = normalise(inputs), tables_of(link, inputs.budget.dtype)
        users = len(problem.weights)

        def attempt(takes_part: Array) -> tuple[tuple[Array, Array, Array], Array]:
            usable = problem.usable & takes_part[:, None]
            user, guess = choose_owners(problem._replace(usable=usable), link)
            mcs, bler = blocks.choose_mcs(problem, link, tables, user, guess)
            is_refused = (mcs < 0) & ownership(user, users).any(1)
            excess = jnp.where(is_refused, bler / (1 if problem.cap is None else problem.cap), 0)
            return (user, mcs, jnp.where(mcs >= 0, bler, 0)), excess

        if self.has_cap:
            user, mcs, bler = without_refused(attempt, users)
        else:
            user, mcs, bler = attempt(jnp.ones(users, bool))[0]
        user = jnp.where(mcs[user] >= 0, user, -1)
        prbs = count_true(ownership(user, len(mcs)))
        size = link.block_size(mcs, prbs)
        figures = _figures(problem, user, size, bler)
        return Grant(user, mcs, size, status=problem.status, **figures), None

    def linearise(
        self, inputs: Inputs, link: CodedLink, result: Grant, notes: None
    ) -> dict[str, Array]:
        """Hold owners and MCSs fixed; the BLER still follows the forecast."""
        problem, tables = normalise(inputs), tables_of(link, inputs.budget.dtype)
        (bler,) = blocks.expected_blers(
            problem.of_owners(result.user), link, tables, result.user, jnp.maximum(result.mcs, 0), 1
        )
        return _figures(
            problem, result.user, result.block_size, jnp.where(result.mcs >= 0, bler, 0)
        )


def allocate_coded(
    forecast: Forecast,
    budget: Any,
    weights: Any = None,
    *,
    link: CodedLink | None = None,
    bler: Any = None,
    max_bits: Any = None,
) -> Grant:
    """Give each user groups of resource blocks and one MCS, for the most bits that arrive.

    The MCS, or modulation and coding scheme, sets the size of the user's block and its block error
    rate (BLER). With E for the mean over the forecast's error, the problem is::

        maximise  Σₘ wₘ · block sizeₘ · (1 − E BLERₘ)

    Args:
        forecast: `[..., M, K]` a `Forecast` with one gain per physical resource block (PRB).
        budget: `[...]` total power, in the unit of the noise power. Every PRB gets 1/K of it.
        weights: `[..., M]` what a bit is worth for each user. They must not be negative, are not
            normalised, and are 1/M by default.
        link: the carrier; by default `CodedLink(K)`.
        bler: a cap on each block's expected BLER, as one number or `[..., M]`. A user who cannot
            meet it gets nothing, and its PRBs go to others.
        max_bits: the bits that each user has waiting, as one number or `[..., M]`. Room for more
            bits than that has no value.

    Returns:
        A `Grant`.

    >>> forecast = Forecast([[4, 4, 1, 1], [1, 1, 9, 9]], [[[0.3]]], noise_power=1.0)
    >>> grant = allocate_coded(forecast, budget=4.0)
    >>> print(grant.user, grant.mcs)
    [0 0 1 1] [12 20]
    """
    inputs, link = gather_inputs(forecast, budget, weights, link, bler, max_bits)
    return driver.run(_CodedSolver(bler is not None), inputs, link)
