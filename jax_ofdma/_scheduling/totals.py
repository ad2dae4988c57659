"""Sums over a run's slots, which stay exact however long it is.

A plain float32 sum stops growing once a slot adds under 6e-8 of it. So events are counted in
integers, and other figures use Kahan's compensated summation.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Totals(NamedTuple):
    """The sum of each figure, by name."""

    sums: dict[str, Array]
    excess: dict[str, Array]  # what rounding has added to each sum of floats

    @classmethod
    def start(cls, events: Mapping[str, Array], amounts: Mapping[str, Array]) -> "Totals":
        """Zeros in the shapes of the `events`, which are booleans, and of the `amounts`."""
        zeros = {name: jnp.zeros_like(x) for name, x in amounts.items()}
        return cls(
            zeros | {name: jnp.zeros_like(x, jnp.int32) for name, x in events.items()}, zeros
        )

    def add(self, latest: Mapping[str, Array], is_counted: Array) -> "Totals":
        """Add one slot's figures, if it `is_counted`."""
        sums, excess = {}, {}
        for name, before in self.sums.items():
            term = jnp.where(is_counted, latest[name].astype(before.dtype), 0)
            if name in self.excess:
                term -= self.excess[name]
            sums[name] = before + term
            if name in self.excess:
                excess[name] = (sums[name] - before) - term
        return Totals(sums, excess)


def per_slot(sums: Mapping[str, Array], slots: int, dtype: Any) -> dict[str, Array]:
    """The means of `sums` over that many `slots`."""
    return {name: x.astype(dtype) / float(slots) for name, x in sums.items()}
