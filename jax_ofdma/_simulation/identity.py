"""What makes two runs the same, so that a checkpoint is resumed only by its own."""

import functools
from collections.abc import Mapping
from typing import Any

import jax

from . import checkpoint as checkpoints
from .chunk import Sampler, run_chunk
from .own import OwnFunction
from .scenario import Scenario
from .schemes import Scheme, Setting
from .statistics import Moments, tally_draws

_TRIAL_DRAWS = 256
_TRIAL_FIGURES = ("rate", "weighted_rate", "goodput", "power_used")
DEFAULT_RANDOM_SETTINGS = {"jax_threefry_partitionable": True, "jax_random_seed_offset": 0}


def function_name(function: Any) -> str:
    """What a user's function or object is called, with the plain options of a partial one."""
    if isinstance(function, functools.partial):
        options = {
            key: x for key, x in function.keywords.items() if isinstance(x, str | int | float)
        }
        return f"{function_name(function.func)}{options}"
    return getattr(function, "__qualname__", type(function).__qualname__)


def _trial(
    schemes: Mapping[str, Scheme], sampler: Sampler | OwnFunction, setting: Setting, size: int
) -> list[float]:
    """Means over the first draws. They change if anything changes that a user's function reads."""
    run = functools.partial(run_chunk, schemes, sampler, setting, size)
    tally = tally_draws(run, 0, _TRIAL_DRAWS, size)
    keys = [f"{index}/{name}" for index in range(len(schemes)) for name in _TRIAL_FIGURES]
    return [float(Moments(*tally[key]).mean) for key in keys]


def describe_run(
    scenario: Scenario,
    first: Setting,
    schemes: Mapping[str, Scheme],
    sampler: Sampler | OwnFunction,
    size: int,
) -> dict[str, Any]:
    """Plain data that tells apart runs with different results. `first` is the first point's."""
    own = {name: x.allocate for name, x in schemes.items() if isinstance(x.allocate, OwnFunction)}
    samplers = [sampler] if isinstance(sampler, OwnFunction) else []
    tried = schemes if samplers else {name: schemes[name] for name in own}
    return scenario.to_dict() | {
        "own allocators": [[name, function_name(each.function)] for name, each in own.items()],
        "own sampler": function_name(samplers[0].function) if samplers else None,
        "own parameters": [each.digest() for each in (*own.values(), *samplers)],
        checkpoints.TRIAL: _trial(tried, sampler, first, size) if tried else [],
        **numerical_settings(),
    }


def numerical_settings() -> dict[str, Any]:
    """JAX's settings on which the results of any study depend."""
    return {
        "float type": jax.dtypes.canonicalize_dtype(float).name,
        "JAX random-number settings": {
            name: jax.config.values.get(name, default)
            for name, default in DEFAULT_RANDOM_SETTINGS.items()
        },
    }
