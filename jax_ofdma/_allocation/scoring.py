"""What an allocation achieves on the true channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.reductions import pick
from .._support.checks import as_real, check_positive, is_traced
from .batching import map_problems
from .continuous.cells import BITS_PER_NAT
from .discrete.table import RateTable, cast, resolve
from .problem import per_user


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Score:
    """An allocation's outcome; a pytree. Idle subcarriers hold 0; a bad true CNR gives NaN.

    Attributes:
        snr: `[..., K]` received SNR pγ, linear.
        rate: `[..., K]` log₂(1 + pγ) for continuous rates, the bits sent for discrete ones.
        ber: `[..., K]` the model (29) at `snr`; 0 for continuous rates.
        goodput: `[..., K]` `rate` times the chance that a packet has no bit error.
        user_rate, user_goodput: `[..., M]` sums per user.
    """

    snr: Array
    rate: Array
    ber: Array
    goodput: Array
    user_rate: Array
    user_goodput: Array


def _score_one(arguments: tuple[Any, ...], table: RateTable, packet_bits: Array) -> Score:
    user, power, level, true_cnr = arguments
    active = user >= 0
    cnr = jnp.where(active, pick(true_cnr, jnp.maximum(user, 0)), 0)
    snr = jnp.where((cnr >= 0) & (cnr < jnp.inf), power * cnr, jnp.nan)
    if level is None:
        rate, ber = jnp.log1p(snr) * BITS_PER_NAT, jnp.zeros_like(snr)
        goodput = rate
    else:
        bits, a, b = (
            pick(jnp.pad(x, (1, 0))[:, None], level) for x in (table.bits, table.a, table.b)
        )
        rate = jnp.where(active, bits, 0)
        ber = jnp.where(active, jnp.minimum(a * jnp.exp(-b * snr), 0.5), 0)
        goodput = rate * jnp.exp(packet_bits * jnp.log1p(-ber))
    users = len(true_cnr)
    return Score(
        snr, rate, ber, goodput, per_user(rate, user, users), per_user(goodput, user, users)
    )


@jax.jit
def _score(arguments: tuple[Any, ...], table: RateTable, packet_bits: Array) -> Score:
    table = cast(table, packet_bits.dtype)
    return map_problems(
        lambda one: _score_one(one, table, packet_bits), arguments, arguments[0].ndim - 1
    )


def score(
    allocation: Any, true_cnr: Any, *, table: RateTable | None = None, packet_bits: Any = 100
) -> Score:
    """Score any allocation on the true channel.

    Args:
        allocation: anything with `user` and `power` `[..., K]`, and `level` if it is discrete.
        true_cnr: `[..., M, K]` |h|²/σ_w², linear.
        table: the one that a discrete allocation was made with.
        packet_bits: length of an uncoded packet, which is sent on one subcarrier.
    """
    if not hasattr(allocation, "user"):
        raise ValueError(f"cannot score a {type(allocation).__name__}: it has no `user`")
    true_cnr, table = as_real("true_cnr", true_cnr, group_axes=2), resolve(table)
    user, level = jnp.asarray(allocation.user), getattr(allocation, "level", None)
    users = getattr(allocation, "user_rate", None)
    if (
        true_cnr.ndim < 2
        or true_cnr.shape[:-2] + true_cnr.shape[-1:] != user.shape
        or (users is not None and users.shape[-1] != true_cnr.shape[-2])
    ):
        raise ValueError(f"true_cnr has shape {true_cnr.shape}, not that of the allocation's CSI")
    bits = getattr(allocation, "bits", None)
    if level is not None:
        level = jnp.asarray(level)
    if bits is not None and not is_traced(level, bits, table, jnp.zeros(())):
        listed = jnp.pad(jnp.asarray(table.bits, bits.dtype), (1, 0)).at[level].get(mode="fill")
        if not jnp.allclose(listed, bits):
            raise ValueError("the allocation was made with another rate table: pass it as `table`")
    check_positive("packet_bits", packet_bits)
    power = as_real("power", allocation.power, true_cnr.dtype, group_axes=1)
    return _score((user, power, level, true_cnr), table, jnp.asarray(packet_bits, true_cnr.dtype))
