"""Our rule for a network: every cell pays for the interference that it causes."""

import dataclasses
import functools

import jax
from jax import Array

from ..._allocation.network.links import Links
from ..._allocation.network.pricing import response
from ..ranges import check_count_field
from ..rules.interface import Rule
from ..rules.ranking import GAP
from .alternation import alternate, even_shares
from .interface import NetworkPlan, NetworkView

# Both were set on other drops of `experiments.network`. All cells move at once, so a full step can
# overshoot. Less memory leaves the powers too near to even for a few steps to reach their best.
_STEP, _MEMORY = 0.85, 0.995


def _updated(owners: Links, shares: Array) -> Array:
    return shares + _STEP * (response(owners, shares) - shares)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["rule"], meta_fields=["steps"])
@dataclasses.dataclass(frozen=True)
class InterferencePricing:
    """Our `NetworkRule`; a pytree. It needs no tuning.

    Each cell water-fills against a price on each group of PRBs, which is the weighted rate that its
    power takes from the other cells' users there. It needs only the means of the links to those.

    Attributes:
        rule: each cell's `Rule`; by default `ForecastRule()`.
        steps: how often in a slot it chooses owners and then powers, from the last slot's on.
    """

    rule: Rule | None = None
    steps: int = 8

    def init(self, network: NetworkView) -> Array:
        """Return even powers.

        Args:
            network: the first slot.
        """
        check_count_field(self, "steps")
        return even_shares(network)

    def plan(self, shares: Array, network: NetworkView) -> tuple[Array, NetworkPlan]:
        """Return the powers to start from next, and this slot's plan.

        Args:
            shares, network: the state, and the coming slot.
        """
        return alternate(network, _updated, shares, self.steps, _MEMORY, GAP)
