"""Build an environment, importing its library only then."""

from typing import Any

from .._support.host import optional_import


def gymnasium_env(scheduler: Any, *, slots: int = 1000, range_db: float = 40.0) -> Any:
    """A `gymnasium.Env` whose step is one slot, and whose reward is the scheduler's.

    An observation is `[M·(2K + 3)]`: for each user in turn, log₂(1 + x) of its K CNRs, its K
    errors, its queue, its average rate and its wait. An action is `[M]`, and is clipped to ±1.

    Args:
        scheduler: a `Scheduler`, or any pytree with the same `init` and `step`.
        slots: the length after which an episode is truncated.
        range_db: the ratio of the weights that the actions 1 and −1 give.
    """
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerEnv

    return SchedulerEnv(scheduler, slots, range_db)


def gymnasium_vector_env(
    scheduler: Any, num_envs: int, *, slots: int = 1000, range_db: float = 40.0
) -> Any:
    """A `gymnasium.vector.VectorEnv` of `num_envs` independent copies of `gymnasium_env`."""
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerVectorEnv

    return SchedulerVectorEnv(scheduler, num_envs, slots, range_db)


def gymnax_env(scheduler: Any, *, slots: int = 1000, range_db: float = 40.0) -> tuple[Any, Any]:
    """A gymnax environment like `gymnasium_env`, and its parameters, which hold the scheduler."""
    optional_import("gymnax", "a gymnax environment")
    from .for_gymnax import SchedulerGymnaxEnv

    environment = SchedulerGymnaxEnv(scheduler, slots, range_db)
    return environment, environment.default_params
