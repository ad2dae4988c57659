"""Make a network's plan for each slot, and pass it on to the cells after their delay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._allocation.problem import is_valid
from ..._numerics import delay_line
from ..._xla.loops import choose
from ..rules.interface import POWER_ROUNDING, check_state
from .interface import NetworkPlan, NetworkRule, NetworkView


def _even(network: NetworkView) -> Array:
    shape = len(network.mean_cnr), network.link.prbs
    return jnp.full(shape, network.budget / network.link.prbs)


def _checked(found: Any, first_state: Any, network: NetworkView) -> NetworkPlan:
    if type(found) is not tuple or len(found) != 2 or not isinstance(found[1], NetworkPlan):
        raise ValueError("a network rule's plan must return its state and a NetworkPlan")
    check_state("plan", found[0], first_state)
    cells, users, prbs = network.csi.cnr.shape
    shapes = {"power": (cells, prbs), "scores": (users, prbs), "mask": (users, prbs)}
    for name, shape in shapes.items():
        value = getattr(found[1], name)
        if getattr(value, "shape", None) != shape and (name == "power" or value is not None):
            raise ValueError(f"a NetworkPlan's {name} must be an array of shape {shape}")
    return found[1]


def _is_sound(plan: NetworkPlan, network: NetworkView) -> Array:
    power = plan.power.astype(network.budget.dtype)
    return is_valid(power).all() & (power.sum(1) <= POWER_ROUNDING * network.budget).all()


class Planning(NamedTuple):
    """A network rule's state, and its plans that are on their way, oldest first."""

    state: Any
    plans: NetworkPlan

    @classmethod
    def start(cls, rule: NetworkRule, network: NetworkView, delay: int) -> "Planning":
        """Until the first plan comes, powers are even and all users have the same score."""
        state, power = rule.init(network), _even(network)
        plan = _checked(jax.eval_shape(lambda: rule.plan(state, network)), state, network)
        scores = None if plan.scores is None else jnp.zeros(plan.scores.shape, power.dtype)
        mask = None if plan.mask is None else jnp.ones(plan.mask.shape, bool)
        return cls(state, delay_line.filled(NetworkPlan(power, scores, mask), delay))

    def step(
        self, rule: NetworkRule, network: NetworkView
    ) -> tuple["Planning", NetworkPlan, Array]:
        """Also return the plan for this slot, and whether it is sound. If not, it has no power."""
        state, latest = rule.plan(self.state, network)
        state = choose(_is_sound(latest, network), state, self.state)  # or a NaN would stay in it
        plans, due = delay_line.push(self.plans, latest)
        is_sound = _is_sound(due, network)
        due = NetworkPlan(jnp.where(is_sound, due.power, 0), due.scores, due.mask)
        return Planning(state, plans), due, is_sound
