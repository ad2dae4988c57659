"""A smooth surrogate of the coded allocator, for gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri

from ..._channel.forecast import Forecast
from ..._coding.link import CodedLink
from ..._support.memory import explains_memory
from ..._xla.loops import per_device
from ..batching import map_batch
from ..problem import as_temperature
from ..result import SoftGrant
from ..status import Status, first_fault, is_positive
from . import estimate
from .estimate import Groups, Moments
from .problem import Inputs, Problem, gather_inputs, normalise
from .resources import by_prb

_LEAST_LEFT = 1e-4  # of a user's `max_bits`; rounding would swamp a smaller rest


def _smooth_minimum(first: Array, second: Array, temperature: Array) -> Array:
    return -temperature * jnp.logaddexp(-first / temperature, -second / temperature)


def _log_max_bits(max_bits: Array) -> Array:
    return jnp.log(jnp.clip(max_bits, 1e-12, 1e30))


def _goodput(
    problem: Problem, link: CodedLink, moments: Moments, temperature: Array
) -> tuple[Array, Array, Array]:
    """For a soft choice of MCS: the goodput's logarithm and the BLER, both `[M, sets]`.

    The third result is the logarithm of `SoftGrant.data_bits`, `[M, sets, MCS]`.
    """
    # Shares give a fractional count of PRBs, so the link's tables are interpolated.
    place = jnp.clip(moments.prbs, 1, link.prbs)[..., None]
    below = jnp.floor(place[..., 0]).astype(jnp.int32)
    threshold, code_variance, size = (
        x[below] + (place - jnp.floor(place)) * (x[jnp.minimum(below + 1, link.prbs)] - x[below])
        for x in (
            padded[:, : len(link.code_rate)]
            for padded in estimate.thresholds(link, temperature.dtype)
        )
    )
    margin = jnp.clip(estimate.margin(link, moments, threshold, code_variance), -12, 12)
    log_size = jnp.log(size) + jnp.log(jnp.clip(moments.prbs, 1e-12, 1))[..., None]
    if problem.max_bits is not None:
        log_most = _log_max_bits(problem.max_bits)[:, None, None]
        log_size = _smooth_minimum(log_size, log_most, temperature)
    if problem.cap is not None:
        needed = -ndtri(jnp.minimum(problem.cap, 0.999))[:, None, None]
        log_size += jax.nn.log_sigmoid((margin - needed) / temperature)
    log_bits = log_size + log_ndtr(margin)
    log_choice = jax.nn.log_softmax(log_bits / temperature)
    log_goodput = jax.nn.logsumexp(log_choice + log_bits, -1)
    return log_goodput, (jnp.exp(log_choice) * ndtr(-margin)).sum(-1), log_choice + log_size


def _shares(problem: Problem, log_worth: Array, usable: Array, temperature: Array) -> Array:
    """The soft form `[M, G]` of `best_owners`, from the logarithm of each group's bits."""
    log_weights = jnp.log(jnp.where(problem.weights > 0, problem.weights, 1))

    def divide(log_worth: Array, usable: Array) -> Array:
        logits = jnp.where(usable, (log_worth + log_weights) / temperature, -1e30)
        return jnp.where(usable, jax.nn.softmax(logits), 0)

    if problem.max_bits is None:
        return jax.vmap(divide, 1, 1)(log_worth, usable)
    log_most = _log_max_bits(problem.max_bits)

    def give(left: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        log_useful = _smooth_minimum(group[0], log_most + jnp.log(left), temperature)
        share = divide(log_useful, group[1])
        return jnp.maximum(left - share * jnp.exp(log_useful - log_most), _LEAST_LEFT), share

    return lax.scan(give, per_device(jnp.ones_like(log_most)), (log_worth.T, usable.T))[1].T


def _solve(inputs: Inputs, link: CodedLink, temperature: Array) -> SoftGrant:
    is_valid = is_positive(temperature)
    problem = normalise(inputs, first_fault({Status.BAD_TEMPERATURE: ~is_valid}))
    temperature = jnp.where(is_valid, jnp.maximum(temperature, 1e-4), 1)
    groups = Groups.of(problem, link)
    usable = groups.prbs > 0

    # As in the hard search, a group is worth what it carries alone or its part of the whole band.
    unlimited, everything = problem._replace(max_bits=None), usable.astype(temperature.dtype)
    alone = _goodput(unlimited, link, groups.each(), temperature)[0]
    whole = _goodput(unlimited, link, groups.together(everything)[0], temperature)[0]
    carried = jnp.maximum(groups.prbs - groups.mean[-1], 1e-6)
    part = whole + jnp.log(carried / carried.sum(1, keepdims=True))
    log_worth = temperature * jnp.logaddexp(alone / temperature, part / temperature)
    share = _shares(problem, log_worth, usable, temperature)

    # A share that has all but vanished is valued as a small one, and scaled down.
    held = share.sum(1, keepdims=True)
    lifted = share + jnp.where(usable, 1e-4, 0) * jnp.exp(-1e3 * held)
    log_bits, bler, log_sent = _goodput(problem, link, groups.together(lifted)[0], temperature)
    is_served = usable.any(1, keepdims=True)
    scaling = held / jnp.where(is_served, lifted.sum(1, keepdims=True), 1)
    goodput = (jnp.exp(log_bits) * scaling)[:, 0]
    objective = jnp.where(problem.status == 0, (problem.weights * goodput).sum(), jnp.nan)
    per_prb = jnp.where(problem.usable, by_prb(share, link), 0)
    bler, sent = jnp.where(is_served, bler, 0)[:, 0], jnp.exp(log_sent[:, 0]) * scaling
    power = jnp.full(link.prbs, problem.power)
    return SoftGrant(per_prb, bler, goodput, objective, problem.status, power, sent)


@jax.jit
def _solve_batch(inputs: Inputs, link: CodedLink, temperature: Array) -> SoftGrant:
    entries = 64 * inputs.h_hat.shape[-2] * link.prbs
    return map_batch(_solve, inputs, inputs.budget.ndim, link, temperature, pairs=entries)


@explains_memory
def soft_allocate_coded(
    forecast: Forecast,
    budget: Any,
    weights: Any = None,
    *,
    temperature: Any,
    link: CodedLink | None = None,
    bler: Any = None,
    max_bits: Any = None,
) -> SoftGrant:
    """Solve the problem of `allocate_coded` with soft shares of groups and MCSs.

    The result is smooth in the weights and the forecast. A user's share of a group is proportional
    to its weighted goodput there, raised to the power 1/`temperature`. With `max_bits`, the groups
    are shared in turn, and a user's goodput on each is limited to the bits that it still has.

    Args:
        forecast, budget, weights, link, bler, max_bits: as in `allocate_coded`.
        temperature: one positive number without a unit; 0.1 is a good start. Near 0, each group
            goes to its best user, which is where `allocate_coded` begins its search.

    Returns:
        A `SoftGrant`.
    """
    inputs, link = gather_inputs(forecast, budget, weights, link, bler, max_bits)
    return _solve_batch(inputs, link, as_temperature(temperature, inputs.budget.dtype))
