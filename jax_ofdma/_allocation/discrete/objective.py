"""The objectives of discrete rates, and what each must know of the rate table."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics import packets
from ..._support.checks import as_real, check_number, check_option, is_traced
from ..status import Status, first_fault, is_positive
from .table import RateTable, is_sound, resolve

OBJECTIVES = ("expected", "nominal", "goodput")


def check_rates(rates: str, table: RateTable | None, objective: str) -> None:
    """Raise unless the three options go together."""
    check_option("rates", rates, ("continuous", "discrete"))
    check_option("objective", objective, OBJECTIVES)
    if table is not None and rates != "discrete":
        raise ValueError('a rate table needs rates="discrete"')


class Levels(NamedTuple):
    """A rate table and, for goodput, the packet curves of its levels."""

    table: RateTable
    packet_bits: Any = None
    curves: Any = None  # `packets.Curves` with an entry per level, or one that all levels share

    @property
    def status(self) -> Array:
        """The status of a table or a packet length that was traced, and so not checked before."""
        length = self.packet_bits
        is_bad_length = False if length is None else ~((length >= 1) & (length < jnp.inf))
        return first_fault(
            {Status.BAD_PACKET_BITS: is_bad_length, Status.BAD_TABLE: ~is_sound(self.table)}
        )

    def curve_of(self, index: Array) -> Array | int:
        """The entry of `curves` for zero-based levels."""
        return index if len(self.curves.success_without_power) > 1 else 0


@functools.lru_cache(maxsize=64)
def _host_curves(a: tuple[float, ...], packet_bits: float, dtype: np.dtype) -> packets.Curves:
    each = [packets.tabulate(np.array(x), np.array(packet_bits)) for x in a]
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *each)


def _distinct_a(table: RateTable) -> Any:
    return table.a[:1] if table._one_a else table.a


def _levels(table: RateTable, packet_bits: float | None, dtype: np.dtype) -> Levels:
    """With curves tabulated on the host, unless `packet_bits` is None."""
    if packet_bits is None:
        return Levels(table)
    curves = _host_curves(tuple(_distinct_a(table).tolist()), packet_bits, dtype)
    return Levels(table, dtype.type(packet_bits), curves)


@functools.lru_cache(maxsize=16)
def _levels_on_device(table: RateTable, packet_bits: float | None, dtype: np.dtype) -> Levels:
    """Keep a copy on the device, as sending one takes longer than solving a small problem."""
    levels = _levels(table, packet_bits, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(levels)


def resolve_levels(table: RateTable | None, objective: str, packet_bits: Any) -> Levels:
    """Check the three arguments, and prepare what `objective` needs."""
    check_option("objective", objective, OBJECTIVES)
    table, dtype = resolve(table), jax.dtypes.canonicalize_dtype(float)
    # Under a mesh, a copy would be tied to that mesh's devices.
    keep_copy = set(map(type, vars(table).values())) == {np.ndarray, bool}
    keep_copy &= jax.sharding.get_abstract_mesh().empty
    prepare = _levels_on_device if keep_copy else _levels
    if objective != "goodput":
        return prepare(table, None, dtype)
    a = _distinct_a(table)
    if not is_traced(packet_bits):
        packet_bits = check_number("packet_bits", packet_bits, least=1, most=1e9)
    if not is_traced(a, packet_bits):
        return prepare(table, packet_bits, dtype)
    a = as_real("a", a)
    packet_bits = as_real("packet_bits", packet_bits, a.dtype)
    if packet_bits.ndim:
        raise ValueError(f"packet_bits must be one number, not of shape {packet_bits.shape}")
    # Bad values get a status, and must not leave NaN in the curves.
    length = jnp.nan_to_num(jnp.clip(packet_bits, 1, 1e9), nan=1)
    safe = lax.stop_gradient((jnp.where(is_positive(a), a, 1), length))
    return Levels(table, packet_bits, jax.vmap(packets.tabulate, (0, None))(*safe))
