"""Batches that are spread over several devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def is_split(kind: Any) -> bool:
    """Whether an array's type says that it is split over devices."""
    return any(kind.sharding.spec)


def explicit_mesh(values: Any) -> AbstractMesh | None:
    """The mesh with explicit axes on which any of the arrays in a pytree lies."""
    arrays = (x for x in jax.tree.leaves(values) if isinstance(x, Array))
    return next((m for x in arrays if (m := jax.typeof(x).sharding.mesh).explicit_axes), None)


def may_be_sharded(array: Any) -> bool:
    """Whether the compiler is free to split `array` over devices."""
    mesh = jax.typeof(array).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def batch_layout(arguments: Any, rank: int) -> NamedSharding | None:
    """How the batch axes are spread over devices, where that can be seen."""
    unsplit = None
    for leaf in jax.tree.leaves(arguments):
        traced = isinstance(leaf, jax.core.Tracer)
        sharding = jax.typeof(leaf).sharding if traced else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec):
            layout = NamedSharding(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[:rank]))
            if any(layout.spec):
                return layout
            unsplit = layout
    return unsplit


def left_to_compiler(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the compiler deciding where its inner arrays lie.

    On a mesh with explicit axes, as under `vmap` of a split array, JAX would otherwise want to be
    told the layout of every look-up. `function` must not close over arrays on such a mesh.
    """
    if (mesh := explicit_mesh(arguments)) is None:
        return function(*arguments)
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*arguments)


def map_devices(
    function: Callable[[Any, Any], Any], arguments: Any, shared: Any, layout: NamedSharding | None
) -> Any:
    """Let each device apply `function(arguments, shared)` to its own part of the batch."""
    if layout is None:
        return left_to_compiler(function, arguments, shared)

    def own_spec(leaf: Array) -> PartitionSpec:
        axes = zip(layout.spec, leaf.shape, strict=False)
        return PartitionSpec(*(name if size > 1 else None for name, size in axes))

    specs = (jax.tree.map(own_spec, arguments), PartitionSpec())
    if layout.mesh.explicit_axes:
        place = functools.partial(NamedSharding, layout.mesh)
        arguments = jax.reshard(arguments, jax.tree.map(place, specs[0]))
    return jax.shard_map(
        function, mesh=layout.mesh, in_specs=specs, out_specs=layout.spec, check_vma=False
    )(arguments, shared)
