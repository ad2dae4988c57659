"""How a rule lets users share PRBs, in a cell with several antennas."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.mimo import blocks
from ..._allocation.mimo.first_fit import FirstFit
from ..._allocation.mimo.groups import Greedy
from ..._allocation.mimo.precoder import Search
from ..._allocation.mimo.problem import Problem
from ..._allocation.mimo.reception import Layers
from ..._channel.array_forecast import ArrayForecast
from ..._support.checks import check_count, is_traced
from .. import ranges

# The draws of the error, and the PRBs that share one. 64 draws on every PRB give 0.5% more goodput.
_DRAWS, _STRIDE = 16, 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouping:
    """Which users a baseline puts on one PRB, in a cell with several antennas; a pytree.

    A baseline that trusts a pilot or an estimate uses regularised zero-forcing, with equal powers.
    One that knows the "mean" gets the groups, beams and powers of `allocate_mimo`.

    Attributes:
        max_layers: the most users on one PRB; by default the number of antennas.
        regulariser: zero-forcing takes the noise to be this many times as strong as it is.
        correlation: None adds users as long as the group's weighted rate grows. A number adds them
            in the order of their own weighted rates, if their channels' correlation with each
            member is at most this. The first fit of cuMAC uses 0.7.
        retransmission_weight: what a retransmission's rate counts for, beside a new block's. It is
            under 1 because most lost blocks need only a little more information.
    """

    max_layers: Any = None
    regulariser: Any = 1.0
    correlation: Any = None
    retransmission_weight: Any = 0.6


def check_max_layers(max_layers: Any) -> None:
    """Raise unless it is None, traced, or a count."""
    if max_layers is not None and not is_traced(max_layers):
        is_array = isinstance(max_layers, Array) and not max_layers.ndim  # as `jit` returns it
        check_count("max_layers", max_layers.item() if is_array else max_layers)


def check_grouping(grouping: Grouping) -> None:
    """Raise if a setting is wrong. Traced settings pass."""
    if not isinstance(grouping, Grouping):
        raise ValueError(f"grouping must be a Grouping, not {grouping!r}")
    check_max_layers(grouping.max_layers)
    ranges.check_number_fields(grouping, ranges.BEAMS)


class Beamed(NamedTuple):
    """One slot's beams, before any MCS is chosen."""

    problem: Problem
    layers: Layers  # for a power of 1 on each PRB
    precoder: Array  # [M, K, A]

    @property
    def served(self) -> Array:
        """`[M, K]` where each user has a beam."""
        return self.layers.is_own.any(0)

    def sinr_draws(self) -> Array:
        """`[S, M, K]` on a few draws of the forecast's error."""
        return blocks.sinr_draws(self.problem, self.layers, _DRAWS, _STRIDE)


def typical(sinr: Array) -> Array:
    """The SINR `[M, K]` that has the mean Shannon rate of the draws `[S, M, K]`."""
    return jnp.expm1(jnp.log1p(sinr).mean(0))


def most_layers(forecast: ArrayForecast, max_layers: Any = None) -> Any:
    """No PRB carries more layers than there are users or antennas, or than `max_layers`."""
    layers = min(forecast.h_hat.shape[::2])
    return layers if max_layers is None else jnp.minimum(max_layers, layers)


def group_search(grouping: Grouping, forecast: ArrayForecast) -> Search:
    """The search for groups that a `grouping` asks for."""
    layers = most_layers(forecast, grouping.max_layers)
    if grouping.correlation is None:
        return Greedy(layers, grouping.regulariser)
    return FirstFit(layers, grouping.regulariser, grouping.correlation)
