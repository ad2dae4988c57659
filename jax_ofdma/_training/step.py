"""One step of training: run a batch of cells for some slots, and estimate the gradient."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._scheduling.coded import CodedScheduler
from .._scheduling.rules.interface import Rule
from .._scheduling.slots import SlotState
from .._simulation.cell.source import Cell, DrawCell
from .._xla.loops import choose
from .estimates import Outcome, backpropagated, perturbed
from .losses import Loss, slot_loss

_TEMPERATURE = 0.2


class Task(NamedTuple):
    """What a step is compiled for. The functions take only the parameters that are trained."""

    draw_cell: DrawCell
    policy: Callable[[Any, SlotState], Array]
    rule: Callable[[Any], Rule] | None
    loss: str | Loss
    method: str
    cells: int
    slots: int
    episode_steps: int
    pairs: int
    deviation: float

    def blank_states(self, parameters: Any, key: Array) -> SlotState:
        """Zeros in the shape of the cells' states. Step 0 replaces them."""

        def start(key: Array) -> SlotState:
            return self._prepared(self.draw_cell(key), parameters).init(key)

        kinds = jax.eval_shape(start, key)
        return jax.tree.map(lambda x: jnp.zeros((self.cells, *x.shape), x.dtype), kinds)

    def estimate(
        self, parameters: Any, states: SlotState, key: Array, step: Array
    ) -> tuple[Any, Outcome]:
        """The mean gradient, and each cell's outcome."""

        def in_cell(index: Array, state: SlotState) -> tuple[Any, Outcome]:
            # The cells take turns to begin an episode, so every step sees young and old queues.
            episode, age = jnp.divmod(step + index, self.episode_steps)
            episode_key = jax.random.fold_in(jax.random.fold_in(key, index), episode)
            cell_key, start_key, steps_key = jax.random.split(episode_key, 3)
            slots_key, change_key = jax.random.split(jax.random.fold_in(steps_key, age))
            cell = self.draw_cell(cell_key)
            fresh = self._prepared(cell, parameters).init(start_key)
            state = choose((age == 0) | (step == 0), fresh, state)

            def rollout(parameters: Any) -> Outcome:
                return self._rollout(parameters, cell, state, slots_key)

            if self.method == "backpropagate":
                return backpropagated(rollout, parameters)
            return perturbed(rollout, parameters, change_key, self.pairs, self.deviation)

        gradients, outcomes = jax.vmap(in_cell)(jnp.arange(self.cells, dtype=jnp.int32), states)
        return jax.tree.map(lambda x: x.mean(0), gradients), outcomes

    def _prepared(self, cell: Cell, parameters: Any) -> Cell:
        """The cell with the rule that is trained, and a temperature if the method needs one."""
        if self.method == "backpropagate" and cell.temperature is None:
            cell = dataclasses.replace(cell, temperature=_TEMPERATURE)
        if self.rule is None:
            return cell
        if not isinstance(cell, CodedScheduler):
            raise ValueError("only a coded cell has a rule: leave out `rule`")
        rule = self.rule(parameters)
        return dataclasses.replace(cell, rule=rule, olla=None, bler=None, method="full")

    def _rollout(self, parameters: Any, cell: Cell, state: SlotState, key: Array) -> Outcome:
        cell, loss = self._prepared(cell, parameters), slot_loss(self.loss, cell)

        def slot(state: SlotState, key: Array) -> tuple[SlotState, Any]:
            state, info = cell.step(key, state, self.policy(parameters, _as_given(cell, state)))
            cost = jnp.asarray(loss(state, info))
            if cost.shape:
                raise ValueError(f"a loss must return one number, not the shape {cost.shape}")
            return state, (cost, info.allocation.status)

        state, (costs, statuses) = lax.scan(slot, state, jax.random.split(key, self.slots))
        return Outcome(costs.mean(), statuses[(statuses != 0).argmax()], state)


def _as_given(cell: Cell, state: SlotState) -> SlotState:
    """The state that a policy reads; in a coded cell, its average rates have no gradient.

    A starved user's rate is near 0, where a policy's ln(rate) is steep, yet its soft share is not.
    Each slot would then multiply the gradient by up to a thousand. At the best policy this path
    adds nothing to the gradient, since no change of a decision gains anything there.
    """
    if not isinstance(cell, CodedScheduler):
        return state
    return state._replace(average_rate=lax.stop_gradient(state.average_rate))
