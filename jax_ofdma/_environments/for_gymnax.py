"""The gymnax environment."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jax import Array

from .._scheduling.features import LARGEST_FEATURE
from .interface import Episode, Settings


@struct.dataclass
class EpisodeState(environment.EnvState):
    """The slots served so far, the scheduler's `SlotState`, and the cell if it was drawn."""

    slot: Any = None
    cell: Any = None


@struct.dataclass
class CellParams(environment.EnvParams):
    """The arguments of `gymnax_env`. New values of the same shapes compile nothing."""

    scheduler: Any = None
    range_db: Any = None


class SchedulerGymnaxEnv(environment.Environment):
    """One cell; see `gymnax_env`."""

    def __init__(self, settings: Settings) -> None:
        self._observation, self._action_shape = settings.shapes()
        self._interface = settings.interface
        self._params = CellParams(settings.slots, settings.scheduler, settings.range_db)

    @property
    def default_params(self) -> CellParams:
        """The parameters that the environment was made with."""
        return self._params

    @property
    def num_actions(self) -> int:
        """The length of an action: M for weights, and M·K for scores."""
        return math.prod(self._action_shape)

    def reset_env(self, key: Array, params: CellParams) -> tuple[Array, EpisodeState]:
        """Empty the queues, and start a new channel."""
        cell, slot = self._interface.start(params.scheduler, key)
        return self._interface.observe(slot), EpisodeState(jnp.zeros((), jnp.int32), slot, cell)

    def step_env(self, key: Array, state: EpisodeState, action: Any, params: CellParams) -> Any:
        """Serve one slot. An action with NaN cannot raise here, so it makes the reward NaN."""
        action, episode = jnp.asarray(action), Episode(state.cell, state.slot)
        (cell, slot), reward, report = self._interface.advance(
            params.scheduler, key, episode, action, params.range_db
        )
        reward = jnp.where(jnp.isnan(action).any(), jnp.nan, reward)
        state = EpisodeState(state.time + 1, slot, cell)
        return self.get_obs(state), state, reward, self.is_terminated(state, params), report

    def get_obs(self, state: EpisodeState, params: Any = None, key: Any = None) -> Array:
        """The observation of `state`."""
        return self._interface.observe(state.slot)

    def is_terminated(self, state: EpisodeState, params: CellParams) -> Array:
        """Return False, because episodes end only by truncation."""
        return jnp.zeros((), bool)

    def action_space(self, params: Any = None) -> spaces.Box:
        """An action lies from −1 to 1."""
        return spaces.Box(-1.0, 1.0, self._action_shape)

    def observation_space(self, params: Any = None) -> Any:
        """One box, or a dictionary of two."""
        boxes = jax.tree.map(lambda x: spaces.Box(0.0, LARGEST_FEATURE, x.shape), self._observation)
        return spaces.Dict(boxes) if isinstance(boxes, dict) else boxes
