"""A recorded channel, replayed through the same `init` and `step` as a modelled one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import as_real
from .csi import CSI
from .forecast import Forecast
from .observation import Draw, Observation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trace:
    """A recorded channel that a scheduler can replay; a pytree. At its end it starts over.

    Attributes:
        csi: `[slots, M, K]` what the base station knew, as a `CSI` or a `Forecast`.
        true_cnr: `[slots, M, K]` the true CNR |h|²/σ_w², linear.
        last_pilot: `[slots, M, K]` the CNR of the newest raw pilot, or None. Baselines that have no
            forecast use it.
    """

    csi: CSI | Forecast
    true_cnr: Any
    last_pilot: Any = None

    def init(self, key: Array) -> Array:
        """Return the first slot's index, which is the state that `step` takes.

        Args:
            key: not used; it is taken so that a trace can stand in for a `Channel`.
        """
        known = (self.csi.h_hat if isinstance(self.csi, Forecast) else self.csi.cnr).shape
        true = as_real("true_cnr", self.true_cnr).shape
        if len(known) != 3 or known != true or not known[0]:
            raise ValueError(
                f"a trace needs csi and true_cnr as [slots, M, K], not {known} and {true}"
            )
        return jnp.zeros((), jnp.int32)

    def step(self, key: Array, state: Array) -> tuple[Array, Draw]:
        """Replay one slot.

        Args:
            key: not used.
            state: the slot's index.

        Returns:
            The next slot's index, and this slot's `Draw` of shape `[M, K]`.
        """
        known = jax.tree.map(lambda leaf: leaf[state], self.csi)
        csi, h_hat = (known.csi, known.h_hat) if isinstance(known, Forecast) else (known, None)
        true_cnr = as_real("true_cnr", self.true_cnr, csi.cnr.dtype, group_axes=3)
        return (state + 1) % len(true_cnr), Draw(csi, true_cnr[state], h_hat)

    def observe_slot(self, key: Array, state: Array) -> tuple[Array, Observation]:
        """Do a `step`, but return an `Observation`.

        Args:
            key, state: as in `step`.
        """
        following, draw = self.step(key, state)
        known = self.csi[state] if isinstance(self.csi, Forecast) else draw.csi
        pilot = self.last_pilot
        if pilot is not None:
            pilot = as_real("last_pilot", pilot, draw.true_cnr.dtype, group_axes=3)[state]
        return following, Observation(known, draw.true_cnr, pilot)
