"""The radios: each turns a rule's decision and the true channel into signal and interference."""

from ..._channel.observation import Observation
from .antenna import OneAntenna
from .beams import Beamforming
from .interface import Radio


def radio_for(seen: Observation) -> Radio:
    """The radio that sends over this kind of channel."""
    return OneAntenna() if seen.h is None else Beamforming()
