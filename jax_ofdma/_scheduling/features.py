"""What a policy sees, as arrays for a network."""

import math

import jax.numpy as jnp
from jax import Array

from .._channel.csi import zero_where_masked
from .slots import Hidden, SlotState

LARGEST_FEATURE = 128.0  # no float32 has a larger logarithm


def compressed(values: Array) -> Array:
    """log₂(1 + x) in float32. A bad value becomes 0, and shows in the slot's status."""
    values = jnp.log1p(values.astype(jnp.float32)) / math.log(2)
    return jnp.clip(jnp.nan_to_num(values), 0, LARGEST_FEATURE)


def state_features(state: SlotState) -> dict[str, Array]:
    """Arrays with a row for each user, for networks that do not depend on the number of users.

    Args:
        state: the present `SlotState`.

    Returns:
        A dictionary of two float32 arrays. "by_prb" `[M, K, 2]` is log₂(1 + x) of the CNR and of
        its error. "by_user" `[M, 7]` is log₂(1 + x) of the queue, the average rate, the slots
        waited and the bits that wait for a retransmission. Then come (the oldest bit's age + 1)/
        deadline and 1/deadline, which are 0 without a deadline, and 1 for a full buffer.
    """
    csi, nothing = state.csi, jnp.zeros_like(state.queue)
    lost = age = inverse_deadline = is_full = nothing
    if isinstance(state.hidden, Hidden):  # a scheduler of the user's own may not have these
        lost, is_full = state.retransmitting, state.has_full_buffer
        if state.hidden.deadline_slots is not None:
            inverse_deadline = 1 / state.deadline_slots
            age = (state.oldest_age + 1) * inverse_deadline
    amounts = map(compressed, (state.queue, state.average_rate, state.waited, lost))
    others = (x.astype(jnp.float32) for x in (age, inverse_deadline, is_full))
    by_prb = [compressed(zero_where_masked(csi, x)) for x in (csi.cnr, csi.error)]
    return {"by_prb": jnp.stack(by_prb, -1), "by_user": jnp.stack([*amounts, *others], -1)}
