"""`train`: check the arguments, and apply an optimiser to one estimate after another."""

import dataclasses
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from .._allocation.status import Status
from .._scheduling.rules.interface import Rule
from .._scheduling.slots import Policy, SlotState
from .._simulation.cell.source import cell_source
from .._simulation.own import OwnFunction
from .._support.checks import check_count, check_number, check_option
from .._support.memory import explains_memory
from .._support.progress import progress_bar
from .losses import Loss
from .parameters import nudged, take_apart, zero_leaves
from .step import Task

_METHODS = ("backpropagate", "perturb")
_LEARNING_RATE = 0.03
_CALLER_OF_TRAIN = 5  # as a warning's stacklevel


@dataclasses.dataclass(frozen=True)
class Training:
    """The outcome of `train`.

    Attributes:
        parameters: those after the last step, in the structure that was given.
        losses: `[steps]` the learning curve: each step's loss, averaged over its cells and slots.
        policy: the policy with those parameters, for `Scheduler.run` and `simulate`.
        rule: the rule with those parameters, or None if none was trained.
    """

    parameters: Any
    losses: np.ndarray
    policy: Policy
    rule: Rule | None


@explains_memory
def train(
    scheduler: Any,
    policy: Callable[[Any, SlotState], Array],
    parameters: Any,
    optimiser: Any = None,
    *,
    loss: str | Loss = "reward",
    rule: Callable[[Any], Rule] | None = None,
    method: str = "backpropagate",
    steps: int = 100,
    cells: int = 8,
    slots: int = 64,
    episode_steps: int = 8,
    pairs: int = 4,
    spread: float = 0.1,
    seed: int = 0,
    progress: bool = True,
) -> Training:
    """Train a policy, and perhaps a rule, to lower a loss that is averaged over the slots.

    Each step runs a batch of cells on from where the last step left them, estimates the gradient,
    and applies the optimiser. A failed slot, or a loss or gradient that is not finite, raises
    `ValueError`. Before the first update, a warning names each parameter whose gradient is 0.

    Args:
        scheduler: a `Scheduler` or a `CodedScheduler`; a JAX function from a key to one; or a
            `CellScenario`, which gives other drops than its study, at random points of its sweep.
        policy: a function `(parameters, state)` from a `SlotState` to weights `[M]`, or in a
            coded cell to scores `[M, K]`.
        parameters: any pytree, such as a Flax or Equinox network. Its floats are trained.
        optimiser: an Optax optimiser. By default it is Adam on gradients clipped to a norm of 1,
            with a rate that falls from 0.03 to 0.
        loss: "reward" is minus `SlotInfo.reward`. "delay" is the bits waiting and "dropped" the
            bits dropped, both over the mean arrivals of a slot. "log_rate" is minus the mean
            logarithm of `SlotState.average_rate`, which proportional fairness minimises. Or give a
            function `(state, info)` of what `step` returns.
        rule: a function from the parameters to a `Rule`, which replaces the cell's.
        method: "backpropagate" takes the gradients of soft shares, at the scheduler's
            `temperature` or else 0.2. "perturb" compares runs with changed parameters. It needs no
            derivatives, but its noise grows with the number of parameters. Prefer it for the loss
            "dropped", where those gradients can mislead.
        steps: the number of updates.
        cells, slots: the cells of a step, and the slots that each runs in it. No gradient sees
            beyond those slots, so they should span several deadlines or bursts.
        episode_steps: the steps after which a cell is drawn anew, with empty queues.
        pairs, spread: for "perturb", the pairs of opposite changes that each cell tries in a step,
            and their standard deviation in every parameter.
        seed: from 0 to 2³² − 1.
        progress: whether to draw a bar when standard error is a terminal.

    Returns:
        A `Training`.
    """
    check_option("method", method, _METHODS)
    counts = {"steps": steps, "cells": cells, "slots": slots, "episode_steps": episode_steps}
    for name, count in (counts | {"pairs": pairs}).items():
        check_count(name, count)
    check_count("seed", seed, least=0, most=2**32 - 1)
    if not callable(policy):
        raise ValueError(f"policy must be a function (parameters, state), not {policy!r}")
    if not (rule is None or callable(rule)):
        raise ValueError(f"rule must be a function from the parameters to a Rule, not {rule!r}")
    trained, rebuild = take_apart(parameters)
    task = Task(
        draw_cell=cell_source(scheduler),
        policy=lambda trained, state: policy(rebuild(trained), state),
        rule=None if rule is None else lambda trained: rule(rebuild(trained)),
        loss=loss,
        method=method,
        cells=cells,
        slots=slots,
        episode_steps=episode_steps,
        pairs=pairs,
        deviation=check_number("spread", spread, above=0),
    )
    trained, losses = _descend(task, trained, optimiser, steps, seed, progress)
    parameters = rebuild(trained)
    return Training(
        parameters, losses, Partial(policy, parameters), None if rule is None else rule(parameters)
    )


def _descend(
    task: Task, parameters: Any, optimiser: Any, steps: int, seed: int, progress: bool
) -> tuple[Any, np.ndarray]:
    import optax  # it takes longer to import than the rest of the library

    if optimiser is None:
        rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps)
        optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise ValueError(f"optimiser must be Optax's, such as optax.adam(0.01), not {optimiser!r}")

    @jax.jit
    def update(parameters: Any, moments: Any, gradient: Any) -> tuple[Any, Any, Array]:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # for Optax
            changes, moments = optimiser.update(gradient, moments, parameters)
            size = jnp.abs(ravel_pytree(gradient)[0]).max()
            return optax.apply_updates(parameters, changes), moments, size

    key, moments = jax.random.key(np.uint32(seed)), optimiser.init(parameters)
    states, estimate = task.blank_states(parameters, key), OwnFunction(task.estimate)
    losses = np.empty(steps)

    def gradient_at(parameters: Any, step: int) -> Any:
        return estimate.run(operator.call, (), parameters, states, key, np.int32(step))

    with progress_bar(steps, "steps", show=progress) as advance:
        for step in range(steps):
            gradient, outcome = gradient_at(parameters, step)
            updated, moments, size = update(parameters, moments, gradient)
            losses[step] = np.mean(np.asarray(outcome.loss))
            _check_step(step, Status(np.asarray(outcome.status).max()), losses[step], float(size))
            if step == 0 and (names := zero_leaves(gradient)):
                # A last layer of zeros stops the gradients before it, but only at this one point.
                elsewhere = zero_leaves(gradient_at(nudged(parameters), 1)[0])
                _warn_of_zeros([x for x in names if x in elsewhere], gradient, task.method)
            parameters, states = updated, outcome.state
            advance(1, f"loss {losses[max(step - 9, 0) : step + 1].mean():.4g}")
    return parameters, losses


def _warn_of_zeros(names: list[str], gradient: Any, method: str) -> None:
    if not names:
        return
    which = (
        "every gradient was" if len(names) == len(jax.tree.leaves(gradient)) else "the gradient was"
    )
    remedy = "try a larger spread"
    if method == "backpropagate":
        remedy = (
            "a comparison or an argmax stops it. Return a rule's scores in Decision.scores, "
            'or try method="perturb"'
        )
    warnings.warn(
        f"{which} 0, so nothing will be learned, in {', '.join(names)}. "
        f"If that does change the loss, {remedy}",
        stacklevel=_CALLER_OF_TRAIN,
    )


def _check_step(step: int, status: Status, loss: float, gradient_size: float) -> None:
    if status == Status.BAD_WEIGHTS:
        raise ValueError(
            f"in step {step} of training, {status.message}: end the policy with jax.nn.softmax, "
            "and take no logarithm of a queue or a rate that can be 0"
        )
    if status != Status.SOLVED:
        raise ValueError(f"a slot failed in step {step} of training: {status.message}")
    for name, value in (("loss", loss), ("gradient", gradient_size)):
        if not np.isfinite(value):
            raise ValueError(
                f"the {name} is {value} in step {step} of training: look for a logarithm, a root "
                "or a quotient of something that can be 0, such as an empty queue"
            )
