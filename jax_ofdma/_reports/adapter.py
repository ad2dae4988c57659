"""Link adaptation for one link, from delayed SINR reports and ACKs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._coding.link import CodedLink
from .._numerics import delay_line
from .._support.checks import as_numbers, check_count, check_number, is_traced
from .._xla.loops import per_device
from .learner import Learner, Sent
from .timing import Tracker

_LONGEST_DELAY = 256
_LARGEST_DB = 200


class _Report(NamedTuple):
    sinr_db: Any
    mcs: Any  # -1 without an ACK or NACK
    ack: Any
    is_new: Any


_NO_REPORT = _Report(np.float32("nan"), np.int32(-1), np.False_, np.False_)


class _Learned(NamedTuple):
    tracker: Tracker
    learner: Learner
    sent: Sent  # [delay] oldest first

    def packed(self) -> tuple[Array, Callable[[Array], "_Learned"]]:
        """All values as one vector, and a function that unpacks such a vector.

        A plain call spends most of its time on handing over arrays, of which this has about 40.
        """
        vector, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype("float32"), self))
        return vector, lambda x: jax.tree.map(lambda y, z: y.astype(z.dtype), unravel(x), self)


class _Memory(NamedTuple):
    learned: Array  # packed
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
        bler: a cap on each block's BLER, or None. Blocks that are lost at any MCS, as when a grant
            is missed, can exceed it. `LinkState.bler` then says so, and the MCS does not sink.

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
        memory = _Memory(self._start().packed()[0], _Report(*map(jnp.asarray, _NO_REPORT)))
        zero = jnp.zeros((), "float32")
        return per_device(LinkState(zero, zero, memory))

    def _start(self) -> _Learned:
        dtype = np.dtype("float32")
        return _Learned(
            Tracker.start(1, self.delay, dtype),
            Learner.start(self.link, dtype),
            delay_line.filled(Sent.nothing(self.link, dtype), self.delay),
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
        link, (packed, report), (first, unpack) = self.link, state.hidden, self._start().packed()
        if packed.shape != first.shape:
            raise ValueError(
                "state must come from `init` of an adapter of this delay and MCS table"
            )
        tracker, learner, under_way = unpack(packed)
        tracker = tracker.step(report.sinr_db[None])
        oldest = jax.tree.map(lambda x: x[0], under_way)
        learner = learner.learn(link, self.bler, oldest, report.sinr_db, report.mcs, report.ack)
        learner, sent, mcs, bler = learner.choose(link, self.bler, self.delay, tracker, lowest_mcs)
        under_way, _ = delay_line.push(under_way, sent)
        report = per_device(_Report(*map(jnp.asarray, _NO_REPORT)))
        packed, _ = _Learned(tracker, learner, under_way).packed()
        return LinkState(sent.sinr_db, bler, _Memory(packed, report)), mcs

    def tree_flatten(self) -> tuple[tuple[CodedLink, Any], int]:
        """Pytree protocol."""
        return (self.link, self.bler), self.delay

    @classmethod
    def tree_unflatten(cls, delay: int, leaves: Any) -> "LinkAdapter":
        """Pytree protocol; JAX passes placeholders, which cannot be checked."""
        adapter = object.__new__(cls)
        vars(adapter).update(link=leaves[0], bler=leaves[1], delay=delay)
        return adapter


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
