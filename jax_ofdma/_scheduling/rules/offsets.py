"""What the baselines share: they trust an SNR, less an offset for each user."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._adaptation.margins import Margins, of_mcs
from ..._allocation.problem import is_valid
from ..._allocation.status import Status, first_fault
from ..._channel.array_forecast import ArrayForecast
from ..._channel.csi import zero_where_masked
from ..._support.checks import check_number, check_option, is_traced
from ..._xla.complexes import scale
from ..._xla.reductions import total
from . import ranking
from .grouping import Beamed, Grouping, check_grouping, typical
from .interface import Decision
from .view import SlotView, held_prbs, highest_mcs, known_margins, slot_beams

KNOWLEDGE = ("pilot", "estimate", "mean")
_LARGEST_OFFSET_DB = 20.0


class Notes(NamedTuple):
    """What is remembered of each user's block `[M]`."""

    is_lowest: Array  # a larger offset would not have lowered its MCS
    is_highest: Array  # a smaller one would not have raised it
    margin_db: Array  # without the offset
    deviation_db: Array


def check_settings(rule: Any, slot: SlotView) -> None:
    """Raise unless a baseline's `knows` and `target` are sound."""
    name = type(rule).__name__
    check_option(f"{name}'s knows", rule.knows, KNOWLEDGE)
    check_grouping(rule.grouping or Grouping())
    if not is_traced(rule.target):
        check_number(f"{name}'s target", rule.target, above=0, most=0.9)
    if rule.knows == "pilot" and slot.last_pilot is None:
        raise ValueError(f"{name} on the last pilot needs a Trace with `last_pilot`")


def _beams(slot: SlotView, knows: str, grouping: Grouping, gain: Array) -> tuple[Beamed, Array]:
    """A baseline's beams, and the SINRs `[M, K]` that it trusts, which include `gain` `[M]`."""
    known = slot.forecast
    if knows == "mean":
        if grouping.correlation is None:
            grouping = dataclasses.replace(grouping, regulariser=None)
        found = slot_beams(slot, known, grouping, slot.weights, gain)
        return found, gain[:, None] * typical(found.sinr_draws())
    gains: Any = slot.last_pilot if knows == "pilot" else known.h_hat
    no_error = jnp.zeros_like(gains[0, :, :1]), jnp.zeros_like(gains[0, 0, :, None])
    known = ArrayForecast(gains, *no_error, known.noise_power, known.mask)
    found = slot_beams(slot, known, grouping, slot.weights, gain)
    problem = found.problem
    signal, leak = found.layers.powers(scale(problem.mean, jnp.sqrt(problem.summed.power)))
    return found, gain[:, None] * signal / (1 + leak)


def decide(
    slot: SlotView, knows: str, offset_db: Array, target: Any, grouping: Grouping | None
) -> Decision:
    """Rank the users on the SNR that is trusted, and send the highest MCS that meets `target`."""
    gain, precoder = 10 ** (-offset_db / 10), None
    if slot.has_array:
        found, snr = _beams(slot, knows, grouping or Grouping(), gain)
        user, precoder, status = found.served, found.precoder, found.problem.summed.status
        rate = ranking.rate(slot.link, snr)
    else:
        csi = slot.csi
        cnr: Any = {"pilot": slot.last_pilot, "estimate": csi.cnr, "mean": csi.cnr + csi.error}[
            knows
        ]
        snr = zero_where_masked(csi, cnr) * (slot.power * gain)[:, None]
        rate = ranking.rate(slot.link, snr)
        user = ranking.owners(slot.link, rate, slot.weights, slot.waiting, slot.to_retransmit())
        status = first_fault({Status.BAD_CNR: ~is_valid(snr)})
    margins = known_margins(slot.link, user, snr)
    mcs, unlimited = highest_mcs(slot, user, margins, target)

    index = mcs.astype(jnp.int32)
    margin_db, deviation_db, size = (of_mcs(x, index) for x in (*margins, slot.block_sizes(user)))
    bler = Margins(margin_db, deviation_db).bler()
    # A user who is too weak for the lowest MCS is credited with the rate that won it the PRBs.
    # With no credit, a fair policy would raise its weight until it had the whole band.
    ranked = total(jnp.where(held_prbs(user, len(snr)), rate, 0))
    goodput = jnp.where((index == 0) & (margin_db < 0), jnp.minimum(size, ranked), size)
    if slot.waiting is not None:
        goodput = jnp.minimum(goodput, slot.waiting)
    if slot.harq.transmissions == 1:
        goodput *= 1 - jnp.minimum(bler, jnp.asarray(target, bler.dtype))
    is_highest = (index < unlimited) | (index == len(slot.link.code_rate) - 1)
    notes = Notes(unlimited == 0, is_highest, margin_db + offset_db, deviation_db)
    return Decision(user, mcs, bler, goodput, notes, status=status, precoder=precoder)


def moved(offset_db: Array, change_db: Array, notes: Notes) -> Array:
    """The offsets `[M]` after a change, which is dropped where it would only wind them up."""
    is_idle = jnp.where(change_db > 0, notes.is_lowest, notes.is_highest)
    offset_db += jnp.where(is_idle, 0, change_db)
    return jnp.clip(offset_db, -_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB)
