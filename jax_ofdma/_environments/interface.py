"""Episodes, observations, actions and step reports, which all the environments share.

A scheduler is any pytree with `init(key)` and `step(key, state, weights)` like `Scheduler`'s.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._channel.csi import zero_where_masked
from .._scheduling.features import compressed, state_features
from .._scheduling.slots import Hidden, SlotInfo, SlotState
from .._simulation.cell.scenario import CellScenario
from .._simulation.cell.source import cell_source
from .._support.checks import check_count, check_number, check_option

Reward = Callable[[SlotState, SlotInfo], Array]


class Episode(NamedTuple):
    """One copy of an environment."""

    cell: Any  # that of this episode, or None if all episodes have the same
    slot: SlotState


@dataclasses.dataclass(frozen=True)
class Interface:
    """What an environment is compiled for."""

    draw_cell: Callable[[Array], Any] | None
    action: str
    reward: Reward | None
    observation: str

    def start(self, scheduler: Any, key: Array) -> Episode:
        """Empty the queues, and start a new channel. `scheduler` is None if cells are drawn."""
        if self.draw_cell is None:
            return Episode(None, scheduler.init(key))
        cell_key, start_key = jax.random.split(key)
        cell = jax.tree.map(jnp.asarray, self.draw_cell(cell_key))
        return Episode(cell, cell.init(start_key))

    def observe(self, state: SlotState) -> Any:
        """`state_features`, or the flat array that `gymnasium_env` describes."""
        if self.observation == "arrays":
            return state_features(state)
        channel = [zero_where_masked(state.csi, x) for x in (state.csi.cnr, state.csi.error)]
        columns = (*channel, state.queue, state.average_rate, state.waited)
        return compressed(jnp.column_stack([x.astype(jnp.float32) for x in columns]).ravel())

    def action_shape(self, state: SlotState) -> tuple[int, ...]:
        """`[M]` for weights, and `[M, K]` for scores."""
        return state.csi.cnr.shape if self.action == "scores" else state.queue.shape

    def advance(
        self, scheduler: Any, key: Array, episode: Episode, action: Array, range_db: Any
    ) -> tuple[Episode, Array, dict[str, Array]]:
        """The episode a slot later, the reward and a report.

        Weights are exponential in the action, so that every action serves somebody. A score is on
        the scale of a weight's logarithm, and is not clipped, since that would make ties.
        """
        cell, state = scheduler if episode.cell is None else episode.cell, episode.slot
        if action.shape != (shape := self.action_shape(state)):
            raise ValueError(f"an action must have shape {shape}, not {action.shape}")
        action, unit_db = (jnp.asarray(x, state.queue.dtype) for x in (action, range_db / 2))
        if self.action == "scores":
            state, info = cell.step(key, state, action * unit_db * (math.log(10) / 10))
        else:
            state, info = cell.step(
                key, state, 10 ** ((jnp.clip(action, -1, 1) - 1) * unit_db / 10)
            )
        reward = info.reward if self.reward is None else jnp.asarray(self.reward(state, info))
        if reward.shape:
            raise ValueError(f"a reward must be one number, not of shape {reward.shape}")
        report = {"served": info.served, "arrived": info.arrived, "status": info.allocation.status}
        if isinstance(state.hidden, Hidden):  # a scheduler of the user's own may keep no such count
            report["dropped"] = state.dropped
        return Episode(episode.cell, state), reward, report


class Settings(NamedTuple):
    """The arguments of an environment."""

    scheduler: Any  # None if cells are drawn
    interface: Interface
    slots: int
    range_db: float

    @classmethod
    def of(cls, source: Any, slots: int, range_db: float, *options: Any) -> "Settings":
        """Check what needs no JAX. The `options` are those of an `Interface`."""
        action, reward, observation = options
        check_count("slots", slots)
        check_number("range_db", range_db, above=0, most=200)
        check_option("action", action, ("weights", "scores"))
        check_option("observation", observation, ("flat", "arrays"))
        if not (reward is None or callable(reward)):
            raise ValueError(f"reward must be a function (state, info), not {reward!r}")
        if all(callable(getattr(source, name, None)) for name in ("init", "step")):
            return cls(source, Interface(None, *options), slots, float(range_db))
        if not (isinstance(source, CellScenario) or callable(source)):
            raise ValueError(
                "scheduler must have `init` and `step`, or be a CellScenario or a function from a "
                f"key to a cell, but is {source!r}"
            )
        return cls(None, Interface(cell_source(source), *options), slots, float(range_db))

    def shapes(self) -> tuple[Any, tuple[int, ...]]:
        """The shapes of an observation and of an action. This also checks the cell."""
        interface, key = self.interface, jax.random.key(0)
        if interface.draw_cell is None:  # not traced, so that its own checks see values
            episode = interface.start(self.scheduler, key)
        else:
            episode = jax.eval_shape(lambda: interface.start(None, key))
        action = jax.ShapeDtypeStruct(interface.action_shape(episode.slot), jnp.float32)
        if interface.action == "scores" or interface.reward is not None:
            jax.eval_shape(interface.advance, self.scheduler, key, episode, action, self.range_db)
        return jax.eval_shape(interface.observe, episode.slot), action.shape
