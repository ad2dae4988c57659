"""What the coded slot asks of a radio."""

from typing import Any, Protocol

from jax import Array

from ..._channel.observation import Observation
from ..rules.interface import Decision
from ..rules.view import SlotView


class Radio(Protocol):
    """The part of a slot that depends on the base station's antennas. It has no state."""

    shares_prbs: bool  # whether several users can be sent something on one PRB

    def check(self, decision: Decision, slot: SlotView) -> None:
        """Raise unless the decision says where to send, in a shape that this radio takes."""

    def place(self, decision: Decision, slot: SlotView) -> tuple[Array, Array]:
        """Return `[M, K]` the PRBs that each user is given, and whether that can be sent."""

    def grant(self, decision: Decision, slot: SlotView, used: Array, **blocks: Array) -> Any:
        """The result that users see, for `blocks` that are sent on the PRBs `used` `[M, K]`."""

    def receive(self, seen: Observation, slot: SlotView, grant: Any) -> tuple[Array, Array | None]:
        """The true signal and interference `[M, K]`, over the noise. The latter may be None."""
