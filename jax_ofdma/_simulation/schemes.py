"""The allocators that a scenario can name."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._allocation.constrained.limits import Limits
from .._allocation.continuous.allocate import allocate_continuous
from .._allocation.discrete.allocate import allocate_discrete
from .._allocation.discrete.table import RateTable, resolve
from .._channel.csi import CSI
from .._channel.model import Channel
from .._channel.observation import Draw
from .own import OwnFunction


class Setting(NamedTuple):
    """One point of a sweep. It holds only arrays, so moving to the next point compiles nothing."""

    channel: Channel
    seed: Any
    budget: Any
    weights: Any
    table: RateTable
    margin: Any  # the scenario's back-off, as a power ratio
    packet_bits: Any
    limits: Limits | None = None

    @property
    def pairs(self) -> int:
        """The number of users times the number of subcarriers."""
        return self.channel.users * self.channel.subcarriers


def _trusted_estimate(draw: Draw, margin: Array) -> CSI:
    return CSI(draw.csi.cnr, 0.0, draw.csi.mask)


def _backed_off_estimate(draw: Draw, margin: Array) -> CSI:
    return CSI(draw.csi.cnr / jnp.asarray(margin, draw.csi.cnr.dtype), 0.0, draw.csi.mask)


def _backed_off_mean(draw: Draw, margin: Array) -> CSI:
    mean = draw.csi.cnr + draw.csi.error
    return CSI(mean / jnp.asarray(margin, mean.dtype), 0.0, draw.csi.mask)


def _truth(draw: Draw, margin: Array) -> CSI:
    return CSI(draw.true_cnr, 0.0, draw.csi.mask)


class Scheme(NamedTuple):
    """An allocator, and the CSI that it gets. Schemes that share an allocator compile it once."""

    allocate: Callable[[CSI, Setting], Any] | OwnFunction
    knowledge: Callable[[Draw, Array], CSI] | None = None  # None is the estimate as drawn
    tuned: bool = False  # whether its back-off is chosen for each point
    table: RateTable | None = None  # the table that scores it; None is the scenario's
    backoff_db: float | None = None  # once it is tuned; None is the scenario's


def adapt(allocator: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`allocator` as a function of the CSI and a `Setting`. A user's own gets limits by name."""

    def allocate(csi: CSI, setting: Setting) -> Any:
        link = {"table": setting.table, "packet_bits": setting.packet_bits}
        extra = link if allocator is allocate_discrete else {}
        budget, weights, limits = setting.budget, setting.weights, setting.limits
        if limits is not None and allocator in (allocate_continuous, allocate_discrete):
            rates = "discrete" if extra else "continuous"
            return limits.solve(csi, budget, weights, rates, **options, **extra)
        named = limits.arguments() if limits else {}
        return allocator(csi, budget, weights, **options, **extra, **named)

    return allocate


def _own_table(allocator: Any) -> RateTable | None:
    """The `table` keyword of a partial function, or the `table` attribute of any other."""
    if isinstance(allocator, functools.partial):
        table = allocator.keywords.get("table")
        return table if isinstance(table, RateTable) else _own_table(allocator.func)
    table = resolve(None) if allocator is allocate_discrete else getattr(allocator, "table", None)
    return table if isinstance(table, RateTable) else None


def own_scheme(allocator: Callable[[CSI, Array, Array], Any]) -> Scheme:
    """The scheme of a user's `allocator(csi, budget, weights)`."""
    if allocator is allocate_discrete:  # passed bare, it is given the scenario's table
        return Scheme(OwnFunction(allocator))
    return Scheme(OwnFunction(allocator), table=_own_table(allocator))


_CONTINUOUS, _NOMINAL = adapt(allocate_continuous), adapt(allocate_discrete, objective="nominal")

SCHEMES = {
    "mwf_perfect": Scheme(_CONTINUOUS, _truth),
    "mwf": Scheme(_CONTINUOUS, _trusted_estimate),
    "continuous": Scheme(_CONTINUOUS),
    "mfi_perfect": Scheme(_NOMINAL, _truth),
    "mfi": Scheme(_NOMINAL, _backed_off_estimate),
    "discrete": Scheme(adapt(allocate_discrete)),
    "discrete_nominal": Scheme(_NOMINAL),
    "discrete_goodput": Scheme(adapt(allocate_discrete, objective="goodput")),
    "mfi_tuned": Scheme(_NOMINAL, _backed_off_estimate, tuned=True),
    "mwf_tuned": Scheme(_CONTINUOUS, _backed_off_estimate, tuned=True),
    "mwf_mean_tuned": Scheme(_CONTINUOUS, _backed_off_mean, tuned=True),
    "continuous_paper": Scheme(adapt(allocate_continuous, method="paper")),
    "discrete_paper": Scheme(adapt(allocate_discrete, method="paper")),
    "discrete_exact": Scheme(adapt(allocate_discrete, method="exact")),
}
DEFAULT_SCHEMES = tuple(SCHEMES)[:7]
WITHOUT_LIMITS = ("continuous_paper", "discrete_paper", "discrete_exact")  # they take none
