"""`lax.platform_dependent` for long programs: only the one that is compiled is traced."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .loops import per_device

State = TypeVar("State")
_Flat = Callable[..., Sequence[Any]]

_update = Primitive("update_by_platform")
_update.multiple_results = True


def update_by_platform(
    state: State,
    operands: tuple[Any, ...],
    *,
    cpu: Callable[..., State],
    default: Callable[..., State],
) -> State:
    """`cpu(state, *operands)` or `default(state, *operands)`, by the platform compiled for.

    Both must keep the types of `state`, and not close over arrays. There is no derivative, and
    tiling does not see their working memory, so they must bound it themselves.
    """
    leaves, structure = jax.tree.flatten(per_device((state, *operands)))
    old, kept = jax.tree.flatten(state)

    def flat(function: Callable[..., State]) -> _Flat:
        return lambda *x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x)))

    new = _update.bind(*leaves, cpu=flat(cpu), default=flat(default), results=len(old))
    return jax.tree.unflatten(kept, new)


def _add_axis(
    axis: Any,
    leaves: Sequence[Any],
    places: Sequence[int | None],
    *,
    results: int,
    **programs: _Flat,
) -> tuple[Sequence[Any], list[int]]:
    leaves = jax.vmap(lambda *x: x, tuple(places), axis_size=axis.size)(*leaves)
    mapped = {platform: jax.vmap(program) for platform, program in programs.items()}
    return _update.bind(*leaves, results=results, **mapped), [0] * results


def _lower(platform: str, context: Any, *leaves: Any, **parameters: Any) -> Any:
    return mlir.lower_fun(parameters[platform])(context, *leaves)


@_update.def_impl
def _run(*leaves: Any, cpu: _Flat, default: _Flat, results: int) -> Sequence[Any]:
    return lax.platform_dependent(*leaves, cpu=cpu, default=default)


_update.def_abstract_eval(lambda *kinds, results, **_: kinds[:results])
batching.fancy_primitive_batchers[_update] = _add_axis
mlir.register_lowering(_update, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_update, functools.partial(_lower, "default"))
