"""Weights and a multiplier that meet constraints on average over many slots.

Every goal here has an optimum of the form (19) or (40) for some weights and one λ, so all are
found the way a market finds prices. A user whose mean rate falls short of its demand has its
weight raised, and λ rises while the mean power is over budget. Only the demand differs.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._allocation.discrete.table import RateTable
from .._allocation.priced import allocate_at_price
from .._allocation.result import Allocation, raise_for_status
from .._channel.csi import CSI, compact_fields
from .._numerics.loops import bisect, choose, repeat_while
from .._support.checks import check_count, check_finite, check_number

_TARGET = 5e-4  # the search stops at this relative miss,
_ACCEPTED = 1e-2  # and a result within this one counts as met
_LOG_RANGE = 30.0  # weights further than this under the largest count for nothing


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "weights",
        "multiplier",
        "user_rate",
        "rate_error",
        "power",
        "miss",
        "reachable",
        "table",
    ],
    meta_fields=["rates", "objective"],
)
@dataclasses.dataclass(frozen=True)
class LongRunPlan:
    """Prices that can be applied slot by slot; a pytree.

    Attributes:
        weights: `[M]`, adding up to 1.
        multiplier: λ, for these weights.
        user_rate: `[M]` mean rates on the draws given, summed over subcarriers.
        rate_error: `[M]` their standard errors, if the draws are independent.
        power: mean total power on those draws.
        miss: the largest relative distance from any constraint or optimality condition.
        reachable: the largest fraction, up to 1, of `min_rates` that all users can have at once.
    """

    weights: Array
    multiplier: Array
    user_rate: Array
    rate_error: Array
    power: Array
    miss: Array
    reachable: Array
    table: RateTable | None
    rates: str
    objective: str

    @property
    def status(self) -> str:
        """One of "met", "unreachable" and "not converged" (as with few or identical draws)."""
        if self.reachable < 1 - _ACCEPTED:
            return "unreachable"
        return "met" if self.miss <= _ACCEPTED else "not converged"

    def allocate(self, csi: CSI) -> Allocation:
        """Allocate slots `[..., M, K]`. Each spends the power that suits its channel."""
        return allocate_at_price(
            csi,
            self.multiplier,
            self.weights,
            rates=self.rates,
            table=self.table,
            objective=self.objective,
        )


class _Demand(NamedTuple):
    """User m wants max(floor, scale·(preference/weight)^(1/α)), times a level common to all."""

    budget: Array
    floor: Array
    scale: Array
    preference: Array
    rigidity: Array  # α/(1 + α): 0 for a weighted sum, 1 for fixed ratios
    served: Array  # users who have both a channel and a claim


def _shortfall(demand: _Demand, weights: Array, rate: Array) -> Array:
    """`[M]` log of demand over rate, at the common level that makes the market's value balance."""
    least = 1e-6 * rate.max() + 1e-30
    below_floor = jnp.log(demand.floor / jnp.maximum(rate, least))
    wish = (1 - demand.rigidity) * jnp.log(demand.preference / weights)
    wish += demand.rigidity * jnp.log(demand.scale / jnp.maximum(rate, least))
    wish = jnp.where(demand.preference * demand.scale > 0, wish, -jnp.inf)
    value = jnp.where(demand.served, weights * jnp.maximum(rate, least), 0)

    def shortfall(level: Array) -> Array:
        return jnp.where(
            demand.served, jnp.clip(jnp.maximum(below_floor, wish + level), -20, 20), 0
        )

    level, _ = bisect(
        lambda x: (value * jnp.expm1(shortfall(x))).sum(),
        jnp.full_like(least, -80),
        80,
        max_steps=28,
    )
    return shortfall(level)


@functools.partial(jax.jit, static_argnums=3)
def _clear_market(csi: CSI, demand: _Demand, start: LongRunPlan, max_steps: int) -> LongRunPlan:
    # Rprop reads only signs, so it needs no step size in the units of any rate.
    optimiser = optax.rprop(0.3, eta_minus=0.6, eta_plus=1.2, min_step_size=1e-6, max_step_size=1.0)

    def step(state: tuple[Any, Any, LongRunPlan, Array]) -> tuple[Any, Any, LongRunPlan, Array]:
        (log_weights, log_price), momentum, best, best_distance = state
        weights = jax.nn.softmax(log_weights, where=demand.served)
        plan = dataclasses.replace(
            start, weights=weights, multiplier=jnp.exp(log_price) * jnp.sqrt(weights @ weights)
        )
        result = plan.allocate(csi)
        rate, power = result.user_rate.mean(0), result.power.sum(-1).mean()
        shortfall = _shortfall(demand, weights, rate)
        # What is left on average is the part of the floors that cannot be reached.
        value = weights * rate
        common = jnp.log((weights * demand.floor).sum() / jnp.maximum(value.sum(), 1e-30))
        pressure = jnp.where(demand.served, shortfall - jnp.maximum(common, 0), 0)
        overspent = power / demand.budget - 1
        # A discrete table can saturate, and then power costs nothing.
        saturated = (overspent < 0) & (plan.multiplier * demand.budget < 1e-6 * value.sum())
        overspent = jnp.where(saturated, 0, overspent)
        negligible = (pressure < 0) & (value < 1e-5 * value.sum()) & (common > 0)
        distance = jnp.maximum(
            jnp.abs(jnp.where(negligible, 0, pressure)).max(), jnp.abs(overspent)
        )
        plan = dataclasses.replace(
            plan,
            user_rate=rate,
            rate_error=result.user_rate.std(0) / math.sqrt(len(result.user_rate)),
            power=power,
            miss=jnp.maximum(distance, common),
            reachable=jnp.minimum(jnp.exp(-common), 1),
        )
        updates, momentum = optimiser.update((-pressure, -overspent), momentum)
        log_weights = log_weights + updates[0]
        log_weights = jnp.maximum(log_weights - log_weights.max(), -_LOG_RANGE)
        best = choose(distance < best_distance, plan, best)
        return (
            (log_weights, log_price + updates[1]),
            momentum,
            best,
            jnp.minimum(distance, best_distance),
        )

    prices = (jnp.log(jnp.maximum(start.weights, 1e-6)), jnp.log(start.multiplier))
    state = (prices, optimiser.init(prices), start, jnp.full_like(demand.budget, jnp.inf))
    return repeat_while(lambda state: state[3] > _TARGET, step, state, max_steps)[0][2]


def _user_values(name: str, values: Any, users: int, default: float) -> np.ndarray:
    array = check_finite(name, default if values is None else values, least=0)
    if array.shape not in ((), (users,)):
        raise ValueError(
            f"{name} must be one number or one for each of {users} users, not {array.shape}"
        )
    return np.broadcast_to(array, users)


def plan_long_run(
    csi: CSI,
    budget: Any,
    weights: Any = None,
    *,
    min_rates: Any = None,
    alpha: float = 0.0,
    ratios: Any = None,
    rates: str = "continuous",
    table: RateTable | None = None,
    objective: str = "expected",
    max_steps: int = 1000,
) -> LongRunPlan:
    """Maximise Σ weights·U(mean rate) under one average power budget. Call it outside `jit`.

    Args:
        csi: `[..., M, K]` draws that stand for the channel; all batch axes are averaged over.
        budget: mean total power per slot.
        weights: `[M]` of the utilities; equal by default.
        min_rates: `[M]` least mean rates, in the unit of `user_rate`.
        alpha: U(r) = r^(1−α)/(1−α): 0 is the weighted sum, 1 proportional and `math.inf`
            max-min fairness. Users who never have a channel are left out.
        ratios: `[M]`; ask instead for the largest rates in these proportions.
        rates, table, objective: as in `allocate_at_price`.
        max_steps: the most passes over `csi`.
    """
    check_count("max_steps", max_steps)
    budget = check_number("budget", budget, above=0)
    if alpha != math.inf:
        check_number("alpha", alpha, least=0)
    if ratios is not None and (weights is not None or alpha):
        raise ValueError(
            "ratios fix the rates' proportions: give neither weights nor alpha with them"
        )
    options: Any = {"rates": rates, "table": table, "objective": objective}
    cnr, _, _ = compact_fields(csi)
    users, subcarriers = cnr.shape[-2:]
    if not cnr.size:
        raise ValueError("csi holds no draws")
    csi = jax.tree.map(lambda leaf: leaf.reshape(-1, users, subcarriers), csi)
    multiplier = subcarriers / budget
    raise_for_status(allocate_at_price(csi, multiplier, **options))

    floor = _user_values("min_rates", min_rates, users, 0)
    preference, scale = (
        _user_values("weights", weights, users, 1),
        _user_values("ratios", ratios, users, 1),
    )
    strength = (
        csi.cnr + csi.error if csi.mask is None else jnp.where(csi.mask, csi.cnr + csi.error, 0)
    )
    heard = np.asarray((strength > 0).any((0, 2)))
    served = heard & ((preference * scale > 0) | (floor > 0))
    if not (heard & (preference * scale > 0)).any():
        raise ValueError("no user has both a channel and a positive weight or ratio")
    rigidity = 1 if ratios is not None else 1 - 1 / (1 + alpha)

    def array(value: Any) -> Array:
        return jnp.asarray(value, cnr.dtype)

    preference = preference / preference.max()
    demand = _Demand(
        *map(array, (budget, floor * heard, scale / scale.max(), preference, rigidity)),
        jnp.asarray(served),
    )
    unknown = (np.zeros(users), np.zeros(users), 0, np.inf, 1)
    start = LongRunPlan(*map(array, (preference, multiplier, *unknown)), **options)
    plan = _clear_market(csi, demand, start, max_steps)
    if (~heard & ((floor > 0) | (ratios is not None) & (scale > 0))).any():
        return dataclasses.replace(plan, reachable=array(0), miss=array(np.inf))
    return plan
