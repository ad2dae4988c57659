"""A coded cell over time: the slot loop with transport blocks and their delayed ACKs."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._channel.network import NetworkChannel
from .._channel.source import check_channel
from .._coding.link import CodedLink
from .base import BaseScheduler
from .blocks.harq import HARQ
from .blocks.receiver import Receiver
from .blocks.transport import BlockTransport
from .classes import UserClass, check_classes, for_users
from .log import SlotLog
from .loop import Loop
from .measurements import CodedReport, report
from .network.interface import NetworkRule
from .network.transport import NetworkTransport, network_of
from .ranges import check_count_field
from .rules.forecast import ForecastRule
from .rules.interface import Rule, check_rule, is_network_rule
from .rules.olla import OLLA
from .rules.robust_mmse import RobustMMSE
from .rules.salad import SALAD
from .runs import follow_policy, log_policy
from .slots import Policy
from .traffic import Traffic


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        *("channel", "budget", "link", "traffic", "bler", "olla", "averaging_slots"),
        *("rule", "harq", "receiver", "temperature", "classes"),
    ],
    meta_fields=["ack_delay", "method", "exchange_delay"],
)
@dataclasses.dataclass(frozen=True)
class CodedScheduler(BaseScheduler):
    """A `Scheduler` that sends one transport block per user and slot; a pytree.

    In each slot a policy sets the users' weights, and a rule chooses their PRBs and MCSs. A policy
    may instead return scores `[M, K]`, which choose the owners as in `SlotView.owners`.

    The base station can send a lost block's bits again once it has heard of the loss, and until
    then they are not in `SlotState.queue`. `SlotState.average_rate` counts the bits that were
    expected to arrive.

    Attributes:
        channel: a `Channel` or a `Trace`, with one gain per PRB; for several antennas, an
            `ArrayChannel` or an `ArrayTrace`; for many cells, a `NetworkChannel`; or your own
            `ChannelSource`.
        budget: a cell's total power. The built-in rules for one cell spread it evenly.
        link: the carrier, as a `CodedLink`.
        traffic: a `Traffic`, or None for full buffers.
        bler, method: short for `rule=ForecastRule(bler=bler, method=method)`.
        olla: short for `rule=olla`.
        ack_delay: slots from a block to the first slot that can use its ACK or NACK.
        averaging_slots: the time constant of `SlotState.average_rate`.
        rule: a `ForecastRule`, which is the default, an `OLLA`, a `SALAD`, or your own `Rule`.
            In a network, each cell runs it alone, unless it is a `NetworkRule`.
        harq: a `HARQ`, or None to send a lost block's bits as a new block.
        receiver: a `Receiver`, if the real link differs from what the pilots show.
        temperature: if given, the bits served keep their values, but have the gradients of what
            the true channel delivers on soft shares of the groups. Without it their gradients are
            0. It is in the unit of a score, or of a weight's logarithm; 0.2 is a good start.
        classes: a list of `UserClass`, if users differ in their needs. It replaces `traffic`.
        exchange_delay: the slots from a `NetworkRule`'s plan to the slot that follows it.
    """

    channel: Any
    budget: Any
    link: CodedLink
    traffic: Traffic | None = None
    bler: Any = None
    olla: OLLA | None = None
    ack_delay: int = 4
    averaging_slots: Any = 50.0
    rule: Rule | NetworkRule | None = None
    harq: HARQ | None = None
    receiver: Receiver | None = None
    temperature: Any = None
    method: str = "full"
    classes: Sequence[UserClass] | None = None
    exchange_delay: int = 0

    def run(self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0) -> CodedReport:
        """Follow a policy from the start, and average what happens.

        Args:
            key: a JAX random key.
            policy: a function from a `SlotState` to weights `[M]`, or to scores `[M, K]`.
            slots: the number of slots that are counted.
            warm_up: the number of slots before those, which are not counted.

        Returns:
            A `CodedReport`.
        """
        return report(CodedReport, follow_policy(self, key, policy, slots, warm_up))

    def log(self, key: Array, policy: Policy, slots: int, *, warm_up: int = 0) -> SlotLog:
        """Do the same as `run`, and keep every slot in place of the averages.

        Args:
            key, policy, slots, warm_up: as in `run`. The warm-up is not in the log.

        Returns:
            A `SlotLog`, which takes 29 bytes for each slot and user.
        """
        return log_policy(self, key, policy, slots, warm_up)

    def _loop(self) -> Loop:
        check_count_field(self, "ack_delay")
        check_count_field(self, "exchange_delay")
        check_channel(self.channel)
        for name, kind in (("olla", OLLA), ("harq", HARQ), ("receiver", Receiver)):
            if not isinstance(part := getattr(self, name), kind | None):
                raise ValueError(f"{name} must be None or of type {kind.__name__}, not {part!r}")
        classes = () if self.classes is None else self.classes
        check_classes(classes)
        if classes and self.traffic is not None:
            raise ValueError("give either traffic or classes: each class has its own traffic")
        target = for_users(classes, "bler_target", 1, float)
        settings, rule = (self.traffic, self.budget, self.averaging_slots), self._rule()
        if (network := network_of(self.channel)) is None:
            if is_network_rule(rule) or self.exchange_delay:
                raise ValueError("a network rule and an exchange_delay need a NetworkChannel")
            transport = self._transport(rule, target)
            return Loop(self.channel, transport, *settings, classes=tuple(classes))
        cells = self._network_transport(network, rule, target)
        cell = cells.membership.cell
        return Loop(self.channel, cells, *settings, classes=tuple(classes), cell=cell)

    def _transport(self, rule: Rule, target: Array | None) -> BlockTransport:
        """That of one cell, whose users' classes have the BLER targets `target`."""
        return BlockTransport(
            self.link,
            self.budget,
            rule if target is None else _held_to(rule, target),
            self.receiver or Receiver(),
            self.harq or HARQ(transmissions=1, processes=self.ack_delay),
            self.ack_delay,
            self.temperature,
            target,
        )

    def _network_transport(
        self, network: NetworkChannel, rule: Any, target: Array | None
    ) -> NetworkTransport:
        if self.temperature is not None:
            raise ValueError(
                'a network has no gradients: leave out temperature, or train by "perturb"'
            )
        plans = rule if is_network_rule(rule) else None
        if plans is not None:
            rule = ForecastRule() if getattr(plans, "rule", None) is None else plans.rule
            check_rule(rule)
            if is_network_rule(rule):
                raise ValueError("the `rule` of a network rule must be one for a single cell")
        of_cell = functools.partial(self._transport, rule)
        links = network._membership, network._interference
        return NetworkTransport(of_cell, target, *links, plans, self.exchange_delay)

    def _rule(self) -> Any:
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


def _held_to(rule: Rule, target: Array) -> Rule:
    """A built-in rule whose BLER target is at most `target` `[M]`. Others read the slot's."""
    if not isinstance(rule, ForecastRule | OLLA | SALAD | RobustMMSE):
        return rule
    own = jnp.asarray(1 if rule.target is None else rule.target, target.dtype)
    return dataclasses.replace(rule, target=jnp.minimum(own, target))
