"""Soft frequency reuse: neighbouring sectors are loud on different thirds of the band."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._channel.csi import zero_where_masked
from .. import ranges
from ..rules.interface import Rule
from .interface import NetworkPlan, NetworkView


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SoftReuse:
    """A `NetworkRule` with fixed powers, so that cells exchange nothing; a pytree.

    Cell c is loud on every third group of PRBs, from the group c mod 3 on. In a `Layout`, the
    sectors that border on one another then differ.

    Attributes:
        rule: each cell's `Rule`; by default `ForecastRule()`.
        boost_db: the power of a loud PRB over that of the others.
        edge_sinr_db: a user whose mean SINR on the quiet PRBs would be lower gets only loud ones.
    """

    rule: Rule | None = None
    boost_db: Any = 6.0
    edge_sinr_db: Any = 0.0

    def init(self, network: NetworkView) -> None:
        """Return None, since it has no state.

        Args:
            network: the first slot.
        """
        self._check_settings()

    def _check_settings(self) -> None:
        ranges.check_number_fields(self, ranges.NETWORK_RULES, "SoftReuse's ")

    def plan(self, state: None, network: NetworkView) -> tuple[None, NetworkPlan]:
        """Return None, and a plan with the same powers in every slot.

        Args:
            state, network: the state, and the coming slot.
        """
        group = np.arange(network.link.prbs) // network.link.rbg_size
        is_loud = (np.arange(len(network.mean_cnr))[:, None] - group) % 3 == 0
        power = jnp.where(is_loud, 10 ** (jnp.asarray(self.boost_db, network.budget.dtype) / 10), 1)
        power *= network.budget / power.sum(1, keepdims=True)
        csi, is_quiet = network.own_csi, ~jnp.asarray(is_loud)[network.cell]
        signal = zero_where_masked(csi, csi.cnr + csi.error) * power[network.cell]
        noise = 1 + jnp.dot(network.mean_cnr.T, power, precision="highest")
        sinr = (signal / noise).mean(1, where=is_quiet, keepdims=True)
        is_at_edge = sinr < 10 ** (jnp.asarray(self.edge_sinr_db, sinr.dtype) / 10)
        return None, NetworkPlan(power, mask=~(is_quiet & is_at_edge))
