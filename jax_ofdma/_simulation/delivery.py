"""How an allocation under `Limits` fares on the true channel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._allocation.constrained.limits import Limits
from .._allocation.problem import per_user
from .._allocation.scoring import Score
from .._allocation.status import Status
from .._xla.reductions import total
from .schemes import Setting

_ROUNDING = 1e-4  # what an allocator with perfect CSI meets exactly must count as met
_per_user = jax.vmap(per_user, (0, 0, None))


def describe_aim(limits: Limits) -> tuple[str, int]:
    """What the figure `achieved` is, and 1 if more of it is better or -1 if less is."""
    if limits.minimise_power:
        return "power per subcarrier", -1
    if limits.circuit_power is not None:
        return "weighted bits per unit of power", 1
    if limits.ratios is not None:
        return "goodput in proportion, bit/s/Hz", 1
    return "weighted goodput, bit/s/Hz", 1


def _achieved(limits: Limits, goodput: Array, power: Array, weights: Array) -> Array:
    """`[draws]` the problem's objective, from the users' goodput and the power of each draw."""
    subcarriers = power.shape[1]
    if limits.minimise_power:
        return total(power) / subcarriers
    if limits.ratios is not None:
        ratios = limits.ratios.astype(goodput.dtype)[None]
        factor = jnp.where(ratios > 0, goodput / ratios, jnp.inf).min(1)
        return factor * ratios.mean() / subcarriers
    weighted = total(goodput * weights.astype(goodput.dtype)[None])
    if limits.circuit_power is None:
        return weighted / subcarriers
    return weighted / (limits.circuit_power.astype(goodput.dtype) + total(power))


def delivery_figures(
    limits: Limits, decision: Any, scored: Score, setting: Setting
) -> dict[str, Array]:
    """The figures that a study has only under limits, for each draw."""
    goodput, dtype = scored.user_goodput, scored.rate.dtype
    figures = {
        "achieved": _achieved(limits, goodput, decision.power.astype(dtype), setting.weights)
    }
    if decision.status is not None:
        figures["unreachable"] = (decision.status == Status.UNREACHABLE.value).astype(dtype)
    if limits.min_rates is None:
        return figures
    asked = limits.min_rates.astype(dtype)[None]
    needed = asked * (1 - _ROUNDING)
    wrong = _per_user(scored.ber * scored.rate, decision.user, goodput.shape[1])
    is_clean = wrong <= (1 + _ROUNDING) * setting.table.ber.astype(dtype) * scored.user_rate
    is_met = (goodput >= needed) | (is_clean & (scored.user_rate >= needed))
    return figures | {
        "rate_met": jnp.mean(is_met.astype(dtype), 1, where=needed > 0),
        "user_share": jnp.where(asked > 0, goodput / asked, jnp.nan),
    }


def keeps_limits(limits: Limits, decision: Any, users: int) -> Array:
    """`[draws]` whether the powers keep the mask and the users' budgets."""
    power, kept = decision.power, jnp.ones(len(decision.power), bool)
    for limit, used in (
        (limits.max_power, power),
        (limits.budgets, _per_user(power, decision.user, users)),
    ):
        if limit is not None:
            kept &= (used <= (1 + _ROUNDING) * limit.astype(used.dtype)[None]).all(1)
    return kept


def least_share(figures: dict[str, Any]) -> dict[str, Any]:
    """The `user_share` of the user who gets least of its minimum rate, from a scheme's results."""
    share = figures["user_share"]
    user = int(np.argmin([np.inf if mean is None else mean for mean in share["mean"]]))
    return {part: values[user] for part, values in share.items()}
