"""The classical schedulers, as functions from a `SlotState` to weights `[M]`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._channel.csi import zero_where_masked
from .slots import SlotState

# This ratio between two users' weights already gives one of them strict priority.
_WIDEST_GAP = math.log(1e8)
_WIDEST_RANGE = math.log(1e20)


def _from_logarithms(log_weights: Array, waiting: Array) -> Array:
    """Return weights `[M]` of at most 1 for the `waiting` users, none of which underflows.

    A user who cannot be served gains priority without limit. Narrowing only the gaps that are
    too wide keeps the ratios among the others, who share what it leaves.
    """
    top = jnp.where(waiting, log_weights, log_weights.min()).max()
    depth = jnp.where(waiting, top - log_weights, 0)
    # Comparing all pairs is quicker than a sort. Of equal users, only the first has a gap above it.
    own, others = depth[None], depth[:, None]
    is_above = jnp.where(jnp.tri(len(depth), dtype=bool), others < own, others <= own)
    excess = jnp.maximum(depth - jnp.where(is_above, others, 0).max(0) - _WIDEST_GAP, 0)
    depth -= jnp.where(others <= own, excess[:, None], 0).sum(0)
    return jnp.where(waiting, jnp.exp(-jnp.minimum(depth, _WIDEST_RANGE)), 0)


def round_robin(state: SlotState) -> Array:
    """Give the whole band to the user who has waited longest, of those with bits waiting.

    Args:
        state: the present `SlotState`.

    Returns:
        `[M]` weights, of which one in each cell is 1 and the others are 0.
    """
    waited, cell = jnp.where(state.queue > 0, state.waited, -1), state.cell
    turn = jnp.where(cell[:, None] == cell[None], waited[None], -2).argmax(1)
    return (turn == jnp.arange(len(turn), dtype=turn.dtype)).astype(state.queue.dtype)


def best_cnr(state: SlotState) -> Array:
    """Weight all users equally, so that each subcarrier goes to whoever can do most with it.

    Args:
        state: the present `SlotState`.

    Returns:
        `[M]` weights of 1.
    """
    return jnp.ones_like(state.queue)


def proportional_fair(state: SlotState, exponent: Any = 1.0) -> Array:
    """Weight each user who has bits waiting by 1/(average rate)^exponent.

    Args:
        state: the present `SlotState`.
        exponent: 1 is proportional fairness, and more favours the slowest users further.

    Returns:
        `[M]` weights, scaled so that the largest is 1.
    """
    return _from_logarithms(-exponent * _log_rate(state), state.queue > 0)


def _log_rate(state: SlotState) -> Array:
    """`[M]` the logarithm of the average rates, over the largest."""
    rate = jnp.maximum(state.average_rate, 1e-6 * state.average_rate.max() + 1e-20)
    largest = jax.lax.stop_gradient(rate.max())  # it cancels, and its square can underflow
    return jnp.log(rate / largest)


def _urgencies(state: SlotState, urgency: Any) -> tuple[Array, Array]:
    """`[M]` urgency·(age + 1)/deadline of each queue's first bit, and who has a deadline."""
    return urgency * (state.oldest_age + 1) / state.deadline_slots, state.deadline_slots < jnp.inf


def m_lwdf(state: SlotState, urgency: Any = 4.6, exponent: Any = 1.0) -> Array:
    """Modified largest weighted delay first (Andrews et al., IEEE Communications Magazine 2001).

    With u = urgency·(the oldest bit's age + 1)/deadline, the weight is u/(average rate)^exponent. A
    user without a deadline has u = 1, which is proportional fairness.

    Args:
        state: the present `SlotState`, in which some user has a deadline.
        urgency: −ln δ, if a share δ of the bits may be late. The default is for 1%.
        exponent: as in `proportional_fair`.

    Returns:
        `[M]` weights, scaled so that the largest is 1.
    """
    urgent, has_deadline = _urgencies(state, urgency)
    log_urgency = jnp.log(jnp.where(has_deadline, urgent, 1))
    return _from_logarithms(log_urgency - exponent * _log_rate(state), state.queue > 0)


def exp_pf(state: SlotState, urgency: Any = 4.6, exponent: Any = 1.0) -> Array:
    """The exponential rule, with proportional fairness for users who have no deadline (EXP/PF).

    With u as in `m_lwdf`, and ū its mean over the waiting users with a deadline, the weight is::

        exp((u − ū)/(1 + √ū))/(average rate)^exponent

    For a user without a deadline the first factor is 1.

    Args:
        state, urgency, exponent: as in `m_lwdf`.

    Returns:
        `[M]` weights, scaled so that the largest is 1.
    """
    urgent, has_deadline = _urgencies(state, urgency)
    counts = (has_deadline & (state.queue > 0)).astype(urgent.dtype)
    mean = (counts * urgent).sum() / jnp.maximum(counts.sum(), 1)
    lead = counts * (urgent - mean) / (1 + jnp.sqrt(mean + 1e-12))
    return _from_logarithms(lead - exponent * _log_rate(state), state.queue > 0)


def max_weight(state: SlotState, exponent: Any = 1.0) -> Array:
    """Weight each user by (queue length)^exponent. This keeps queues stable if any policy can.

    Args:
        state: the present `SlotState`.
        exponent: a positive number. The larger it is, the more the longest queue is favoured.

    Returns:
        `[M]` weights, scaled so that the largest is 1.
    """
    waiting = state.queue > 0
    relative = jnp.where(waiting, state.queue, 1) / jnp.where(waiting.any(), state.queue.max(), 1)
    return _from_logarithms(exponent * jnp.log(relative), waiting)


def queue_over_rate(
    state: SlotState, half_queue: Any = 2.0, exponent: Any = 0.6, power: Any = 1.0
) -> Array:
    """Weight the users so as to keep the mean delay short.

    For a queue of q bits per subcarrier, and the mean r of log₂(1 + power·(γ̂ + ρ)) over the user's
    subcarriers, the weight is::

        q/(q + half_queue) / r^exponent

    Args:
        state: the present `SlotState`.
        half_queue: the queue, in bits per subcarrier, that gets half the weight of a very long one.
        exponent: how strongly users with a low rate are favoured.
        power: the budget per subcarrier, which is 1 for a `Channel`.

    Returns:
        `[M]` weights, scaled so that the largest is 1.
    """
    csi, waiting = state.csi, state.queue > 0
    mean_cnr = zero_where_masked(csi, csi.cnr + csi.error)
    rate = jnp.maximum(jnp.log1p(power * mean_cnr).mean(1) / math.log(2), 1e-20)
    queue = jnp.where(waiting, state.queue, 1) / mean_cnr.shape[1]
    return _from_logarithms(-jnp.log1p(half_queue / queue) - exponent * jnp.log(rate), waiting)
