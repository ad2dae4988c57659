"""The limit on working memory: what a program needs on a device beside its inputs and results."""

import contextlib
import functools
import numbers
import os
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

VARIABLE = "JAX_OFDMA_WORKING_MEMORY"
_DEFAULT = "2GiB"
_UNITS = {"b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
_ADVICE = (
    "The device ran out of memory. Pass a smaller batch, or lower the limit on working memory "
    f"with {VARIABLE}=512MiB or jax_ofdma.working_memory('512MiB')."
)

_chosen = jax.make_user_context(None)  # part of the key of every `jit` cache


def _as_bytes(name: str, size: object) -> int:
    count = 0
    if isinstance(size, numbers.Integral) and not isinstance(size, bool):
        count = int(size)
    elif isinstance(size, str):
        match = re.fullmatch(r"(\d{1,20}(?:\.\d*)?) *([a-z]+)", size.strip().lower())
        count = int(float(match[1]) * _UNITS.get(match[2], 0)) if match else 0
    if count < 1:
        raise ValueError(
            f"{name} must be a positive size with its unit, such as 2GiB or 512MiB, not {size!r}"
        )
    return count


@functools.cache
def _from_environment() -> int:
    return _as_bytes(VARIABLE, os.environ.get(VARIABLE) or _DEFAULT)


def memory_limit() -> int:
    """The bytes of working memory that one call may use on each device."""
    return _chosen.value or _from_environment()


def working_memory(size: str | int) -> contextlib.AbstractContextManager[None]:
    """Limit, within a `with` block and its thread, the working memory of each call on a device.

    A batch that would need more is solved in parts, with the same results up to rounding. Inputs
    and results do not count, and one problem is never split. Outside any block, the limit is that
    of the environment variable JAX_OFDMA_WORKING_MEMORY, or else 2 GiB. A new limit compiles anew.

    The limit does not cover these:

    - Arrays between the calls inside your own `jit`, such as an allocation that you only score,
      or the state of `init` and `step` under `vmap`. `fading_inversion` makes one such copy of
      the CNRs.
    - What reverse mode keeps for the backward pass. For an allocator that is its result and a
      few numbers per problem. For a scheduler's `run` it grows with the slots and the cells.
      Where `vmap` and `grad` are nested it is every intermediate array, so pass a batch and
      differentiate its sum.
    - A batch that the compiler spreads over several devices: under `vmap`, in forecasts, or in
      `score` and the formulas on automatic axes. Inside `jax.shard_map` the limit holds on each
      device.
    - Draws with a key that is not JAX's default Threefry key, and functions of your own with side
      effects, such as a policy that prints.

    Args:
        size: a whole number of bytes, or a number with a unit from B, kB or KiB up to TB or TiB,
            such as "512MiB".
    """
    return _chosen(_as_bytes("working_memory", size))


def explains_memory(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Add a note that names the limit to an error from running out of device memory."""

    @functools.wraps(function)
    def explained(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        except (RuntimeError, ValueError) as error:  # JAX raises either, by its path of dispatch
            is_exhausted = re.search("RESOURCE_EXHAUSTED|Out of memory", str(error))
            if is_exhausted and _ADVICE not in getattr(error, "__notes__", ()):
                error.add_note(_ADVICE)
            raise

    return explained
