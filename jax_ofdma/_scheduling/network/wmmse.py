"""Weighted MMSE power control (Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Processing 2011)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.network.budgets import bracket_demand
from ..._allocation.network.links import Links
from .. import ranges
from ..rules.interface import Rule
from .alternation import alternate, even_shares
from .interface import NetworkPlan, NetworkView


def _updated(owners: Links, power: Array) -> Array:
    """One step from `power` `[C, K]`, on the links' means and within budgets of 1.

    With the signal S, the rest N and the weight w, a link has a = w·S/N, and b = a/(S + N). Then::

        p ← p·(a/(p·(λ + Σ b·gain)))², where the sum is over all who hear this cell.

    The highest rate is kept by counting a part of each signal as its own interference.
    """
    own = owners.own_gain * power
    leak = 0 if owners.max_rate is None else 1 / jnp.expm1(owners.max_rate)
    rest = owners.noise(power).mean + leak * own
    worth = owners.weight * owners.own_gain / rest  # a/p
    harm = worth * power / (own + rest)
    cost = (harm[None] * owners.gain).sum(1) + harm * owners.own_gain * (1 + leak)
    pull = jnp.sqrt(power) * worth

    def demand(price: Array) -> Array:
        return (pull / (price + cost)) ** 2

    return bracket_demand(demand, 1.01 * pull.sum(1, keepdims=True))[0]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rule", "memory", "gap_db"],
    meta_fields=["steps"],
)
@dataclasses.dataclass(frozen=True)
class WMMSE:
    """A `NetworkRule` that is the textbook's power control; a pytree.

    It knows what `InterferencePricing` knows, and also chooses owners before each step.

    Attributes:
        rule: each cell's `Rule`; by default `ForecastRule()`.
        steps: its steps in each slot. It moves more slowly than pricing, and so takes more.
        memory: a slot's steps start from this part of the last slot's powers, and otherwise from
            even power. It must be under 1, since a power of 0 would stay 0.
        gap_db: how far the code is taken to be from Shannon's rate.
    """

    rule: Rule | None = None
    steps: int = 16
    memory: Any = 0.99
    gap_db: Any = 2.0

    def init(self, network: NetworkView) -> Array:
        """Return even powers.

        Args:
            network: the first slot.
        """
        self._check_settings()
        return even_shares(network)

    def _check_settings(self) -> None:
        ranges.check_count_field(self, "steps")
        ranges.check_number_fields(self, ranges.NETWORK_RULES, "WMMSE's ")

    def plan(self, shares: Array, network: NetworkView) -> tuple[Array, NetworkPlan]:
        """Return the powers to start from next, and this slot's plan.

        Args:
            shares, network: the state, and the coming slot.
        """
        gap = 10 ** (self.gap_db / 10)
        return alternate(network, _updated, shares, self.steps, self.memory, gap)
