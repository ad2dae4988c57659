"""Every public name; `jax_ofdma` serves them on first use."""

from ._allocation.baselines import fading_inversion, water_filling
from ._allocation.continuous.allocate import allocate_continuous
from ._allocation.discrete.allocate import allocate_discrete
from ._allocation.discrete.table import RateTable
from ._allocation.formulas import (
    average_ber,
    average_rate,
    expected_rate,
    optimal_power,
    required_power,
)
from ._allocation.priced import allocate_at_price
from ._allocation.result import (
    Allocation,
    DiscreteAllocation,
    SoftAllocation,
    Status,
    raise_for_status,
)
from ._allocation.scoring import Score, score
from ._allocation.soft import soft_allocate_continuous, soft_allocate_discrete, straight_through
from ._channel.csi import CSI
from ._channel.model import Channel, Draw
from ._channel.ofdm import PROFILES, Numerology, Pilots, Profile
from ._channel.trace import Trace
from ._numerics.loops import bisect, golden_section

__all__ = [
    "fading_inversion",
    "water_filling",
    "allocate_continuous",
    "allocate_discrete",
    "RateTable",
    "average_ber",
    "average_rate",
    "expected_rate",
    "optimal_power",
    "required_power",
    "allocate_at_price",
    "Allocation",
    "DiscreteAllocation",
    "SoftAllocation",
    "Status",
    "raise_for_status",
    "Score",
    "score",
    "soft_allocate_continuous",
    "soft_allocate_discrete",
    "straight_through",
    "CSI",
    "Channel",
    "Draw",
    "PROFILES",
    "Numerology",
    "Pilots",
    "Profile",
    "Trace",
    "bisect",
    "golden_section",
]
