"""Spread a chunk's draws over every device, and bring their results together."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

SPLIT, WHOLE = PartitionSpec("draws"), PartitionSpec()


def all_devices() -> Mesh:
    """The devices of every process, along one axis of draws."""
    return Mesh(np.array(jax.devices()), ("draws",))


def describe_devices() -> str:
    """Such as "cpu", or "4 × NVIDIA H100 80GB HBM3"."""
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    return " and ".join(f"{count} × " * (count > 1) + kind for kind, count in kinds.items())


def on_each_device(
    mesh: Mesh, function: Callable[..., Any], *specs: PartitionSpec, draws_axis: int = 0
) -> Callable[..., Any]:
    """Run `function` on each device's own draws. `specs` says which arguments are split.

    The results have their draws along `draws_axis`.
    """
    results = PartitionSpec(*[None] * draws_axis, *SPLIT)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=results, check_vma=False)


def everywhere(mesh: Mesh, values: Any) -> Any:
    """Copy all of `values` to every device, so that each process can read them."""
    return jax.lax.with_sharding_constraint(values, NamedSharding(mesh, WHOLE))
