"""What a grant delivers on the true channel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._coding import decoding, information
from ..._coding.link import CodedLink, check_link, modulations, tables_of
from ..._support.checks import is_traced
from ..._xla.reductions import total
from ..batching import map_batch
from ..problem import is_valid, ownership
from ..result import Grant, SoftGrant


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GrantScore:
    """What a `Grant` or a `SoftGrant` achieves on the true channel; a pytree.

    A user gets NaN if the true CNR of one of its PRBs is bad.

    Attributes:
        bler: `[..., M]` the chance that each block is lost; 0 where nothing is sent.
        goodput: `[..., M]` the bits that arrive, on average over the noise.
    """

    bler: Array
    goodput: Array

    @property
    def user_goodput(self) -> Array:
        """`goodput`, under the name that a `Score` has for each user's."""
        return self.goodput


def _snr(held: Array, power: Array, true_cnr: Array) -> Array:
    return power[None] * jnp.where(held, jnp.where(is_valid(true_cnr), true_cnr, jnp.nan), 0)


def _score_hard(one: tuple[Array, ...], link: CodedLink) -> GrantScore:
    user, mcs, power, bits, true_cnr = one
    owned = ownership(user, len(mcs))
    bler = decoding.block_error_rate(link._tables, mcs, _snr(owned, power, true_cnr), owned)
    return GrantScore(bler, bits * (1 - bler))


def _score_soft(one: tuple[Array, ...], link: CodedLink) -> GrantScore:
    share, power, bits, true_cnr = one
    constants = modulations(link).constants.astype(share.dtype)
    snr = _snr(share > 0, power, true_cnr)
    missing = information.shortfall(snr[None], constants[..., None, None])
    # A vanishing share would give its quotient a huge gradient, so every share is raised a little.
    lifted = jnp.where(share > 0, share + 1e-6, 0)
    missing = total(missing * (lifted / (total(lifted)[:, None] + 1e-9))[None])
    quality = modulations(link).per_mcs(information.quality(missing, constants[..., None]))
    prbs = jnp.clip(jnp.round(total(share)).astype(jnp.int32), 1, link.prbs)
    tables = tables_of(link, share.dtype)
    lost = total(bits * decoding.error_rate(quality, tables.threshold[prbs], tables.width[prbs]))
    sent = total(bits)
    return GrantScore(lost / (sent + 1e-9), sent - lost)


@jax.jit
def _score(grant: Grant | SoftGrant, true_cnr: Array, link: CodedLink) -> GrantScore:
    rank, dtype = true_cnr.ndim - 2, true_cnr.dtype
    sent = grant.power.astype(dtype), grant.data_bits.astype(dtype), true_cnr
    if isinstance(grant, SoftGrant):
        return map_batch(_score_soft, (grant.share.astype(dtype), *sent), rank, link)
    return map_batch(_score_hard, (grant.user, grant.mcs, *sent), rank, link)


def _was_made_with(link: CodedLink, grant: Grant | SoftGrant) -> bool:
    if isinstance(grant, SoftGrant):
        return grant.data_bits.shape[-1] == len(link.code_rate)
    if is_traced(grant, link, jnp.zeros(())):
        return True
    users = grant.mcs.shape[-1]
    prbs = jnp.vectorize(lambda x: ownership(x, users).sum(1), signature="(k)->(m)")
    return bool((link.block_size(grant.mcs, prbs(grant.user)) == grant.block_size).all())


def score_grant(grant: Grant | SoftGrant, true_cnr: Array, link: Any) -> GrantScore:
    """`score` for a grant, on `true_cnr` `[..., M, K]`."""
    if grant.power is None or grant.data_bits is None:
        raise ValueError("a grant needs its `power` and `data_bits` to be scored")
    shape = grant.goodput.shape + grant.power.shape[-1:]
    if true_cnr.shape != shape:
        raise ValueError(f"true_cnr has shape {true_cnr.shape}, but the grant is for {shape}")
    link = CodedLink(shape[-1]) if link is None else link
    check_link(link, shape[-1])
    if not _was_made_with(link, grant):
        raise ValueError("the grant was made with another link: pass that as `link`")
    return _score(grant, true_cnr, link)
