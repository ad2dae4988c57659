"""What a rule for a whole network is, what it sees, and what it plans."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
from jax import Array

from ..._channel.csi import CSI
from ..._coding.link import CodedLink


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        *("csi", "own_csi", "mean_cnr", "cell", "users", "weights", "waiting"),
        *("retransmission_groups", "budget", "link", "key"),
    ],
    meta_fields=["exchange_delay"],
)
@dataclasses.dataclass(frozen=True)
class NetworkView:
    """What all C base stations together know of the coming slot; a pytree.

    Attributes:
        csi: `[C, M, K]` each link over the noise alone, as `allocate_network` takes it. A link from
            another cell has a `cnr` of 0, and its mean as its `error`.
        own_csi: `[M, K]` the part of that for each user's own link.
        mean_cnr: `[C, M]` the part for the other links, with 0 from a user's own cell.
        cell: `[M]` the cell that serves each user, or -1.
        users: `[C, U]` the users of each cell, and then -1.
        weights: `[M]` the policy's weights; 0 for users with empty queues.
        waiting: `[M]` the bits in each queue, or None for full buffers.
        retransmission_groups: `[M]` as in `SlotView`.
        budget, link, exchange_delay: those of the `CodedScheduler`.
        key: a JAX random key, for rules that draw.
    """

    csi: CSI
    own_csi: CSI
    mean_cnr: Array
    cell: Array
    users: Array
    weights: Array
    waiting: Array | None
    retransmission_groups: Array
    budget: Array
    link: CodedLink
    key: Array
    exchange_delay: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkPlan:
    """What a `NetworkRule` decides for one slot; a pytree.

    Attributes:
        power: `[C, K]` the power of each PRB, should its cell use it. A cell's sum must keep to the
            budget. Otherwise nothing is sent in that slot, and the rule's state is kept.
        scores: `[M, K]` if given, they choose the owners in each cell as in `SlotView.owners`,
            in place of any that the policy gave.
        mask: `[M, K]` if given, False where a user may not be sent anything.
    """

    power: Array
    scores: Array | None = None
    mask: Array | None = None


class NetworkRule(Protocol):
    """A pytree that plans for all cells together. It need not inherit from this class.

    A plan reaches the cells `exchange_delay` slots after it is made. Each cell's own rule then sees
    the SINRs that the plan would give, and decides as it does in a single cell.

    Attributes:
        rule: that `Rule`. If it is None or missing, it is `ForecastRule()`.
    """

    def init(self, network: NetworkView) -> Any:
        """Return the first state, which is any pytree of arrays.

        Args:
            network: the first slot.
        """

    def plan(self, state: Any, network: NetworkView) -> tuple[Any, NetworkPlan]:
        """Return the next state, and a plan.

        Args:
            state, network: the state, and the coming slot.
        """
