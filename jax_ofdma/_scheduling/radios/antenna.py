"""The radio with one antenna: a PRB has one owner, and nothing interferes."""

import jax.numpy as jnp
from jax import Array

from ..._allocation.coded.resources import by_group
from ..._allocation.problem import is_valid, ownership
from ..._allocation.result import Grant
from ..._channel.observation import Observation
from ..rules.interface import POWER_ROUNDING, Decision, check_shape
from ..rules.view import SlotView


class OneAntenna:
    """A `Radio` that reads `Decision.user`."""

    shares_prbs = False

    def check(self, decision: Decision, slot: SlotView) -> None:
        if decision.precoder is not None:
            raise ValueError(
                "a Decision has a precoder, but the cell has no ArrayChannel or ArrayTrace"
            )
        check_shape("user", decision.user, (slot.link.prbs,))
        if not jnp.issubdtype(decision.user.dtype, jnp.integer):
            raise ValueError(f"a Decision's user must hold integers, not {decision.user.dtype}")
        if decision.power is not None:
            check_shape("power", decision.power, (slot.link.prbs,))

    def place(self, decision: Decision, slot: SlotView) -> tuple[Array, Array]:
        """Every owner must exist, no group may have two, and the powers must fit the budget."""
        users = len(slot.weights)
        owned = ownership(decision.user.astype(jnp.int32), users)
        has_group = by_group(owned.astype(slot.weights.dtype), slot.link.rbg_size) > 0
        exists = (decision.user >= -1) & (decision.user < users)
        is_sound = exists.all() & (has_group.sum(0) <= 1).all()
        if decision.power is not None:
            power = jnp.where(decision.user >= 0, decision.power.astype(slot.budget.dtype), 0)
            is_sound &= is_valid(power).all() & (power.sum() <= POWER_ROUNDING * slot.budget)
        return owned, is_sound

    def grant(self, decision: Decision, slot: SlotView, used: Array, **blocks: Array) -> Grant:
        user = jnp.where(used.any(0), decision.user.astype(jnp.int32), -1)
        bits = blocks["block_size"].astype(slot.power.dtype)
        if slot.waiting is not None:
            bits = jnp.where(slot.retransmission_groups > 0, bits, jnp.minimum(bits, slot.waiting))
        power = slot.power if decision.power is None else decision.power.astype(bits.dtype)
        return Grant(user, **blocks, power=jnp.where(user >= 0, power, 0), data_bits=bits)

    def receive(self, seen: Observation, slot: SlotView, grant: Grant) -> tuple[Array, None]:
        """An idle PRB has the signal of even power, from which gradients learn its worth."""
        return jnp.where(grant.user >= 0, grant.power, slot.power)[None] * seen.true_cnr, None
