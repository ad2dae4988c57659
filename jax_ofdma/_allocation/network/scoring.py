"""What owners and powers achieve on a network's true channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._support.checks import as_numbers, as_real
from ..._support.memory import explains_memory
from ..._xla.reductions import ratio
from ..batching import map_batch
from ..continuous.pairs import BITS_PER_NAT
from ..problem import is_valid, line_up, per_user


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NetworkScore:
    """What a network's allocation achieves on the true channel; a pytree.

    Idle subcarriers hold 0. A bad owner, power or true CNR gives NaN.

    Attributes:
        sinr: `[..., C, K]` the SINR of each cell's owner, linear.
        rate: `[..., C, K]` log₂(1 + min(SINR, `max_snr`)), in bit/s/Hz.
        user_rate: `[..., M]` its sum over each user's subcarriers.
    """

    sinr: Array
    rate: Array
    user_rate: Array


def _score_one(arguments: tuple[Array, ...]) -> NetworkScore:
    user, power, true_cnr, max_snr = arguments
    cells, users, _ = true_cnr.shape
    power = jnp.where(user == -1, 0, jnp.where(is_valid(power) & (user >= 0), power, jnp.nan))
    cnr = jnp.take_along_axis(true_cnr, jnp.maximum(user, 0)[None], 1, mode="fill")  # [C, C, K]
    is_heard = (user >= 0)[None] & (user >= 0)[:, None]
    heard = power[:, None] * jnp.where(is_heard, jnp.where(is_valid(cnr), cnr, jnp.nan), 0)
    is_own = jnp.eye(cells, dtype=bool)[..., None]
    sinr = ratio(jnp.where(is_own, heard, 0).sum(0), 1 + jnp.where(is_own, 0, heard).sum(0))
    sinr = jnp.where(user == -1, 0, sinr)
    rate = jnp.log1p(jnp.minimum(sinr, jnp.where(max_snr > 0, max_snr, jnp.nan))) * BITS_PER_NAT
    has_bad_owner = ((user < -1) | (user >= users)).any()  # its NaN is in no user's sum
    user_rate = jnp.where(has_bad_owner, jnp.nan, per_user(rate.ravel(), user.ravel(), users))
    return NetworkScore(sinr, rate, user_rate)


@jax.jit
def _score(arguments: tuple[Array, ...]) -> NetworkScore:
    return map_batch(_score_one, arguments, arguments[3].ndim)


@explains_memory
def score_network(user: Any, power: Any, true_cnr: Any, max_snr: Any = None) -> NetworkScore:
    """Find what any owners and powers achieve in a network. It has gradients, for training.

    `score` does the same for the result of `allocate_network`.

    Args:
        user: `[..., C, K]` each cell's owner of each subcarrier, or -1 where it sends nothing.
        power: `[..., C, K]` in the unit of the noise power. No budget is checked.
        true_cnr: `[..., C, M, K]` the true CNR from each cell to each user, linear.
        max_snr: `[...]` the linear SINR above which a rate stops growing, or None.

    Returns:
        A `NetworkScore`.
    """
    true_cnr, user = as_real("true_cnr", true_cnr, group_axes=3), as_numbers("user", user)
    power = as_real("power", power, true_cnr.dtype, group_axes=2)
    if user.dtype.kind not in "iu":
        raise ValueError(f"user must hold integers, not {user.dtype}")
    own = true_cnr.shape[-3::2]
    if true_cnr.ndim < 3 or user.shape[-2:] != own or power.shape[-2:] != own:
        raise ValueError(
            "user and power must have shape [..., C, K], and true_cnr [..., C, M, K], "
            f"not {user.shape}, {power.shape} and {true_cnr.shape}"
        )
    max_snr = as_real("max_snr", jnp.inf if max_snr is None else max_snr, true_cnr.dtype)
    user = jnp.asarray(user, jnp.int32)
    lined_up = line_up(
        user=(user, 2), power=(power, 2), true_cnr=(true_cnr, 3), max_snr=(max_snr, 0)
    )
    return _score(tuple(lined_up))
