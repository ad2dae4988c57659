"""Choose one link's MCS from the forecast of its SINR, and learn from the ACK that follows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._adaptation.limits import less_floor, tightness
from .._adaptation.margins import DB_PER_QUALITY, Margins
from .._adaptation.mcs import best_mcs
from .._coding import information
from .._coding.link import CodedLink, modulations, tables_of
from .._xla.loops import choose
from .posterior import Odds, Posterior, loss_curves
from .predictor import Outlook
from .probing import Probing
from .shifts import Shifts
from .timing import Tracker

# An MCS must have this chance of arriving. If none has, the lowest is sent, since its ACK or NACK
# says the most about the link.
_LEAST_CHANCE = 0.05
# Under a cap, a floor of unavoidable losses is believed only after this many losses too many. With
# fewer, losses that a lower MCS could avoid would be taken for a floor.
_PROOF_OF_A_FLOOR = 6.0
_USUAL_DEVIATE = 1.3  # the Gaussian deviate of a BLER of 0.1
# The chance in each slot that the link starts to follow another hypothesis. A larger one notices a
# change sooner, but keeps more weight on wrong hypotheses.
_SWITCH = 1e-4
# Under a cap nearly every block arrives, so ACKs never rule out low offsets and the MCS would stay
# too low. While the link has lost less than the cap allows, `Learner.allowance` is positive. That
# share of the lowest offsets is then left out, up to the first value. Each further unit adds the
# second to the margin. The third is the allowance's range: a wider one finds the best MCS on
# more links, but can exceed the cap for longer.
_MOST_DISREGARDED, _DB_PER_LOSS, _ALLOWANCES = 0.5, 2.0, (-3.0, 3.0)


class Sent(NamedTuple):
    """What was forecast when a block's MCS was chosen."""

    margins: Margins  # [2, MCS] with `Shifts` and without, both before the posterior's offset
    sinr_db: Array
    level_db: Array  # the SINR over its usual level
    jump_chance: Array  # 0 unless the reports hold their value
    probe: Array  # the block's MCS if it was a probe, or else -1

    @classmethod
    def nothing(cls, link: CodedLink, dtype: np.dtype) -> "Sent":
        """A stand-in for the slots before the first."""
        zero, ones = jnp.zeros((), dtype), jnp.ones((2, len(link.code_rate)), dtype)
        return cls(Margins(ones, ones), zero, zero, zero, jnp.full((), -1, jnp.int32))


class Learner(NamedTuple):
    """What ACKs have taught."""

    posterior: Posterior
    odds: Odds  # of the posterior
    shifts: Shifts
    probing: Probing
    allowance: Array  # Σ (cap/2 − lost) over the blocks so far, clipped
    excess: Array  # Σ (lost − cap), clipped at 0
    blocks: Array

    @classmethod
    def start(cls, link: CodedLink, dtype: np.dtype) -> "Learner":
        """Before any ACK."""
        posterior, zero = Posterior.start(dtype), jnp.zeros((), dtype)
        others = (
            Shifts.start(link, dtype),
            Probing.start(dtype),
            zero + _MOST_DISREGARDED,
            zero,
            zero,
        )
        return cls(posterior, posterior.odds(), *others)

    def learn(
        self, link: CodedLink, cap: Any, sent: Sent, report_db: Array, mcs: Array, ack: Array
    ) -> "Learner":
        """Move on by one slot, with what came back for the block `sent`. An `mcs` of -1 is none."""
        dtype, is_heard = sent.sinr_db.dtype, (mcs >= 0) & (mcs < len(link.code_rate))
        # If the SINR holds and jumps, the slot's own report replaces the forecast. A loss that a
        # jump caused is then not blamed on the offset.
        is_shown = (sent.jump_chance > 0) & jnp.isfinite(report_db)
        jump_chance = jnp.where(is_shown, 0, sent.jump_chance)
        mean_db, deviation_db = (x[:, mcs] for x in sent.margins)
        margins = Margins(mean_db + jnp.where(is_shown, report_db - sent.sinr_db, 0), deviation_db)
        chances, chance, slope = self.odds.of_block(margins, jump_chance)
        works = jnp.where(is_heard, 1 - self.shifts.broken[mcs], 0)
        posterior = self.posterior.learn(chances, ack & is_heard, works).after(
            1, _switch_chance(cap)
        )

        blame = (1 - sent.jump_chance) * jnp.maximum(1 - self.odds.floor() / (1 - chance + 1e-6), 0)
        allowed, lost = jnp.asarray(1 if cap is None else cap, dtype), (~ack).astype(dtype)
        heard = (
            self.shifts.learn(link, sent.level_db, mcs, ack, chance, slope),
            self.probing.learn(mcs == sent.probe, ack, blame),
            jnp.clip(self.allowance + allowed / 2 - lost, *_ALLOWANCES),
            jnp.clip(self.excess + lost - allowed, 0, 2 * _PROOF_OF_A_FLOOR),
            self.blocks + 1,
        )
        return Learner(posterior, posterior.odds(), *choose(is_heard, heard, self[2:]))

    def choose(
        self, link: CodedLink, cap: Any, delay: int, tracker: Tracker, lowest_mcs: Array
    ) -> tuple["Learner", Sent, Array, Array]:
        """Return the learner, what was forecast, the MCS, and its BLER."""
        posterior = self.posterior.after(delay - 1, _switch_chance(cap))
        odds, (outlook, jump_chance) = posterior.odds(), tracker.outlook_with_jumps(delay)
        sinr_db, usual_db = (10 * jnp.log10(x[0]) for x in (outlook.mean, tracker.predictor.usual))
        flat = _flat_margins(link, outlook, odds.mean_offset_db())
        shifted = self.shifts.applied(link, sinr_db - usual_db, flat)
        margins = Margins(*map(jnp.vstack, zip(shifted, flat, strict=True)))

        floor, bonus_db = odds.floor(), jnp.zeros_like(sinr_db)
        if cap is not None:
            cap = jnp.asarray(cap, floor.dtype)
            floor = jnp.where(self.excess > _PROOF_OF_A_FLOOR, floor, 0)
            allowance = jnp.where(floor > cap, _MOST_DISREGARDED, self.allowance)
            odds = odds.without_lowest(jnp.clip(allowance, 0, _MOST_DISREGARDED))
            bonus_db = _DB_PER_LOSS * tightness(cap) * jnp.maximum(allowance - _MOST_DISREGARDED, 0)
        losses = loss_curves(margins._replace(mean_db=margins.mean_db + bonus_db))
        avoidable, exploring = (
            1 - (1 - self.shifts.broken) * (1 - x.with_jumps(jump_chance).avoidable_bler(losses))
            for x in (odds, posterior.exploring_odds(self.blocks))
        )
        size = tables_of(link, floor.dtype).block_size[link.prbs]
        is_allowed = jnp.arange(len(size), dtype=jnp.int32) >= lowest_mcs
        is_allowed &= exploring < 1 - _LEAST_CHANCE
        if cap is not None:
            is_allowed &= avoidable <= less_floor(cap, floor)
        mcs = best = jnp.maximum(best_mcs(size * (1 - exploring), is_allowed), lowest_mcs)

        probing = self.probing
        if cap is None:
            probing, steps = probing.advance(has_room=best < len(size) - 1)
            mcs = _higher(size, best, steps)
        probe = jnp.where(mcs > best, mcs, -1)
        sent = Sent(margins, sinr_db, sinr_db - usual_db, jump_chance, probe)
        return self._replace(probing=probing), sent, mcs, floor + (1 - floor) * avoidable[mcs]


def _switch_chance(cap: Any) -> Any:
    """Under a cap it is lower, since the losses expected of a change count against the cap."""
    return _SWITCH if cap is None else jnp.minimum(_SWITCH, jnp.asarray(cap, jnp.float32) / 200)


def _higher(size: Array, mcs: Array, steps: Array) -> Array:
    """The MCS that is `steps` higher, counting only those with a larger block `size` `[MCS]`."""
    is_under = jnp.cumsum(size > size[mcs], dtype=jnp.int32) < steps
    return jnp.clip(is_under.sum(dtype=jnp.int32), mcs, len(size) - 1)


def _flat_margins(link: CodedLink, outlook: Outlook, offset_db: Array) -> Margins:
    """The margins on a flat channel whose SINR has a Gamma distribution, in true decibels.

    They are found at the SINR plus `offset_db`, which is then taken off again, since a quality
    saturates far from the SINRs that its modulation is used at.
    """
    # The cube root of such an SINR is nearly Gaussian. In dB its lower tail is the longer one, so
    # the deviation is matched at the quantile where blocks are usually sent.
    variance = jnp.minimum(outlook.variance / outlook.mean**2, 2) / 9
    median, low = 1 - variance, 1 - variance - _USUAL_DEVIATE * jnp.sqrt(variance)
    deviation_db = 30 * jnp.log10(median / low) / _USUAL_DEVIATE
    snr = outlook.mean * 10 ** (offset_db / 10) * median**3
    constants = modulations(link).constants.astype(snr.dtype)[..., None]
    quality = information.quality(information.shortfall(snr[None], constants), constants)
    known = Margins.of_quality(link, jnp.full(1, link.prbs, jnp.int32), quality, 0 * quality)
    mean_db = DB_PER_QUALITY * jnp.log(jnp.maximum(1 + known.mean_db / DB_PER_QUALITY, 1e-3))
    return Margins(mean_db - offset_db, jnp.hypot(known.deviation_db, deviation_db[:, None]))
