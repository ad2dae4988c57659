"""One M×K problem: checked, and stripped of its units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._channel.csi import CSI, compact_fields
from .._support.checks import as_argument, as_real, check_positive
from .._xla.fusion import materialise
from .._xla.ranks import with_rank
from .._xla.reductions import fold, largest, pick, ratio, total, total_by_group
from .status import Status

LEAST_GAIN = 1e-30  # a pair whose SNR at full power is lower counts as having no channel
GREATEST_GAIN = 1e30


class Inputs(NamedTuple):
    """An allocator's arguments. All have the same number of batch axes, each full or of size 1."""

    cnr: Array  # [..., M, K]
    error: Array  # [..., M or 1, K or 1]
    mask: Array | None  # like error
    budget: Array  # [...]
    weights: Array | None  # [..., M]


class Problem(NamedTuple):
    """A problem whose budget and largest weight are 1. An invalid one is emptied."""

    gain: Array  # [M, K] mean SNR with the whole budget, (γ̂ + ρ)P
    error_share: Array  # [M, K] κ = ρ/(γ̂ + ρ)
    weights: Array  # [M]
    budget: Array  # the caller's; where it is 0, `gain` is per unit of power
    weight_unit: Array  # the caller's largest weight
    status: Array


def line_up(**arguments: tuple[Any, int]) -> list[Any]:
    """Give arrays the same number of batch axes. Each comes with its count of other axes."""
    if all(array is None or array.ndim == own_axes for array, own_axes in arguments.values()):
        return [array for array, _ in arguments.values()]
    batches = {
        name: array.shape[: max(array.ndim - own_axes, 0)]
        for name, (array, own_axes) in arguments.items()
        if array is not None
    }
    try:
        rank = len(jnp.broadcast_shapes(*batches.values()))
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"batch axes do not broadcast: {found}") from None

    return [with_rank(array, rank + own_axes) for array, own_axes in arguments.values()]


def as_weights(weights: Any, users: int, dtype: Any) -> Array | None:
    """`[..., M]` weights, or None for the default."""
    if weights is None:
        return None
    weights = as_argument("weights", weights, dtype, group_axes=1)
    if weights.shape[-1:] != (users,):
        raise ValueError(
            f"weights must have shape [..., {users}], one per user, not {weights.shape}"
        )
    return weights


def as_temperature(temperature: Any, dtype: Any) -> Array:
    """One number, which is checked to be positive unless it is traced."""
    check_positive("temperature", temperature)
    temperature = as_real("temperature", temperature, dtype)
    if temperature.ndim:
        raise ValueError(f"temperature must be one number, not of shape {temperature.shape}")
    return temperature


def gather_inputs(csi: CSI, budget: Any, weights: Any, budget_name: str = "budget") -> Inputs:
    """Check shapes and types, and line up the batch axes."""
    cnr, error, mask = compact_fields(csi)
    return Inputs(
        *line_up(
            csi=(cnr, 2),
            error=(error, 2),
            mask=(mask, 2),
            **{budget_name: (as_argument(budget_name, budget, cnr.dtype), 0)},
            weights=(as_weights(weights, cnr.shape[-2], cnr.dtype), 1),
        )
    )


def is_valid(values: Array) -> Array:
    """Whether values are finite and not negative."""
    return (values >= 0) & (values < jnp.inf)


def unmasked(inputs: Inputs) -> tuple[Array, Array, Array]:
    """CNRs, errors and weights, with 0 in place of whatever the mask hides."""
    cnr, error, mask, _, weights = inputs
    present = jnp.ones(len(cnr), bool)
    if mask is not None:
        cnr, error = jnp.where(mask, cnr, 0), jnp.where(mask, error, 0)
        present &= mask.any(1)
    if weights is None:
        weights = 1 / jnp.maximum(present.sum(), 1).astype(cnr.dtype)
    return cnr, jnp.broadcast_to(error, cnr.shape), jnp.where(present, weights, 0)


def checked_gain(cnr: Array, error: Array, budget: Array) -> Array:
    """Each pair's mean SNR with the whole budget; infinite if the pair is at fault in any way."""
    gain = (cnr + error) * budget
    return jnp.where((cnr >= 0) & (error >= 0) & (gain <= GREATEST_GAIN), gain, jnp.inf)


def _diagnose(cnr: Array, error: Array, budget: Array, weights: Array) -> Array:
    """The lowest status code that applies."""
    faults = {
        Status.BAD_CNR: ~is_valid(cnr),
        Status.BAD_ERROR: ~is_valid(error),
        Status.BAD_BUDGET: ~is_valid(budget),
        Status.BAD_WEIGHTS: ~is_valid(weights)[:, None],
        Status.OUT_OF_RANGE: checked_gain(cnr, error, budget) == jnp.inf,  # any other fault
    }
    urgency = jnp.zeros(cnr.shape, jnp.int32)
    for code, found in reversed(faults.items()):
        urgency = jnp.where(found, len(Status) - code, urgency)
    return -fold(lax.max, fold(lax.max, materialise(urgency))) % len(Status)


def normalise(inputs: Inputs, status: Array | int = 0) -> Problem:
    """The `Problem` of unbatched inputs; `status` is a fault that the caller found."""
    cnr, error, weights = unmasked(inputs)
    own = _diagnose(cnr, error, inputs.budget, weights)
    return _strip_units(cnr, error, inputs.budget, weights, jnp.where(own == 0, status, own))


def owned_pairs(inputs: Inputs, user: Array, status: Array) -> Problem:
    """The `Problem` of just the pairs that `user` `[K]` names: its arrays are `[K]`."""
    cnr, error, weights = unmasked(inputs)
    owner = jnp.maximum(user, 0)
    return _strip_units(pick(cnr, owner), pick(error, owner), inputs.budget, weights, status)


def _strip_units(cnr: Array, error: Array, budget: Array, weights: Array, status: Array) -> Problem:
    cnr, error, budget, weights = (
        jnp.where(status == 0, x, 0) for x in (cnr, error, budget, weights)
    )
    power_unit = jnp.where(budget > 0, budget, 1)
    gain = jnp.minimum((cnr + error) * power_unit, GREATEST_GAIN)
    alive = gain >= LEAST_GAIN
    error_share = ratio(error * power_unit, jnp.where(alive, gain, 1))
    top = largest(weights)
    unit = lax.stop_gradient(jnp.where(top > 0, top, 1))
    return Problem(jnp.where(alive, gain, 0), error_share, weights / unit, budget, unit, status)


def ownership(owner: Array, users: int) -> Array:
    """`[M, N]` whether each user owns each of N subcarriers, PRBs or groups. -1 is no owner."""
    return jnp.arange(users, dtype=jnp.int32)[:, None] == owner[None]


def per_user(values: Array, user: Array, users: int) -> Array:
    """Sum `[..., K]` values into `[..., M]` by owner; idle subcarriers count for nobody."""
    return total_by_group(values, user, users)


def certificate(
    objective: Array, bound: Array, price: Array, value_unit: Array, budget: Array, status: Array
) -> dict[str, Array]:
    """The objective, its bound, their gap (equation 25), λ and the status, with their units."""
    bound = jnp.where(bound > objective, bound, objective)
    sent = objective > 0
    gap = jnp.where(sent, ratio(bound - objective, jnp.where(sent, objective, 1)), 0)
    figures = {
        "objective": objective * value_unit,
        "bound": bound * value_unit,
        "gap": jnp.where(~sent & (bound > 0), jnp.inf, gap),
        "multiplier": ratio(price * value_unit, jnp.where(budget > 0, budget, 1)),
    }
    return {name: jnp.where(status == 0, x, jnp.nan) for name, x in figures.items()} | {
        "status": status
    }


def summarise(
    problem: Problem, user_rate: Array, bound: Array, multiplier: Array, iterations: Array
) -> dict[str, Array]:
    """The result fields that every allocator of users shares."""
    objective = total(problem.weights * user_rate)
    figures = certificate(
        objective, bound, multiplier, problem.weight_unit, problem.budget, problem.status
    )
    return figures | {"user_rate": user_rate, "iterations": iterations}
