"""Link adaptation for one link, from delayed SINR reports and ACKs."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._adaptation.belief import Belief
from .._adaptation.choice import Adaptation
from .._adaptation.margins import Margins, of_mcs
from .._coding import information
from .._coding.link import CodedLink, modulations, tables_of
from .._support.checks import as_numbers, check_count, check_number, is_traced
from .._xla.loops import choose, per_device
from .predictor import Outlook
from .probing import Probing
from .shifts import Shifts
from .timing import Tracker

_LONGEST_DELAY = 256
_LARGEST_DB = 200
_LEAST_CHANCE = 0.05  # of arriving. Under it the lowest MCS is sent, whose fate teaches more


class _Slot(NamedTuple):
    """What was believed when a slot's MCS was chosen."""

    belief: Belief
    margins: Margins  # without the belief's offset
    level_db: Array  # the SINR over its usual level


class _Report(NamedTuple):
    sinr_db: Any
    mcs: Any  # -1 without an ACK or NACK
    ack: Any
    is_new: Any


_NO_REPORT = _Report(np.float32("nan"), np.int32(-1), np.False_, np.False_)


class _Memory(NamedTuple):
    tracker: Tracker
    adaptation: Adaptation
    shifts: Shifts
    probing: Probing
    slots: _Slot  # [delay] oldest first
    report: _Report


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinkState:
    """What a `LinkAdapter` remembers; a pytree.

    Attributes:
        sinr_db: the SINR that was predicted for the slot of the last choice.
        bler: the chance that the block of that choice is lost.
        hidden: the adapter's own state.
    """

    sinr_db: Array
    bler: Array
    hidden: Any


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class LinkAdapter:
    """Chooses one link's MCS from late SINR reports and ACKs, with no tuning; a pytree.

    It predicts the SINR from its past, learns from ACKs how the real link differs from that, and
    picks the MCS with the most expected bits. Its methods are pure. For several links, use `vmap`.

    Attributes:
        link: the carrier, as a `CodedLink`. A block takes all its PRBs.
        delay: the slots from a block to the first choice that knows its report, from 1 to 256.
        bler: a cap on each block's BLER, or None.

    >>> adapter = LinkAdapter(CodedLink(52, mcs_table=1))
    >>> state = adapter.observe(adapter.init(), sinr_db=12.0)
    >>> state, mcs = adapter.choose(state)
    >>> print(10 < mcs < 20, state.sinr_db.round())
    True 12.0
    """

    link: CodedLink
    delay: int = 1
    bler: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.link, CodedLink):
            raise ValueError(f"link must be a CodedLink, not {type(self.link).__name__}")
        check_count("delay", self.delay, most=_LONGEST_DELAY)
        if self.bler is not None and not is_traced(self.bler):
            check_number("bler", self.bler, above=0, most=1)

    @jax.jit
    def init(self) -> LinkState:
        """Return the state before any report, in which the SINR is taken to be 0 dB."""
        dtype = np.dtype("float32")
        adaptation, zero = Adaptation.start(1, dtype), jnp.zeros((), dtype)
        ones = jnp.ones((1, len(self.link.code_rate)), dtype)
        slot = _Slot(adaptation.belief, Margins(ones, ones), zero)
        slots = jax.tree.map(lambda x: jnp.repeat(x[None], self.delay, 0), slot)
        learned = Tracker.start(1, self.delay, dtype), adaptation, Shifts.start(self.link, dtype)
        report = _Report(*map(jnp.asarray, _NO_REPORT))
        return per_device(
            LinkState(zero, zero, _Memory(*learned, Probing.start(dtype), slots, report))
        )

    def observe(
        self, state: LinkState, sinr_db: Any, mcs: Any = None, ack: Any = None
    ) -> LinkState:
        """Take in the report of the slot that lies `delay` slots before the next choice.

        Call it at most once between two choices. Reports may be periodic, and some may be lost.

        Args:
            state: the present `LinkState`.
            sinr_db: that slot's SINR over the whole band, or None or NaN if there is no report.
            mcs: the MCS of its block, which need not be the chosen one. None or -1 is no block.
            ack: whether the block was decoded. None or -1 if that is not known.
        """
        _check_state(state)
        if not is_traced(state.hidden.report.is_new) and np.any(state.hidden.report.is_new):
            raise ValueError("this slot has a report already: call `choose` once in every slot")
        if mcs is None and ack is not None:
            raise ValueError("an ack needs the mcs of its block")
        sinr_db = _scalar("sinr_db", math.nan if sinr_db is None else sinr_db, "iuf")
        if not is_traced(sinr_db) and sinr_db > _LARGEST_DB:
            raise ValueError(f"sinr_db must be in dB, and at most {_LARGEST_DB}, not {sinr_db}")
        mcs = _whole("mcs", -1 if mcs is None else mcs, -1, len(self.link.code_rate) - 1)
        ack = _whole("ack", -1 if ack is None else ack, -1, 1, kinds="biu")
        xp: Any = jnp if is_traced(mcs, ack) else np
        report = _Report(sinr_db.astype("float32"), xp.where(ack < 0, -1, mcs), ack > 0, np.True_)
        return dataclasses.replace(state, hidden=state.hidden._replace(report=report))

    def choose(self, state: LinkState, lowest_mcs: Any = 0) -> tuple[LinkState, Array]:
        """Choose the coming slot's MCS. Call it once in every slot, even if nothing is sent.

        Args:
            state: the present `LinkState`.
            lowest_mcs: the lowest that may be chosen. It is also the answer if no MCS meets the
                cap, and the new state's `bler` then shows that.

        Returns:
            The next `LinkState`, and the MCS.
        """
        _check_state(state)
        lowest_mcs = _whole("lowest_mcs", lowest_mcs, 0, len(self.link.code_rate) - 1)
        return self._choose(state, lowest_mcs)

    @jax.jit
    def _choose(self, state: LinkState, lowest_mcs: Array) -> tuple[LinkState, Array]:
        link, dtype, memory = self.link, state.bler.dtype, state.hidden
        if memory.slots.margins.mean_db.shape != (self.delay, 1, len(link.code_rate)):
            raise ValueError(
                "state must come from `init` of an adapter of this delay and MCS table"
            )
        tracker = memory.tracker.step(memory.report.sinr_db[None])
        adaptation, shifts, probing = _after_feedback(self, memory)

        belief, outlook = adaptation.belief.after(self.delay), tracker.outlook(self.delay)
        offset_db = belief.correction(is_careful=False).offset_db
        sinr_db, usual_db = (10 * jnp.log10(x[0]) for x in (outlook.mean, tracker.predictor.usual))
        margins = shifts.applied(link, sinr_db - usual_db, _margins(link, outlook, offset_db))
        slot = _Slot(
            belief, margins._replace(mean_db=margins.mean_db - offset_db[0]), sinr_db - usual_db
        )

        # One link can afford every hypothesis at every MCS, where a cell averages them first.
        bler, hoped = (_blers(slot, x) for x in (0, probing.boost_db(self.delay)))
        bler = adaptation.calibration.applied(bler)
        size = tables_of(link, dtype).block_size[link.prbs]
        goodput = size * (1 - hoped)
        is_allowed = jnp.arange(len(size), dtype=jnp.int32) >= lowest_mcs
        is_allowed &= goodput > _LEAST_CHANCE * size
        if self.bler is not None:
            is_allowed &= bler <= jnp.asarray(self.bler, dtype)
        mcs = jnp.maximum(jnp.where(is_allowed, goodput, 0).argmax().astype(jnp.int32), lowest_mcs)

        slots = jax.tree.map(lambda old, x: jnp.concatenate([old[1:], x[None]]), memory.slots, slot)
        report = per_device(_Report(*map(jnp.asarray, _NO_REPORT)))
        memory = _Memory(tracker, adaptation, shifts, probing, slots, report)
        return LinkState(sinr_db, bler[mcs], memory), mcs

    def tree_flatten(self) -> tuple[tuple[CodedLink, Any], int]:
        """Pytree protocol."""
        return (self.link, self.bler), self.delay

    @classmethod
    def tree_unflatten(cls, delay: int, leaves: Any) -> "LinkAdapter":
        """Pytree protocol; JAX passes placeholders, which cannot be checked."""
        adapter = object.__new__(cls)
        vars(adapter).update(link=leaves[0], bler=leaves[1], delay=delay)
        return adapter


def _blers(slot: _Slot, boost_db: Any) -> Array:
    """`[MCS]` the BLERs, if the margins were larger by `boost_db`."""
    mean_db, deviation_db = slot.margins
    return jax.vmap(slot.belief.predict, 1)(mean_db + boost_db, deviation_db).mean_bler[:, 0]


def _after_feedback(adapter: LinkAdapter, memory: _Memory) -> tuple[Adaptation, Shifts, Probing]:
    """Learn from the block that the newest report is about."""
    link, (_, mcs, ack, _) = adapter.link, memory.report
    slot = jax.tree.map(lambda x: x[0], memory.slots)
    is_heard = (mcs >= 0) & (mcs < len(link.code_rate))
    prediction = slot.belief.predict(*(of_mcs(x, mcs[None]) for x in slot.margins))
    bler = memory.adaptation.calibration.applied(prediction.mean_bler)
    adaptation = memory.adaptation.learn(
        (is_heard & ack)[None], (is_heard & ~ack)[None], prediction._replace(mean_bler=bler)
    )
    known = slot.belief.correction(is_careful=True)
    width_db = jnp.hypot(known.scale * prediction.deviation_db, known.scatter_db)
    shifts = memory.shifts.learn(link, slot.level_db, mcs, ack, bler[0], width_db[0])
    probing = memory.probing.learn(ack, adapter.delay)
    return adaptation, *choose(is_heard, (shifts, probing), (memory.shifts, memory.probing))


def _margins(link: CodedLink, outlook: Outlook, offset_db: Array) -> Margins:
    """The margins on a flat channel whose SINR has a Gamma distribution."""
    # The cube root of such an SINR is nearly Gaussian: take its median, and one deviation less.
    spread = jnp.minimum(outlook.variance / outlook.mean**2, 2) / 9
    roots = jnp.stack([1 - spread, 1 - spread - jnp.sqrt(spread)])
    snr = (outlook.mean * 10 ** (offset_db / 10))[None] * roots**3
    constants = modulations(link).constants.astype(snr.dtype)[..., None, None]
    quality = information.quality(information.shortfall(snr[None], constants), constants)
    prbs = jnp.full(1, link.prbs, jnp.int32)
    return Margins.of_quality(link, prbs, quality[:, 0], (quality[:, 0] - quality[:, 1]) ** 2)


def _check_state(state: Any) -> None:
    if not isinstance(state, LinkState):
        hint = ": `choose` returns a state and an MCS" * isinstance(state, tuple)
        raise ValueError(f"state must be a LinkState, not {type(state).__name__}{hint}")


def _scalar(name: str, value: Any, kinds: str) -> Any:
    """One number whose dtype is of these `kinds`; on the host, unless it is traced."""
    number = as_numbers(name, value)
    if number.shape:
        raise ValueError(f"{name} must be one number, not of shape {number.shape}: use vmap")
    if number.dtype.kind not in kinds:
        kind = "real" if "f" in kinds else "whole"
        raise ValueError(f"{name} must be a {kind} number, not {value!r}")
    return number if is_traced(number) else np.asarray(number)


def _whole(name: str, value: Any, least: int, most: int, kinds: str = "iu") -> Any:
    number = _scalar(name, value, kinds)
    if not is_traced(number) and not least <= int(number) <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {number}")
    return number.astype("int32")
