"""A JAX primitive that stands for a batch of problems until the platform is known.

`lax.platform_dependent` would vectorise a solver for each platform's tile, which doubles the time
that tracing takes. This is vectorised when it is lowered, and only for the platform compiled for.
Until then `vmap` just adds an axis to its batch, and its derivatives are batches too, so both are
tiled as well.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir, partial_eval

from .loop import Batch, call, map_axes, map_tiles, one_problem, result_kinds

_map = Primitive("map_in_tiles")
_map.multiple_results = True


def _chosen(values: Sequence[Any], flags: Sequence[bool]) -> tuple[Any, ...]:
    return tuple(itertools.compress(values, flags))


def _merged(values: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """`values`, with `others` in the places that `flags` mark."""
    remaining = iter(others)
    return [next(remaining) if flag else x for x, flag in zip(values, flags, strict=True)]


def _prune(jaxpr: Jaxpr, batch: Batch, wanted: list[bool]) -> tuple[Jaxpr, Batch, list[bool]]:
    """Keep only what the `wanted` results need; also say which operands that is."""
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, wanted)
    operands, results = _chosen(batch.operands, used), _chosen(batch.results, wanted)
    return jaxpr, batch._replace(operands=operands, results=results), used


def _bind(jaxpr: Jaxpr, batch: Batch, operands: Sequence[Any]) -> list[Array]:
    is_split = any(any(jax.typeof(x).sharding.spec) for x in operands)
    is_symbolic = any(map(jax.export.is_symbolic_dim, batch.shape))
    if jaxpr.effects or is_split or is_symbolic:  # overlapping tiles would repeat an effect
        return map_axes(jaxpr, batch, operands)
    return _map.bind(*operands, jaxpr=jaxpr, batch=batch)


def _constants_first(closed: Any) -> Jaxpr:
    """The same jaxpr, with its constants as its first operands."""
    if not closed.consts:
        return closed.jaxpr
    evaluate = jax.make_jaxpr(lambda given, own: jax.core.eval_jaxpr(closed.jaxpr, given, *own))
    return evaluate(list(map(jax.typeof, closed.consts)), list(closed.in_avals)).jaxpr


def apply(function: Callable[..., Any], batch: Batch, operands: Sequence[Any]) -> Any:
    """`function` of each problem. If `batch.results` holds one entry, all results share it."""
    kinds = (one_problem(x, sum(axes)) for x, axes in zip(operands, batch.operands, strict=True))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*kinds)
    count, shared = len(closed.out_avals), (False,) * len(batch.shape)
    batch = batch._replace(
        operands=(shared,) * len(closed.consts) + batch.operands,
        results=batch.results * count if len(batch.results) == 1 else batch.results,
    )
    jaxpr, batch, used = _prune(_constants_first(closed), batch, [True] * count)
    results = _bind(jaxpr, batch, _chosen([*closed.consts, *operands], used))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@_map.def_abstract_eval
def _result_types(*operands: Any, jaxpr: Jaxpr, batch: Batch) -> list[Any]:
    def stack(kind: Any, size: int) -> Any:
        return unmapped_aval(size, 0, kind)

    return [
        functools.reduce(stack, reversed(batch.sizes(axes)), kind)
        for kind, axes in zip(result_kinds(jaxpr), batch.results, strict=True)
    ]


@_map.def_impl
def _run(*operands: Any, jaxpr: Jaxpr, batch: Batch) -> list[Array]:
    if any(isinstance(x, Array) and len(x.devices()) > 1 for x in operands):
        return map_axes(jaxpr, batch, operands)
    return lax.platform_dependent(
        cpu=lambda: map_tiles(jaxpr, batch, operands, on_cpu=True),
        default=lambda: map_tiles(jaxpr, batch, operands, on_cpu=False),
    )


def _lower(context: Any, *operands: Any, jaxpr: Jaxpr, batch: Batch, on_cpu: bool) -> Any:
    # Where the compiler may spread a batch over devices, a loop over tiles would gather it.
    may_be_spread = getattr(context.module_context.axis_context, "num_devices", 1) > 1

    def expand(*operands: Any) -> list[Array]:
        if may_be_spread and (batch.from_vmap or batch.cpu_tile is None):
            return map_axes(jaxpr, batch, operands)
        return map_tiles(jaxpr, batch, operands, on_cpu)

    return mlir.lower_fun(expand)(context, *operands)


def _add_axis(
    axis: Any, operands: Sequence[Any], places: Sequence[int | None], *, jaxpr: Jaxpr, batch: Batch
) -> tuple[list[Array], list[int | None]]:
    if all(place is None for place in places):
        return _bind(jaxpr, batch, operands), [None] * len(batch.results)
    pairs = zip(operands, places, strict=True)
    operands = [x if place is None else jnp.moveaxis(x, place, 0) for x, place in pairs]
    batch = batch._replace(
        shape=(axis.size, *batch.shape),
        operands=tuple((x is not None, *y) for x, y in zip(places, batch.operands, strict=True)),
        results=tuple((True, *axes) for axes in batch.results),
        from_vmap=True,
    )
    return _bind(jaxpr, batch, operands), [0] * len(batch.results)


def _differentiate(
    operands: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, batch: Batch
) -> tuple[list[Array], list[Any]]:
    moves = [type(x) is not ad.Zero for x in tangents]
    is_real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in result_kinds(jaxpr)]

    def jvp(function: Callable[..., Any], point: Sequence[Any], changes: Sequence[Any]) -> Any:
        results, changes = jax.jvp(
            lambda *moved: function(*_merged(point, moves, moved)),
            _chosen(point, moves),
            tuple(changes),
        )
        return results, _chosen(changes, is_real)

    def change_of_one(*both: Any) -> Any:
        return jvp(functools.partial(call, jaxpr), both[: len(moves)], both[len(moves) :])[1]

    tangents = _chosen(tangents, moves)
    if math.prod(batch.shape) == 1:
        results, changes = jvp(lambda *x: map_tiles(jaxpr, batch, x, True), operands, tangents)
    elif batch.recompute:
        linear = batch._replace(
            operands=batch.operands + _chosen(batch.operands, moves),
            results=_chosen(batch.results, is_real),
        )
        results = _bind(jaxpr, batch, operands)
        changes = apply(change_of_one, linear, [*operands, *tangents])
    else:
        results, changes = jvp(lambda *x: map_axes(jaxpr, batch, x), operands, tangents)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _merged(zeros, is_real, changes)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, batch: Batch) -> list[Any]:
    given = [type(x) is not ad.Zero for x in cotangents]
    is_linear = [ad.is_undefined_primal(x) for x in operands]
    is_known = [not x for x in is_linear]
    kinds, known = [x.aval for x in jaxpr.invars], _chosen(operands, is_known)
    if not any(given):
        return [None] * len(operands)

    def pull_back(*both: Any) -> Any:
        point = _merged(kinds, is_known, both[: len(known)])
        return jax.linear_transpose(
            lambda *x: _chosen(call(jaxpr, *_merged(point, is_linear, x)), given),
            *_chosen(kinds, is_linear),
        )(both[len(known) :])

    backward = batch._replace(
        operands=_chosen(batch.operands, is_known) + _chosen(batch.results, given),
        results=_chosen(batch.operands, is_linear),
    )
    found = apply(pull_back, backward, known + _chosen(cotangents, given))
    return _merged([None] * len(operands), is_linear, found)


def _drop_unused(wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation: JaxprEqn = rest[-1]  # newer versions of JAX pass another argument before it
    if not any(wanted):
        return [False] * len(equation.invars), None
    jaxpr, batch, used = _prune(equation.params["jaxpr"], equation.params["batch"], wanted)
    return used, equation.replace(
        invars=list(_chosen(equation.invars, used)),
        outvars=list(_chosen(equation.outvars, wanted)),
        params={"jaxpr": jaxpr, "batch": batch},
    )


mlir.register_lowering(_map, functools.partial(_lower, on_cpu=True), platform="cpu")
mlir.register_lowering(_map, functools.partial(_lower, on_cpu=False))
batching.fancy_primitive_batchers[_map] = _add_axis
ad.primitive_jvps[_map] = _differentiate
ad.primitive_transposes[_map] = _transpose
partial_eval.dce_rules[_map] = _drop_unused
