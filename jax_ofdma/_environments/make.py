"""Build an environment, importing its library only then."""

from typing import Any

from .._support.host import optional_import
from .interface import Reward, Settings


def _check_no_rendering(render_mode: Any) -> None:
    if render_mode is not None:
        raise ValueError(f"nothing is rendered, so render_mode must be None, not {render_mode!r}")


def gymnasium_env(
    scheduler: Any,
    *,
    slots: int = 1000,
    range_db: float = 40.0,
    render_mode: None = None,
    action: str = "weights",
    reward: Reward | None = None,
    observation: str = "flat",
) -> Any:
    """Make a Gymnasium environment whose step is one slot.

    JAX cannot run in a forked process, so `AsyncVectorEnv` needs `context="spawn"`.

    Args:
        scheduler: a `Scheduler`, a `CodedScheduler`, or any pytree with the same `init` and `step`.
            With a `CellScenario`, or a JAX function from a key to a scheduler, each episode is a
            new drop, as in `train`.
        slots: the length after which an episode is truncated.
        range_db: the ratio of the weights that the actions 1 and −1 give.
        render_mode: None, which `gymnasium.make` may pass on.
        action: "weights" are `[M]`, on a decibel scale, and clipped to ±1. "scores" are `[M, K]`,
            and choose the owners of a coded cell's PRBs as in `SlotView.owners`.
        reward: a JAX function `(state, info)` of what `step` returns; by default `info.reward`.
        observation: "flat" is `[M·(2K + 3)]`. For each user in turn, it holds log₂(1 + x) of its K
            CNRs, its K errors, its queue, its average rate and the slots that it has waited.
            "arrays" is the dictionary of `state_features`.

    Returns:
        A `gymnasium.Env`.
    """
    _check_no_rendering(render_mode)
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerEnv

    return SchedulerEnv(Settings.of(scheduler, slots, range_db, action, reward, observation))


def gymnasium_vector_env(
    scheduler: Any,
    num_envs: int,
    *,
    slots: int = 1000,
    range_db: float = 40.0,
    render_mode: None = None,
    action: str = "weights",
    reward: Reward | None = None,
    observation: str = "flat",
) -> Any:
    """Make independent copies of `gymnasium_env`, which one compiled call steps together.

    Args:
        scheduler, slots, range_db, render_mode, action, reward, observation: as in `gymnasium_env`.
        num_envs: the number of copies.

    Returns:
        A `gymnasium.vector.VectorEnv`.
    """
    _check_no_rendering(render_mode)
    optional_import("gymnasium", "a Gymnasium environment")
    from .for_gymnasium import SchedulerVectorEnv

    settings = Settings.of(scheduler, slots, range_db, action, reward, observation)
    return SchedulerVectorEnv(settings, num_envs)


def gymnax_env(
    scheduler: Any,
    *,
    slots: int = 1000,
    range_db: float = 40.0,
    action: str = "weights",
    reward: Reward | None = None,
    observation: str = "flat",
) -> tuple[Any, Any]:
    """Make a gymnax environment that behaves like `gymnasium_env`.

    Args:
        scheduler, slots, range_db, action, reward, observation: as in `gymnasium_env`.

    Returns:
        The environment and its parameters, which hold the scheduler unless that is drawn.
    """
    optional_import("gymnax", "a gymnax environment")
    from .for_gymnax import SchedulerGymnaxEnv

    settings = Settings.of(scheduler, slots, range_db, action, reward, observation)
    environment = SchedulerGymnaxEnv(settings)
    return environment, environment.default_params
