"""The gymnax environment."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jax import Array

from .interface import LARGEST_OBSERVATION, advance, check_arguments, observe


@struct.dataclass
class EpisodeState(environment.EnvState):
    """The slots served so far, and the scheduler's `SlotState`."""

    slot: Any = None


@struct.dataclass
class CellParams(environment.EnvParams):
    """The arguments of `gymnax_env`. New values of the same shapes compile nothing."""

    scheduler: Any = None
    range_db: Any = None


class SchedulerGymnaxEnv(environment.Environment):
    """One cell; see `gymnax_env`."""

    def __init__(self, scheduler: Any, slots: int, range_db: float) -> None:
        self._users, self._size = check_arguments(scheduler, slots, range_db)
        self._params = CellParams(slots, scheduler, range_db)

    @property
    def default_params(self) -> CellParams:
        """The parameters that the environment was made with."""
        return self._params

    @property
    def num_actions(self) -> int:
        """The number of users, M."""
        return self._users

    def reset_env(self, key: Array, params: CellParams) -> tuple[Array, EpisodeState]:
        """Empty the queues, and start a new channel."""
        slot = params.scheduler.init(key)
        return observe(slot), EpisodeState(jnp.zeros((), jnp.int32), slot)

    def step_env(self, key: Array, state: EpisodeState, action: Any, params: CellParams) -> Any:
        """Serve one slot. An action with NaN cannot raise here, so it makes the reward NaN."""
        action = jnp.asarray(action)
        slot, reward, report = advance(params.scheduler, key, state.slot, action, params.range_db)
        reward = jnp.where(jnp.isnan(action).any(), jnp.nan, reward)
        state = EpisodeState(state.time + 1, slot)
        return observe(slot), state, reward, self.is_terminated(state, params), report

    def get_obs(self, state: EpisodeState, params: Any = None, key: Any = None) -> Array:
        """The observation of `state`."""
        return observe(state.slot)

    def is_terminated(self, state: EpisodeState, params: CellParams) -> Array:
        """Return False, because episodes end only by truncation."""
        return jnp.zeros((), bool)

    def action_space(self, params: Any = None) -> spaces.Box:
        """An action has the shape `[M]`, and lies from −1 to 1."""
        return spaces.Box(-1.0, 1.0, (self._users,))

    def observation_space(self, params: Any = None) -> spaces.Box:
        """An observation has the shape `[M·(2K + 3)]`."""
        return spaces.Box(0.0, LARGEST_OBSERVATION, (self._size,))
