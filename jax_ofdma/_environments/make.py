"""Build an environment, importing its library only then."""

from typing import Any

from .._support.host import optional_import


def _check_no_rendering(render_mode: Any) -> None:
    if render_mode is not None:
        raise ValueError(f"nothing is rendered, so render_mode must be None, not {render_mode!r}")


def gymnasium_env(
    scheduler: Any, *, slots: int = 1000, range_db: float = 40.0, render_mode: None = None
) -> Any:
    """Make a Gymnasium environment whose step is one slot, with the scheduler's reward.

    An observation has the shape `[M·(2K + 3)]`. For each user in turn, it holds log₂(1 + x) of its
    K CNRs, its K errors, its queue, its average rate and the slots that it has waited. An action
    has the shape `[M]`. It gives the weights on a decibel scale, and is clipped to ±1.

    JAX cannot run in a forked process, so `AsyncVectorEnv` needs `context="spawn"`.

    Args:
        scheduler: a `Scheduler`, a `CodedScheduler`, or any pytree with the same `init` and `step`.
        slots: the length after which an episode is truncated.
        range_db: the ratio of the weights that the actions 1 and −1 give.
        render_mode: None, which `gymnasium.make` may pass on.

    Returns:
        A `gymnasium.Env`.
    """
    _check_no_rendering(render_mode)
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerEnv

    return SchedulerEnv(scheduler, slots, range_db)


def gymnasium_vector_env(
    scheduler: Any,
    num_envs: int,
    *,
    slots: int = 1000,
    range_db: float = 40.0,
    render_mode: None = None,
) -> Any:
    """Make independent copies of `gymnasium_env`, which one compiled call steps together.

    Args:
        scheduler, slots, range_db, render_mode: as in `gymnasium_env`.
        num_envs: the number of copies.

    Returns:
        A `gymnasium.vector.VectorEnv`.
    """
    _check_no_rendering(render_mode)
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
