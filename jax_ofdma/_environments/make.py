"""Build an environment, importing its library only then."""

from typing import Any

from .._support.host import optional_import


def gymnasium_env(scheduler: Any, *, slots: int = 1000, range_db: float = 40.0) -> Any:
    """Make a Gymnasium environment whose step is one slot, with the scheduler's reward.

    An observation has the shape `[M·(2K + 3)]`. For each user in turn, it holds log₂(1 + x) of its
    K CNRs, its K errors, its queue, its average rate and the slots that it has waited. An action
    has the shape `[M]`. It gives the weights on a decibel scale, and is clipped to ±1.

    Args:
        scheduler: a `Scheduler`, a `CodedScheduler`, or any pytree with the same `init` and `step`.
        slots: the length after which an episode is truncated.
        range_db: the ratio of the weights that the actions 1 and −1 give.

    Returns:
        A `gymnasium.Env`.
    """
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerEnv

    return SchedulerEnv(scheduler, slots, range_db)


def gymnasium_vector_env(
    scheduler: Any, num_envs: int, *, slots: int = 1000, range_db: float = 40.0
) -> Any:
    """Make independent copies of `gymnasium_env`, which one compiled call steps together.

    Args:
        scheduler, slots, range_db: as in `gymnasium_env`.
        num_envs: the number of copies.

    Returns:
        A `gymnasium.vector.VectorEnv`.
    """
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerVectorEnv

    return SchedulerVectorEnv(scheduler, num_envs, slots, range_db)


def gymnax_env(scheduler: Any, *, slots: int = 1000, range_db: float = 40.0) -> tuple[Any, Any]:
    """Make a gymnax environment that behaves like `gymnasium_env`.

    Args:
        scheduler, slots, range_db: as in `gymnasium_env`.

    Returns:
        The environment and its parameters, which hold the scheduler.
    """
    optional_import("gymnax", "a gymnax environment")
    from .for_gymnax import SchedulerGymnaxEnv

    environment = SchedulerGymnaxEnv(scheduler, slots, range_db)
    return environment, environment.default_params
