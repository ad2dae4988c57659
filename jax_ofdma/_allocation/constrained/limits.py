"""One description of all the problems, for the command line and for studies."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ..._channel.csi import CSI
from .allocate import solve_constrained
from .arguments import gather

# No problem has both of a pair.
_EXCLUSIVE = (
    ("ratios", "weights"),
    ("ratios", "budgets"),
    ("ratios", "circuit_power"),
    ("budgets", "circuit_power"),
    *(("minimise_power", name) for name in ("weights", "ratios", "budgets", "circuit_power")),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """The allocators' arguments of these names, or None; a pytree."""

    min_rates: Any = None
    ratios: Any = None
    max_power: Any = None
    budgets: Any = None
    circuit_power: Any = None
    minimise_power: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, settings: Any, spell: Callable[[str], str] = str) -> "Limits | None":
        """From attributes of the same names, and `weights`; None if they ask for no limit.

        `spell` gives a name as the user wrote it, for errors.
        """
        limits = cls(*(getattr(settings, field.name) for field in dataclasses.fields(cls)))
        given = {*limits.arguments(), *["minimise_power"] * limits.minimise_power}
        for first, second in _EXCLUSIVE:
            if first in given and getattr(settings, second) is not None:
                raise ValueError(f"give either {spell(first)} or {spell(second)}, not both")
        if limits.minimise_power and limits.min_rates is None:
            raise ValueError(f"{spell('minimise_power')} needs {spell('min_rates')}")
        return limits if given else None

    def arguments(self) -> dict[str, Any]:
        """The arrays that were given, by name."""
        fields = vars(self).items()
        return {name: x for name, x in fields if x is not None and name != "minimise_power"}

    def solve(self, csi: CSI, budget: Any, weights: Any, rates: str, **link: Any) -> Any:
        """Allocate. A problem that has no common `budget` or no `weights` ignores them."""
        is_weighted = self.ratios is None and not self.minimise_power
        given = gather(csi, budget, weights if is_weighted else None, **self.arguments())
        return solve_constrained(given, rates, has_budget=not self.minimise_power, **link)
