"""Gymnasium's single and vector environments."""

import functools
import os
from typing import Any, ClassVar

import gymnasium
import jax
import numpy as np
from gymnasium import spaces, vector
from jax import Array

from .._scheduling.features import LARGEST_FEATURE
from .._support.checks import check_count
from .interface import Episode, Interface, Settings


@functools.partial(jax.jit, static_argnums=0)
def _start(interface: Interface, scheduler: Any, seeds: Array) -> tuple[Array, Episode, Any]:
    def start(seed: Array) -> tuple[Array, Episode, Any]:
        key, start_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
        episode = interface.start(scheduler, start_key)
        return key, episode, interface.observe(episode.slot)

    return jax.vmap(start)(seeds)


@functools.partial(jax.jit, static_argnums=0)
def _step(interface: Interface, scheduler: Any, range_db: Array, *copies: Any) -> Any:
    def step(key: Array, episode: Episode, action: Array) -> Any:
        key, slot_key = jax.random.split(key)
        episode, reward, report = interface.advance(scheduler, slot_key, episode, action, range_db)
        return key, episode.slot, (interface.observe(episode.slot), reward, report)

    return jax.vmap(step)(*copies)


def _space(like: Any) -> spaces.Space:
    if isinstance(like, dict):
        return spaces.Dict({name: _space(x) for name, x in like.items()})
    return spaces.Box(0, LARGEST_FEATURE, like.shape, np.float32)


class _CellCopies:
    """Copies of an environment, which start together and are stepped in one compiled call."""

    _process: ClassVar[int | None] = None  # the one in which an environment started JAX
    _shapes: ClassVar[tuple[Any, tuple[int, ...]]]  # of the last environment made there

    def __init__(self, settings: Settings) -> None:
        # Gymnasium hands a worker's error to its parent only from `reset` on, so ours waits too.
        if _CellCopies._process in (None, os.getpid()):
            _CellCopies._process = os.getpid()
            _CellCopies._shapes = settings.shapes()
        observation, self._action_shape = self._shapes
        self.observation_space = _space(observation)
        self.action_space = spaces.Box(-1, 1, self._action_shape, np.float32)
        self._settings, self._slot = settings, 0
        self._episodes: Any = None

    @property
    def is_over(self) -> bool:
        return self._slot >= self._settings.slots

    def _refuse_after_fork(self) -> None:
        if self._process not in (None, os.getpid()):  # None where it was unpickled
            raise RuntimeError(
                "JAX hangs in a forked process. Use jax_ofdma.gymnasium_vector_env, or give "
                "AsyncVectorEnv context='spawn'"
            )

    def start(self, generator: np.random.Generator, copies: int) -> Any:
        self._refuse_after_fork()
        seeds = generator.integers(2**32, size=(copies, 2), dtype=np.uint32)
        scheduler, interface, *_ = self._settings
        self._keys, self._episodes, observations = _start(interface, scheduler, seeds)
        self._slot = 0
        return jax.tree.map(np.array, observations)

    def step(self, actions: Any, shape: Any) -> tuple[Any, np.ndarray, dict[str, Any]]:
        self._refuse_after_fork()
        if self._episodes is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        actions = np.array(actions, np.float32)
        if actions.shape != shape:
            raise ValueError(f"an action must have shape {shape}, not {actions.shape}")
        if np.isnan(actions).any():
            raise ValueError("an action holds NaN: has the policy diverged?")
        scheduler, interface, _, range_db = self._settings
        copies = self._keys, self._episodes, actions.reshape(-1, *self._action_shape)
        self._keys, slots, outcome = _step(interface, scheduler, range_db, *copies)
        self._episodes = self._episodes._replace(slot=slots)
        self._slot += 1
        return jax.tree.map(np.array, outcome)


def _first(copies: Any) -> Any:
    return jax.tree.map(lambda x: x[0], copies)


class SchedulerEnv(gymnasium.Env):
    """One cell; see `gymnasium_env`."""

    def __init__(self, settings: Settings) -> None:
        self._cells = cells = _CellCopies(settings)
        self.observation_space, self.action_space = cells.observation_space, cells.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Empty the queues, and start a new channel."""
        super().reset(seed=seed)
        return _first(self._cells.start(self.np_random, 1)), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Serve one slot."""
        observations, rewards, report = self._cells.step(action, self.action_space.shape)
        return _first(observations), float(rewards[0]), False, self._cells.is_over, _first(report)


class SchedulerVectorEnv(vector.VectorEnv):
    """Independent copies of one cell; see `gymnasium_vector_env`."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": vector.AutoresetMode.NEXT_STEP}

    def __init__(self, settings: Settings, num_envs: int) -> None:
        check_count("num_envs", num_envs)
        self._cells, self.num_envs = _CellCopies(settings), num_envs
        self.single_observation_space = self._cells.observation_space
        self.single_action_space = self._cells.action_space
        self.observation_space = vector.utils.batch_space(self.single_observation_space, num_envs)
        self.action_space = vector.utils.batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Start every copy anew."""
        if options and "reset_mask" in options:
            raise ValueError("the copies of a cell are reset together: reset_mask cannot be used")
        super().reset(seed=seed)
        return self._cells.start(self.np_random, self.num_envs), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Serve one slot in every copy, or reset them all if the last step ended the episode."""
        never = np.zeros(self.num_envs, bool)
        if self._cells.is_over:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        observations, rewards, info = self._cells.step(actions, self.action_space.shape)
        info |= {f"_{name}": ~never for name in info}  # Gymnasium's marks of which copies report
        return observations, rewards.astype(float), never, never | self._cells.is_over, info
