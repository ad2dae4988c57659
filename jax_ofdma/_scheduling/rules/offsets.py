"""What the baselines share: they trust an SNR, less an offset for each user."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._adaptation.margins import Margins
from ..._adaptation.mcs import of_mcs
from ..._allocation.problem import is_valid
from ..._allocation.status import Status, first_fault
from ..._channel.array_forecast import ArrayForecast
from ..._channel.csi import zero_where_masked
from ..._support.checks import check_option, check_setting
from ..._xla.complexes import scale
from ..._xla.reductions import total
from .. import ranges
from . import ranking
from .grouping import Beamed, Grouping, check_grouping, group_search, typical
from .interface import Decision, Feedback
from .view import SlotView, assign_groups, held_prbs, highest_mcs, known_margins, slot_beams

KNOWLEDGE = ("pilot", "estimate", "mean")
_LARGEST_OFFSET_DB = 100.0  # on a stale pilot, zero-forcing can overrate an SINR by tens of dB


class Notes(NamedTuple):
    """What is remembered of each user's block `[M]`."""

    is_lowest: Array  # a larger offset would not have lowered its MCS
    is_highest: Array  # a smaller one would not have raised it
    margin_db: Array  # without the offset
    deviation_db: Array


def check_loop(rule: Any, users: int | None = None) -> None:
    """Raise unless a baseline's `target` and `step_db` are sound. Traced ones pass."""
    name, (least, most) = type(rule).__name__, ranges.OUTER_LOOP["target"]
    users = users or np.size(rule.target)
    check_setting(f"{name}'s target", rule.target, users, least=least, most=most)
    ranges.check_number_fields(rule, {"step_db": ranges.OUTER_LOOP["step_db"]}, f"{name}'s ")


def check_settings(rule: Any) -> None:
    """Raise unless the settings of an `OLLA` or a `SALAD` are sound."""
    check_option(f"{type(rule).__name__}'s knows", rule.knows, KNOWLEDGE)
    check_grouping(rule.grouping or Grouping())
    check_loop(rule)


def first_offsets(rule: Any, slot: SlotView) -> Array:
    """Zeros `[M]`, once an `OLLA` or a `SALAD` is known to suit the cell."""
    check_settings(rule)
    check_loop(rule, len(slot.weights))
    if rule.knows == "pilot" and slot.last_pilot is None:
        raise ValueError(f"{type(rule).__name__} on the last pilot needs a Trace with `last_pilot`")
    return jnp.zeros_like(slot.weights)


def _beams(slot: SlotView, knows: str, grouping: Grouping, gain: Array) -> tuple[Beamed, Array]:
    """A baseline's beams, and the SINRs `[M, K]` that it trusts before its offset."""
    known = slot.forecast
    if knows != "mean":
        gains: Any = slot.last_pilot if knows == "pilot" else known.h_hat
        no_error = jnp.zeros_like(gains[0, :, :1]), jnp.zeros_like(gains[0, 0, :, None])
        known = ArrayForecast(gains, *no_error, known.noise_power, known.mask)
    elif grouping.correlation is None:
        grouping = dataclasses.replace(grouping, regulariser=None)
    search = group_search(grouping, known)
    found = slot_beams(slot, known, search, slot.weights, gain, grouping.retransmission_weight)
    if knows == "mean":
        return found, typical(found.sinr_draws())
    problem = found.problem
    signal, leak = found.layers.powers(scale(problem.mean, jnp.sqrt(problem.summed.power)))
    return found, signal / (1 + leak)


def decide(
    slot: SlotView, knows: str, offset_db: Array, target: Any, grouping: Grouping | None
) -> Decision:
    """Rank the users on the SNR that is trusted, and send the highest MCS that meets `target`."""
    gain = 10 ** (-offset_db / 10)
    if slot.has_array:
        return on_beams(slot, *_beams(slot, knows, grouping or Grouping(), gain), offset_db, target)
    csi = slot.csi
    cnr: Any = {"pilot": slot.last_pilot, "estimate": csi.cnr, "mean": csi.cnr + csi.error}[knows]
    snr = zero_where_masked(csi, cnr) * (slot.power * gain)[:, None]
    rate = ranking.rate(slot.link, snr)
    user = assign_groups(slot, rate, slot.weights, slot.waiting)
    decision = _blocks(slot, user, snr, rate, offset_db, target)
    status = first_fault({Status.BAD_CNR: ~is_valid(snr)})
    return dataclasses.replace(decision, status=status, scores=slot.scores)


def on_beams(slot: SlotView, found: Beamed, sinr: Array, offset_db: Array, target: Any) -> Decision:
    """Send the highest MCSs that meet `target`, if the beams' `sinr` less the offset were true."""
    sinr = 10 ** (-offset_db[:, None] / 10) * sinr
    decision = _blocks(slot, found.served, sinr, ranking.rate(slot.link, sinr), offset_db, target)
    status = found.problem.summed.status
    return dataclasses.replace(decision, status=status, precoder=found.precoder)


def _blocks(
    slot: SlotView, user: Array, snr: Array, rate: Array, offset_db: Array, target: Any
) -> Decision:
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
    # OLLA cannot lower the BLER of MCS 0, so such a user may mostly retransmit. That gets credit
    # too, or the user would take more than its fair share.
    repeated = None if slot.harq.transmissions == 1 else jnp.where(unlimited == 0, ranked, 0)
    is_highest = (index < unlimited) | (index == len(slot.link.code_rate) - 1)
    notes = Notes(unlimited == 0, is_highest, margin_db + offset_db, deviation_db)
    return Decision(user, mcs, bler, goodput, notes, retransmission_credit=repeated)


def moved(offset_db: Array, change_db: Array, notes: Notes) -> Array:
    """The offsets `[M]` after a change, unless the MCS was at its limit in that direction."""
    is_idle = jnp.where(change_db > 0, notes.is_lowest, notes.is_highest)
    offset_db += jnp.where(is_idle, 0, change_db)
    return jnp.clip(offset_db, -_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB)


def stepped(rule: Any, offset_db: Array, feedback: Feedback) -> Array:
    """OLLA's step: up by `step_db` for a NACK, and down by target/(1 − target) of it for an ACK."""
    target, step = (jnp.asarray(x, offset_db.dtype) for x in (rule.target, rule.step_db))
    rise, fall = jnp.where(feedback.nack, step, 0), jnp.where(feedback.ack, step, 0)
    return moved(offset_db, rise - fall * target / (1 - target), feedback.notes)
