"""What an allocation achieves on the true channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._coding.link import CodedLink
from .._support.checks import as_real, check_positive, is_traced
from .._support.memory import explains_memory
from .._xla.ranks import aligned
from .._xla.reductions import pick, ratio, total
from .batching import map_batch
from .coded.scoring import score_grant
from .continuous.pairs import BITS_PER_NAT
from .discrete.table import RateTable, cast, resolve
from .network.scoring import score_network
from .problem import is_valid, per_user
from .result import Grant, NetworkAllocation, SoftAllocation, SoftGrant

_LEAST_SHARE = 1e-30
_OTHER_TABLE = "the allocation was made with another rate table: pass it as `table`"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Score:
    """What an allocation achieves on the true channel; a pytree.

    Idle subcarriers hold 0, and a bad true CNR gives NaN. For a soft allocation each field is a
    mean over the time shares, except that `ber` is wrong bits over bits sent.

    Attributes:
        snr: `[..., K]` the received SNR pγ, linear.
        rate: `[..., K]` in bit/s/Hz. It is log₂(1 + pγ), or for discrete rates the bits sent.
        ber: `[..., K]` the rate table's BER model at that SNR; 0 for continuous rates.
        goodput: `[..., K]` `rate` times the chance that a packet has no bit error.
        user_rate, user_goodput: `[..., M]` their sums over each user's subcarriers.
    """

    snr: Array
    rate: Array
    ber: Array
    goodput: Array
    user_rate: Array
    user_goodput: Array


def _packets(bits: Array, a: Array, b: Array, snr: Array, length: Array) -> tuple[Array, Array]:
    """Return the BER model's error rate, and the bits per symbol in packets without an error."""
    ber = jnp.minimum(a * jnp.exp(-b * snr), 0.5)
    return ber, bits * jnp.exp(length * jnp.log1p(-ber))


def _score_shares(
    share: Array, power: Array, true_cnr: Array, table: RateTable | None, packet_bits: Array
) -> Score:
    """Score `share` and `power` `[L, M, K]`. Without a table, rates are continuous and L = 1."""
    held = share > _LEAST_SHARE
    cnr = jnp.where(held, jnp.where(is_valid(true_cnr), true_cnr, jnp.nan), 0)
    snr = ratio(power, jnp.where(held, share, 1)) * cnr
    if table is None:
        rate = goodput = share * jnp.log1p(snr) * BITS_PER_NAT
        ber = jnp.zeros_like(snr)
    else:
        bits, a, b = (x[:, None, None] for x in (table.bits, table.a, table.b))
        rate = share * bits
        ber, goodput = _packets(rate, a, b, snr, packet_bits)
    snr, sent, wrong, arrived = (x.sum((0, 1)) for x in (share * snr, rate, rate * ber, goodput))
    ber = ratio(wrong, jnp.where(sent > _LEAST_SHARE, sent, 1))
    return Score(snr, sent, ber, arrived, total(rate.sum(0)), total(goodput.sum(0)))


def _score_one(arguments: tuple[Any, ...], table: RateTable, packet_bits: Array) -> Score:
    user, power, level, true_cnr = arguments
    active = user >= 0
    cnr = jnp.where(active, pick(true_cnr, jnp.maximum(user, 0)), 0)
    snr = jnp.where(is_valid(cnr), power * cnr, jnp.nan)
    if level is None:
        rate, ber = jnp.log1p(snr) * BITS_PER_NAT, jnp.zeros_like(snr)
        goodput = rate
    else:
        bits, a, b = (
            pick(jnp.pad(x, (1, 0))[:, None], level) for x in (table.bits, table.a, table.b)
        )
        rate = jnp.where(active, bits, 0)
        ber, goodput = _packets(rate, jnp.where(active, a, 0), b, snr, packet_bits)
    users = len(true_cnr)
    return Score(
        snr, rate, ber, goodput, per_user(rate, user, users), per_user(goodput, user, users)
    )


@jax.jit
def _score(arguments: tuple[Any, ...], table: RateTable, packet_bits: Array) -> Score:
    table = cast(table, packet_bits.dtype)
    return map_batch(_score_one, arguments, arguments[0].ndim - 1, table, packet_bits)


@jax.jit
def _score_soft(arguments: tuple[Array, ...], table: RateTable | None, packet_bits: Array) -> Score:
    table = cast(table, packet_bits.dtype)
    rank = arguments[2].ndim - 2
    return map_batch(lambda one, *x: _score_shares(*one, *x), arguments, rank, table, packet_bits)


def bits_differ(table: RateTable, level: Array, bits: Array) -> Array:
    """Where `bits` is not what `table` lists for `level`, which counts from 1."""
    listed = jnp.pad(jnp.asarray(table.bits, float), (1, 0)).at[level].get(mode="fill")
    return ~jnp.isclose(*aligned(listed, jnp.asarray(bits, float)))


def _check_table(table: RateTable, level: Array, bits: Any) -> None:
    checkable = bits is not None and not is_traced(level, bits, table, jnp.zeros(()))
    if checkable and bits_differ(table, level, bits).any():
        raise ValueError(_OTHER_TABLE)


def _soft_arguments(allocation: Any, table: RateTable) -> tuple[Array, Array, RateTable | None]:
    """Shares and powers `[..., L, M, K]`, and the table if the rates are discrete."""
    if not hasattr(allocation, "level_share"):
        return allocation.share[..., None, :, :], allocation.cell_power[..., None, :, :], None
    if allocation.level_bits.shape[-1] != len(table.bits):
        raise ValueError(_OTHER_TABLE)
    _check_table(table, jnp.arange(1, len(table.bits) + 1), allocation.level_bits)
    return allocation.level_share, allocation.level_power, table


@explains_memory
def score(
    allocation: Any,
    true_cnr: Any,
    *,
    table: RateTable | None = None,
    packet_bits: Any = 100,
    link: CodedLink | None = None,
) -> Any:
    """Find what an allocation achieves on the true channel.

    Args:
        allocation: anything with `user` and `power` `[..., K]`, and with `level` if it is discrete.
            It may also be a `Grant`, or a soft allocation or `SoftGrant`. The score of a soft one
            has the gradient of what the true channel carries. It may be a `NetworkAllocation` too.
        true_cnr: `[..., M, K]` the true CNR |h|²/σ_w², linear; for a network `[..., C, M, K]`.
        table: the `RateTable` that a discrete allocation was made with.
        packet_bits: the length n of an uncoded packet, which is sent on one subcarrier. It arrives
            with the chance (1 − BER)ⁿ.
        link: the `CodedLink` that a grant was made with; by default `CodedLink(K)`.

    Returns:
        A `Score`, or for a grant a `GrantScore`, or for a network a `NetworkScore`.
    """
    if isinstance(allocation, Grant | SoftGrant):
        if table is not None:
            raise ValueError("a grant has no rate table: pass its `link`")
        return score_grant(allocation, as_real("true_cnr", true_cnr, group_axes=2), link)
    if link is not None:
        raise ValueError(f"link is for a Grant or a SoftGrant, not a {type(allocation).__name__}")
    if isinstance(allocation, NetworkAllocation):
        if table is not None:
            raise ValueError("a network's rates are continuous: it has no rate table")
        return score_network(allocation.user, allocation.power, true_cnr, allocation.max_snr)
    is_soft = isinstance(allocation, SoftAllocation)
    if not (is_soft or hasattr(allocation, "user")):
        raise ValueError(f"cannot score a {type(allocation).__name__}: it has no `user`")
    true_cnr, table = as_real("true_cnr", true_cnr, group_axes=2), resolve(table)
    owners = jnp.asarray(allocation.power if is_soft else allocation.user)
    users = getattr(allocation, "user_rate", None)
    if (
        true_cnr.ndim < 2
        or true_cnr.shape[:-2] + true_cnr.shape[-1:] != owners.shape
        or (users is not None and users.shape[-1] != true_cnr.shape[-2])
    ):
        raise ValueError(f"true_cnr has shape {true_cnr.shape}, not that of the allocation's CSI")
    check_positive("packet_bits", packet_bits)
    packet_bits = jnp.asarray(packet_bits, true_cnr.dtype)
    if is_soft:
        share, power, soft_table = _soft_arguments(allocation, table)
        return _score_soft(
            (*cast((share, power), true_cnr.dtype), true_cnr), soft_table, packet_bits
        )
    level = getattr(allocation, "level", None)
    if level is not None:
        level = jnp.asarray(level)
        _check_table(table, level, getattr(allocation, "bits", None))
    power = as_real("power", allocation.power, true_cnr.dtype, group_axes=1)
    return _score((owners, power, level, true_cnr), table, packet_bits)
