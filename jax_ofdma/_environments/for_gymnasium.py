"""Gymnasium's single and vector environments."""

import functools
import os
from typing import Any, ClassVar

import gymnasium
import jax
import numpy as np
from gymnasium import spaces, vector
from jax import Array

from .._scheduling.slots import SlotState
from .._support.checks import check_count
from .interface import LARGEST_OBSERVATION, advance, check_arguments, observe


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _start(scheduler: Any, seed: Array) -> tuple[Array, SlotState, Array]:
    key, start_key = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
    state = scheduler.init(start_key)
    return key, state, observe(state)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _step(scheduler: Any, range_db: Array, key: Array, state: SlotState, action: Array) -> Any:
    key, slot_key = jax.random.split(key)
    state, reward, report = advance(scheduler, slot_key, state, action, range_db)
    return key, state, (observe(state), reward, report)


class _CellCopies:
    """Copies of one cell, which start together and are stepped in one compiled call."""

    _process: ClassVar[int | None] = None  # the one in which an environment started JAX
    _sizes: ClassVar[tuple[int, int]]  # of the last environment made there

    def __init__(self, scheduler: Any, slots: int, range_db: float) -> None:
        # Gymnasium hands a worker's error to its parent only from `reset` on, so ours waits too.
        if _CellCopies._process in (None, os.getpid()):
            _CellCopies._process = os.getpid()
            _CellCopies._sizes = check_arguments(scheduler, slots, range_db)
        users, size = self._sizes
        self.observation_space = spaces.Box(0, LARGEST_OBSERVATION, (size,), np.float32)
        self.action_space = spaces.Box(-1, 1, (users,), np.float32)
        self._scheduler, self._slots, self._range_db = scheduler, slots, float(range_db)
        self._state: Any = None
        self._slot = 0

    @property
    def is_over(self) -> bool:
        return self._slot >= self._slots

    def _refuse_after_fork(self) -> None:
        if self._process not in (None, os.getpid()):  # None where it was unpickled
            raise RuntimeError(
                "JAX hangs in a forked process. Use jax_ofdma.gymnasium_vector_env, or give "
                "AsyncVectorEnv context='spawn'"
            )

    def start(self, generator: np.random.Generator, copies: int) -> np.ndarray:
        self._refuse_after_fork()
        seeds = generator.integers(2**32, size=(copies, 2), dtype=np.uint32)
        self._keys, self._state, observations = _start(self._scheduler, seeds)
        self._slot = 0
        return np.array(observations)

    def step(self, actions: Any, shape: Any) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        self._refuse_after_fork()
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        actions = np.array(actions, np.float32)
        if actions.shape != shape:
            raise ValueError(f"an action must have shape {shape}, not {actions.shape}")
        if np.isnan(actions).any():
            raise ValueError("an action holds NaN: has the policy diverged?")
        self._keys, self._state, outcome = _step(
            self._scheduler, self._range_db, self._keys, self._state, actions.reshape(-1, shape[-1])
        )
        self._slot += 1
        return jax.tree.map(np.array, outcome)


class SchedulerEnv(gymnasium.Env):
    """One cell; see `gymnasium_env`."""

    def __init__(self, scheduler: Any, slots: int, range_db: float) -> None:
        self._cells = cells = _CellCopies(scheduler, slots, range_db)
        self.observation_space, self.action_space = cells.observation_space, cells.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Empty the queues, and start a new channel."""
        super().reset(seed=seed)
        return self._cells.start(self.np_random, 1)[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Serve one slot."""
        observations, rewards, report = self._cells.step(action, self.action_space.shape)
        info = {name: values[0] for name, values in report.items()}
        return observations[0], float(rewards[0]), False, self._cells.is_over, info


class SchedulerVectorEnv(vector.VectorEnv):
    """Independent copies of one cell; see `gymnasium_vector_env`."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": vector.AutoresetMode.NEXT_STEP}

    def __init__(self, scheduler: Any, num_envs: int, slots: int, range_db: float) -> None:
        check_count("num_envs", num_envs)
        self._cells, self.num_envs = _CellCopies(scheduler, slots, range_db), num_envs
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
