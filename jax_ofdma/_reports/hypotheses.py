"""The ways in which one link may differ from its forecast, as tables for `posterior`.

The priors trade speed on a link that is as forecast against speed on one that is not. They were
set on `experiments.tournament` and `experiments.linkgym`, with other seeds than those report.
"""

import itertools
from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """How a block's chance of arriving follows from its margin."""

    is_flat: bool  # whether it takes a flat channel's margin, and not that of `Shifts`
    scale: float = 1.0  # of the forecast's own deviation
    scatter_db: float = 0.15  # a deviation that is added to that
    depth_db: float = 0.0  # what a burst takes off the margin


_CALM, _ROUGH = (Curve(False, scatter_db=x) for x in (0.5, 1.3))
WIDE = Curve(True, scatter_db=3.5)
WITHOUT_BURSTS = [
    _CALM,
    _ROUGH,
    Curve(False, 0.6),
    Curve(True, 0.3, scatter_db=0.03),
    Curve(True),
    WIDE,
]
IN_BURSTS = [_CALM._replace(depth_db=x) for x in (1.5, 3, 6, 10, 15)]
CURVES = WITHOUT_BURSTS + IN_BURSTS


class Hypothesis(NamedTuple):
    """One state of one kind of link."""

    prior: float  # up to a common factor
    curve: Curve
    floor: float = 0.0  # the chance of a loss at any MCS, as when a grant is missed
    burst_slots: float = 0.0  # in a burst, its mean length
    jump_chance: float = 0.0  # of the offset, in each slot
    drift_db: float = 0.0  # the offset's standard deviation in each slot


_ACTIVITY = 0.25  # the share of the time in bursts
_FEW_FLOORS = {0.0: 1.0, 0.08: 0.1}  # each with its factor on the prior
# By depth, the mean lengths in slots and their priors. Brief dips are usual on a band that fades.
_LENGTHS = (
    {3: 0.3},
    {3: 0.3, 15: 0.01, 100: 0.01},
    {3: 0.01, 15: 0.01, 100: 0.01},
    {15: 0.01, 100: 0.01},
    {3: 0.01, 15: 0.01, 100: 0.01},
)
_BURSTS = [
    (lengths[length] * _FEW_FLOORS[floor], curve, floor, length)
    for curve, lengths in zip(IN_BURSTS, _LENGTHS, strict=True)
    for floor, length in itertools.product(_FEW_FLOORS, lengths)
]
_DRIFTS = (_CALM, 0.03), (_CALM, 0.12), (_CALM, 0.4), (_ROUGH, 0.4), (WIDE, 0.2)
_DRIFTING = [
    Hypothesis(0.03 * _FEW_FLOORS[floor], curve, floor, drift_db=drift_db)
    for floor, (curve, drift_db) in itertools.product(_FEW_FLOORS, _DRIFTS)
]
HYPOTHESES = [
    *(Hypothesis(prior * (1 - _ACTIVITY), _CALM, floor) for prior, _, floor, _ in _BURSTS),
    *(
        Hypothesis(prior * _ACTIVITY, curve, floor, length)
        for prior, curve, floor, length in _BURSTS
    ),
    *_DRIFTING,
    *(
        Hypothesis(1.0 if x == _CALM else 0.5 if x.scatter_db < 1 else 0.1, x)
        for x in WITHOUT_BURSTS
    ),
    *(
        Hypothesis(0.003, curve, floor)
        for curve, floor in itertools.product(WITHOUT_BURSTS, (0.03, 0.06, 0.12, 0.25))
    ),
    *(
        Hypothesis(0.03 * _FEW_FLOORS[floor], _CALM, floor, jump_chance=chance)
        for floor, chance in itertools.product(_FEW_FLOORS, (0.002, 0.02))
    ),
    *(Hypothesis(0.01, _CALM, jump_chance=chance) for chance in (0.1, 0.3)),
]
# The first rows are pairs, between which a link moves when a burst starts or ends.
CALM, BURST = slice(len(_BURSTS)), slice(len(_BURSTS), 2 * len(_BURSTS))
DRIFTING = slice(BURST.stop, BURST.stop + len(_DRIFTING))


def column(name: str, dtype: np.dtype) -> np.ndarray:
    """`[H, 1]` a number of each hypothesis."""
    return np.array([[getattr(x, name)] for x in HYPOTHESES], dtype)


def prior(dtype: np.dtype) -> np.ndarray:
    """`[H, 1]`."""
    return column("prior", dtype) / column("prior", dtype).sum()


def burst_changes(slots: int, dtype: np.dtype) -> np.ndarray:
    """`[2, pairs, 1]` the chances that a calm link is in a burst `slots` later, and the reverse."""
    length = np.array([[length] for *_, length in _BURSTS])
    forgotten = 1 - (1 - 1 / (length * (1 - _ACTIVITY))) ** slots
    return np.array([_ACTIVITY * forgotten, (1 - _ACTIVITY) * forgotten], dtype)


def curve_chances(dtype: np.dtype) -> np.ndarray:
    """`[H, curves]` the chance that each curve decides a block. The rest is lost to the floor."""
    is_own = np.eye(len(CURVES), dtype=dtype)[[CURVES.index(x.curve) for x in HYPOTHESES]]
    return is_own * (1 - column("floor", dtype))
