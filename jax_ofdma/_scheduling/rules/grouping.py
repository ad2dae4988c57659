"""How a rule lets users share PRBs, in a cell with several antennas."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.mimo import blocks
from ..._allocation.mimo.first_fit import FirstFit
from ..._allocation.mimo.groups import Greedy
from ..._allocation.mimo.precoder import Search, choose_precoder
from ..._allocation.mimo.problem import Problem, gather_inputs, normalise
from ..._allocation.mimo.reception import Layers
from ..._channel.array_forecast import ArrayForecast
from ..._support.checks import check_count, check_number, is_traced
from ..._xla.complexes import scale
from . import ranking

if TYPE_CHECKING:
    from .interface import SlotView

_DRAWS, _STRIDE = 16, 4  # 64 draws on every PRB give only 0.5% more goodput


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
        retransmission_weight: what a retransmission's rate counts for, beside a new block's. A
            lost block mostly lacks little.
    """

    max_layers: Any = None
    regulariser: Any = 1.0
    correlation: Any = None
    retransmission_weight: Any = 0.6


def check_max_layers(max_layers: Any) -> None:
    """Raise unless it is None, traced, or a count."""
    if max_layers is not None and not is_traced(max_layers):
        check_count("max_layers", max_layers)


def check_grouping(grouping: Grouping) -> None:
    """Raise if a setting is wrong. Traced settings pass."""
    if not isinstance(grouping, Grouping):
        raise ValueError(f"grouping must be a Grouping, not {grouping!r}")
    check_max_layers(grouping.max_layers)
    for name, most in (("regulariser", 1e9), ("correlation", 1), ("retransmission_weight", 1e3)):
        value = getattr(grouping, name)
        if not (is_traced(value) or (name == "correlation" and value is None)):
            check_number(name, value, least=1e-3, most=most)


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


def most_layers(slot: "SlotView") -> int:
    """No PRB carries more layers than there are users or antennas."""
    return min(slot.forecast.h_hat.shape[::2])


def _retransmission_weights(slot: "SlotView", weights: Array) -> Array:
    """The policy's, on the scale of the rule's own `weights`.

    A user with an empty queue has none, and is valued like the usual new block.
    """
    own, rate = slot.retransmission_weights, ranking.rate(slot.link, slot.snr).mean(1) + 1
    known = own + slot.weights
    usual = (known * rate).sum() / jnp.maximum(jnp.sign(known).sum(), 1)
    own = jnp.where(own == 0, jnp.where(usual > 0, usual, 1) / rate, own)
    is_new = weights > 0
    scales = jnp.where(is_new, weights / slot.weights, 0)
    return own * jnp.where(is_new.any(), scales.sum() / is_new.sum().astype(own.dtype), 1)


def _form(
    slot: "SlotView", known: ArrayForecast, grouping: Grouping, weights: Array, gain: Array
) -> Beamed:
    """Retransmissions get their groups first. The real SINRs are `gain` `[M]` times the known."""
    needed, waiting = slot.to_retransmit(), slot.waiting
    if needed is not None:
        share = jnp.asarray(grouping.retransmission_weight, weights.dtype)
        weights = jnp.where(needed > 0, share * _retransmission_weights(slot, weights), weights)
        waiting = None if waiting is None else jnp.where(needed > 0, jnp.inf, waiting)
    layers: Any = most_layers(slot)
    if grouping.max_layers is not None:
        layers = jnp.minimum(grouping.max_layers, layers)
    search: Search = Greedy(layers, grouping.regulariser)
    if grouping.correlation is not None:
        search = FirstFit(layers, grouping.regulariser, grouping.correlation)
    problem = normalise(gather_inputs(known, slot.budget, weights, slot.link, None, waiting)[0])
    beams = choose_precoder(problem, slot.link, search, gain, needed, is_final=True)
    precoder = scale(beams, jnp.sqrt(problem.summed.power))
    return Beamed(problem, Layers.of(beams, most_layers(slot)), precoder)


def aware_beams(slot: "SlotView", weights: Array, gain: Array, max_layers: Any) -> Beamed:
    """The beams of `allocate_mimo`, for real SINRs that are `gain` `[M]` times the forecast."""
    return _form(slot, slot.forecast, Grouping(max_layers, regulariser=None), weights, gain)


def baseline_beams(
    slot: "SlotView", knows: str, grouping: Grouping, gain: Array
) -> tuple[Beamed, Array]:
    """A baseline's beams, and the SINRs `[M, K]` that it trusts, which include `gain` `[M]`."""
    known = slot.forecast
    if knows == "mean":
        if grouping.correlation is None:
            grouping = dataclasses.replace(grouping, regulariser=None)
        found = _form(slot, known, grouping, slot.weights, gain)
        return found, gain[:, None] * typical(found.sinr_draws())
    gains: Any = slot.last_pilot if knows == "pilot" else known.h_hat
    no_error = jnp.zeros_like(gains[0, :, :1]), jnp.zeros_like(gains[0, 0, :, None])
    known = ArrayForecast(gains, *no_error, known.noise_power, known.mask)
    found = _form(slot, known, grouping, slot.weights, gain)
    problem = found.problem
    signal, leak = found.layers.powers(scale(problem.mean, jnp.sqrt(problem.summed.power)))
    return found, gain[:, None] * signal / (1 + leak)
