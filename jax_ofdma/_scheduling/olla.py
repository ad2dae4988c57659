"""Outer-loop link adaptation (OLLA), the usual way to cope with stale channel knowledge."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from .._allocation.coded.owners import best_owners
from .._allocation.coded.resources import by_group, by_prb, count_owned, ownership
from .._allocation.problem import is_valid
from .._allocation.result import Grant
from .._allocation.status import Status, first_fault
from .._coding import information
from .._coding.link import CodedLink, modulations, tables_of
from .._support.checks import check_number, check_option, is_traced
from .._xla.fusion import stored
from .._xla.reductions import best_row, pick, total

KNOWLEDGE = ("pilot", "estimate", "mean")
_MOST_OFFSET_DB = 20.0
_RANKING_GAP = 1.5  # roughly the factor of SNR by which the MCSs fall short of Shannon's rate


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["target", "step_db"], meta_fields=["knows"]
)
@dataclasses.dataclass(frozen=True)
class OLLA:
    """Outer-loop link adaptation, the usual baseline for a `CodedScheduler`; a pytree.

    It trusts an SNR less an offset for each user. Each group goes to the user with the best
    weighted rate on it, and each user gets the largest block whose BLER would be at most `target`.
    Lost blocks raise the offset and decoded ones lower it, until the real BLER meets the target.

    Attributes:
        target: the BLER to aim at.
        step_db: what a lost block adds to the offset. A decoded one takes off target/(1 − target)
            times as much.
        knows: the power gain that it trusts. "pilot" is that of the last pilot, "estimate" is the
            forecast's |ĥ|², and "mean" is that plus the error variance.
    """

    target: Any = 0.1
    step_db: Any = 1.0
    knows: str = "pilot"


def check_olla(olla: OLLA) -> None:
    """Raise if a setting is wrong. Traced settings pass."""
    if not isinstance(olla, OLLA):
        raise ValueError(f"olla must be an OLLA or None, not {type(olla).__name__}")
    check_option("OLLA's knows", olla.knows, KNOWLEDGE)
    for name, limits in (
        ("target", {"above": 0, "most": 0.9}),
        ("step_db", {"least": 0, "most": 20}),
    ):
        if not is_traced(value := getattr(olla, name)):
            check_number(f"OLLA's {name}", value, **limits)


def adjust(olla: OLLA, offset_db: Array, acknowledged: Array, lost: Array) -> Array:
    """The offsets `[M]` after this slot's feedback."""
    target, step = (jnp.asarray(x, offset_db.dtype) for x in (olla.target, olla.step_db))
    change = jnp.where(lost, step, 0) - jnp.where(acknowledged, step * target / (1 - target), 0)
    return jnp.clip(offset_db + change, -_MOST_OFFSET_DB, _MOST_OFFSET_DB)


def grant(olla: OLLA, link: CodedLink, snr: Array, weights: Array, waiting: Array | None) -> Grant:
    """One slot's blocks for the trusted `snr` `[M, K]`, which is 0 where a PRB may not be used."""
    tables = tables_of(link, snr.dtype)
    status = first_fault({Status.BAD_CNR: ~is_valid(snr), Status.BAD_WEIGHTS: ~is_valid(weights)})
    snr, weights = stored([jnp.where(status == 0, x, 0) for x in (snr, weights)])
    top = float((link.bits_per_symbol * link.code_rate).max())
    rate = stored(jnp.minimum(jnp.log2(1 + snr / _RANKING_GAP), top) * link.elements_per_prb)
    worth = stored(weights[:, None] * by_group(rate, link.rbg_size))
    owner = best_owners(worth, None if waiting is None else weights * waiting)
    user = by_prb(owner, link)
    own_snr = stored(pick(snr, jnp.maximum(user, 0)))
    user = jnp.where(own_snr > 0, user, -1)

    owned = ownership(user, len(snr))
    prbs = count_owned(owned)
    _, modulation, constants = modulations(link)
    constants = constants[..., None].astype(snr.dtype)
    missing = jnp.dot(
        stored(information.shortfall(own_snr[None], constants)),
        owned.T.astype(snr.dtype),
        precision="highest",
    )
    quality = stored(
        information.quality(missing / jnp.maximum(prbs[None], 1).astype(snr.dtype), constants)
    )
    size, threshold, width = (
        x[prbs].T for x in (tables.block_size, tables.threshold, tables.width)
    )
    margin = stored((quality[modulation] - threshold) / width)
    useful = size if waiting is None else jnp.minimum(size, waiting[None])
    # If no MCS meets the target, the lowest is sent, so that feedback keeps coming.
    mcs = best_row(
        stored(jnp.where(margin >= -ndtri(jnp.asarray(olla.target, snr.dtype)), useful, 0))
    )
    bler = jnp.where(prbs > 0, ndtr(-pick(margin, mcs)), 0)
    goodput = pick(useful, mcs) * (1 - bler)
    objective = jnp.where(status == 0, total(weights * goodput), jnp.nan)
    return Grant(
        user,
        jnp.where(prbs > 0, mcs, -1),
        pick(size, mcs).astype(jnp.int32),
        bler,
        goodput,
        objective,
        status,
    )
