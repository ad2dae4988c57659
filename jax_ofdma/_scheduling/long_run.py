"""Plan the weights and the price of power that meet a goal on average over many slots."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._allocation.discrete.table import RateTable
from .._allocation.problem import gather_inputs
from .._allocation.result import raise_for_status
from .._channel.csi import CSI, compact_fields, zero_where_masked
from .._support.checks import check_finite, check_number, check_per_user
from .._support.memory import explains_memory
from .goal import Goal
from .plan import LongRunPlan, RateModel
from .prices import ACCEPTED_MISS, Response, find_prices
from .response import smooth_dual

_DITHER = 1e-3  # breaking ties loses at most twice this fraction of the surplus
# Low temperatures need float64. It is slower, but that matters only for many pairs.
_LOW_TEMPERATURE, _FEW_PAIRS = 1e-4, 2**16


def _plan(csi: CSI, goal: Goal, served: np.ndarray, model: RateModel) -> LongRunPlan:
    """Meet the goal of the `served` users; the others get no weight."""
    dtype, subcarriers = csi.cnr.dtype, csi.cnr.shape[-1]
    kept = np.append(served, True)
    levels = model.levels() if model.rates == "discrete" else None
    dither = None if levels is None else _DITHER

    def unpack(prices: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """Return λ and all users' weights, both divided by `unit`."""
        everyone = np.zeros(len(kept))
        everyone[kept] = prices / unit
        return everyone[-1], everyone[:-1]

    def outcome(prices: np.ndarray, dither: float | None) -> np.ndarray:
        """Return `[draws, M + 1]` the users' rates, and then the total power."""
        multiplier, weights = (x.astype(dtype) for x in unpack(prices, prices[:-1].sum()))
        result = model.allocate(csi, multiplier, weights, dither)
        return np.column_stack([result.user_rate, np.asarray(result.power).sum(-1)]).astype(float)

    def smooth(prices: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray]:
        unit = prices[:-1].max()
        multiplier, weights = unpack(prices, unit)
        use_float64 = (
            temperature < _LOW_TEMPERATURE * unit
            or csi.cnr.size < _FEW_PAIRS
            or dtype == np.float64
        )
        with jax.enable_x64(bool(use_float64)):
            draws = CSI(csi.cnr.astype(float), csi.error, csi.mask)
            inputs = gather_inputs(draws, 1 / multiplier, weights)
            found = smooth_dual(inputs, float(temperature / unit), dither, levels, model.objective)
        gradient, hessian = (unit * np.asarray(x, float) for x in found)
        return gradient[kept], hessian[kept][:, kept]

    def usage(prices: np.ndarray, dither: float | None = dither) -> np.ndarray:
        return outcome(prices, dither).mean(0)[kept]

    goal = goal.among(served)
    response = Response(usage, smooth, subcarriers)
    prices, miss = find_prices(response, goal, subcarriers / goal.budget)
    if dither is not None:  # most plans do as well with prices alone
        plain_miss = goal.miss(prices, usage(prices, None))
        if plain_miss <= max(miss, ACCEPTED_MISS / 2):
            dither, miss = None, plain_miss
    (multiplier, weights), slots = unpack(prices, prices[:-1].sum()), outcome(prices, dither)
    figures = {
        "weights": weights,
        "multiplier": multiplier,
        "user_rate": slots.mean(0)[:-1],
        "rate_error": slots.std(0)[:-1] / math.sqrt(len(slots)),
        "power": slots.mean(0)[-1],
        "miss": miss,
        "reachable": 1,
    }
    fields: dict[str, Any] = {name: jnp.asarray(x, dtype) for name, x in figures.items()}
    return LongRunPlan(**fields, **model._asdict(), dither=dither)


def _user_values(name: str, values: Any, users: int, default: float) -> np.ndarray:
    array = check_finite(name, default if values is None else values, least=0)
    check_per_user(name, array.shape, users)
    return np.broadcast_to(array, users)


@explains_memory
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
    packet_bits: Any = 100,
) -> LongRunPlan:
    """Find weights and a price of power that meet a goal on average. Call it outside `jit`.

    For the users' mean rates rₘ and the utility U(r) = r^(1−α)/(1−α), the problem is::

        maximise    Σₘ wₘ · U(rₘ)
        subject to  mean total power ≤ budget,  and  rₘ ≥ min_rates[m]

    Args:
        csi: `[..., M, K]` a sample of the channel. Means are taken over all batch axes.
        budget: the mean total power per slot, in the unit of the noise power.
        weights: `[M]` the weights w of the utilities; equal by default.
        min_rates: `[M]` the least mean rates, in bit/s/Hz summed over subcarriers.
        alpha: α. It is 0 for the weighted sum, 1 for proportional fairness (U = ln r) and
            `math.inf` for max-min fairness. Users who never have a channel are left out.
        ratios: `[M]` ask instead for the largest rates in these proportions.
        rates, table, objective, packet_bits: as in `allocate_at_price`.

    Returns:
        A `LongRunPlan`. Check its `status`.
    """
    budget = check_number("budget", budget, above=0)
    if alpha != math.inf:
        check_number("alpha", alpha, least=0)
    if ratios is not None and (weights is not None or alpha):
        raise ValueError(
            "ratios fix the rates' proportions: give neither weights nor alpha with them"
        )
    model = RateModel(rates, table, objective, packet_bits)
    cnr, _, _ = compact_fields(csi)
    users, subcarriers = cnr.shape[-2:]
    if not cnr.size:
        raise ValueError("csi holds no draws")
    csi = jax.tree.map(lambda leaf: leaf.reshape(-1, users, subcarriers), csi)
    raise_for_status(model.allocate(csi, subcarriers / budget, np.ones(users)))

    floor = _user_values("min_rates", min_rates, users, 0)
    preference = _user_values("weights", weights, users, 1)
    scale = _user_values("ratios", ratios, users, 1)
    has_channel = np.asarray((zero_where_masked(csi, csi.cnr + csi.error) > 0).any((0, 2)))
    if not (has_channel & (preference * scale > 0)).any():
        raise ValueError("no user has both a channel and a positive weight or ratio")
    alpha = alpha if ratios is None else math.inf
    goal = Goal(
        budget, floor, scale / scale.max(), preference / preference[has_channel].max(), alpha
    )

    has_floor, plan, reachable = has_channel & (floor > 0), None, 1.0
    if has_floor.any():  # first find the fraction of the floors that all can have at once
        plan = _plan(
            csi, Goal(budget, 0 * floor, floor, np.ones(users), math.inf), has_floor, model
        )
        weights, user_rate = np.asarray(plan.weights, float), np.asarray(plan.user_rate, float)
        unspent = float(plan.multiplier) * (budget - float(plan.power))
        reachable = min(1, (weights @ user_rate + unspent) / (weights @ floor))  # weak duality
    if plan is None or reachable == 1:
        plan = _plan(csi, goal, has_floor | has_channel & (preference * scale > 0), model)
    if (~has_channel & ((floor > 0) | (ratios is not None) & (scale > 0))).any():
        reachable = 0
    return dataclasses.replace(plan, reachable=jnp.asarray(reachable, cnr.dtype))
