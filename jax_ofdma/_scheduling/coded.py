"""A coded cell over time: the slot loop with transport blocks and their delayed ACKs."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from .._coding.link import CodedLink
from .._support.checks import check_count
from .blocks.harq import HARQ
from .blocks.receiver import Receiver
from .blocks.transport import BlockTransport
from .log import SlotLog
from .loop import Loop
from .measurements import CodedReport, Measurements, report
from .rules.forecast import ForecastRule
from .rules.interface import Rule, check_rule
from .rules.olla import OLLA
from .runs import follow_policy, log_policy
from .slots import Policy, SlotInfo, SlotState
from .traffic import Traffic

_LONGEST_ACK_DELAY = 1024


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        *("channel", "budget", "link", "traffic", "bler", "olla", "averaging_slots"),
        *("rule", "harq", "receiver", "temperature"),
    ],
    meta_fields=["ack_delay", "method"],
)
@dataclasses.dataclass(frozen=True)
class CodedScheduler:
    """A `Scheduler` that sends one transport block per user and slot; a pytree.

    In each slot a policy sets the users' weights, and a rule chooses their PRBs and MCSs. The base
    station can send a lost block's bits again once it has heard of the loss, and until then they
    are not in `SlotState.queue`. `SlotState.average_rate` counts the bits that were expected to
    arrive.

    Attributes:
        channel: a `Channel` or a `Trace`, with one gain per PRB; for several antennas, an
            `ArrayChannel` or an `ArrayTrace`.
        budget: total power, spread evenly over the PRBs.
        link: the carrier, as a `CodedLink`.
        traffic: a `Traffic`, or None for full buffers.
        bler, method: short for `rule=ForecastRule(bler=bler, method=method)`.
        olla: short for `rule=olla`.
        ack_delay: slots from a block to the first slot that can use its ACK or NACK.
        averaging_slots: the time constant of `SlotState.average_rate`.
        rule: a `ForecastRule`, which is the default, an `OLLA`, a `SALAD`, or your own `Rule`.
        harq: a `HARQ`, or None to send a lost block's bits as a new block.
        receiver: a `Receiver`, if the real link differs from what the pilots show.
        temperature: if given, the bits served keep their values, but have the gradients of
            `soft_allocate_coded` at this temperature. Without it their gradients are 0.
    """

    channel: Any
    budget: Any
    link: CodedLink
    traffic: Traffic | None = None
    bler: Any = None
    olla: OLLA | None = None
    ack_delay: int = 4
    averaging_slots: Any = 50.0
    rule: Rule | None = None
    harq: HARQ | None = None
    receiver: Receiver | None = None
    temperature: Any = None
    method: str = "full"

    def init(self, key: Array) -> SlotState:
        """Return the first `SlotState`, with empty queues and the first slot's channel.

        Args:
            key: a JAX random key.
        """
        return self._loop().init(key)

    def step(self, key: Array, state: SlotState, weights: Any) -> tuple[SlotState, SlotInfo]:
        """Serve one slot.

        Args:
            key: a JAX random key.
            state: the present `SlotState`.
            weights: `[M]` the users' weights in this slot.

        Returns:
            The next `SlotState`, and a `SlotInfo` whose `allocation` is a `Grant`, or for
            several antennas an `ArrayGrant`.
        """
        return self._loop().step(key, state, weights)[:2]

    def run(self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0) -> CodedReport:
        """Follow a policy from the start, and average what happens.

        Args:
            key: a JAX random key.
            policy: a function from a `SlotState` to weights `[M]`.
            slots: the number of slots that are counted.
            warm_up: the number of slots before those, which are not counted.

        Returns:
            A `CodedReport`.
        """
        return report(CodedReport, follow_policy(self, key, policy, slots, warm_up))

    def measure(
        self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0, delay_slots: int = 256
    ) -> Measurements:
        """Do the same as `run`, and also measure retransmissions, drops and the tail of the delay.

        Args:
            key, policy, slots, warm_up: as in `run`.
            delay_slots: for traffic without a deadline, delays are told apart up to this length.

        Returns:
            `Measurements`.
        """
        return follow_policy(self, key, policy, slots, warm_up, delay_slots)

    def log(self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0) -> SlotLog:
        """Do the same as `run`, and keep every slot in place of the averages.

        Args:
            key, policy, slots, warm_up: as in `run`. The warm-up is not in the log.

        Returns:
            A `SlotLog`, which takes 29 bytes for each slot and user.
        """
        return log_policy(self, key, policy, slots, warm_up)

    def _loop(self) -> Loop:
        check_count("ack_delay", self.ack_delay, most=_LONGEST_ACK_DELAY)
        if not hasattr(self.channel, "_observe_slot"):
            raise ValueError(
                f"channel must be a Channel or a Trace, not {type(self.channel).__name__}"
            )
        for name, kind in (("olla", OLLA), ("harq", HARQ), ("receiver", Receiver)):
            if not isinstance(part := getattr(self, name), kind | None):
                raise ValueError(f"{name} must be None or of type {kind.__name__}, not {part!r}")
        transport = BlockTransport(
            self.link,
            self.budget,
            self._rule(),
            self.receiver or Receiver(),
            self.harq or HARQ(transmissions=1, processes=_LONGEST_ACK_DELAY),
            self.ack_delay,
            self.temperature,
        )
        return Loop(self.channel, transport, self.traffic, self.budget, self.averaging_slots)

    def _rule(self) -> Rule:
        if self.rule is None and self.olla is None:
            return ForecastRule(self.bler, method=self.method)
        if self.rule is not None and self.olla is not None:
            raise ValueError("give either rule or olla: each says who decides")
        rule: Any = self.olla if self.rule is None else self.rule
        check_rule(rule)
        if self.bler is not None or self.method != "full":
            raise ValueError(
                f"a cell with the rule {type(rule).__name__} takes no BLER cap and no method: "
                "they are settings of ForecastRule"
            )
        return rule
