"""What ACKs teach about one link: Bayes' rule on a grid of SINR offsets.

A block arrives unless it is lost for no reason, or

    forecast margin + offset + scatter − (the depth of a burst, while one lasts) < 0.

The posterior covers the offset, and `hypotheses` about the other terms and about how the offset
moves. It keeps its whole shape. That matters on a steady link, where ACKs only show that the offset
lies above some value, which no Gaussian can express. A cell cannot afford a grid for each user, and
has `_adaptation.belief`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._adaptation.margins import Margins, gaussian_tail
from .._xla.fusion import materialise
from . import hypotheses
from .hypotheses import BURST, CALM, CURVES, DRIFTING, IN_BURSTS, WIDE, WITHOUT_BURSTS, Curve

_STEP_DB = 0.5  # a finer grid takes more time, and the MCSs are about 1 dB apart
_OFFSETS_DB = _STEP_DB * np.arange(-60, 36)
# The prior of the offset. More weight near 0 gains on links that are as reported, and takes more
# blocks to learn those that are not.
_FIRST_OFFSET_DB, _JUMP_DB = 1.2, 3.0  # the mean absolute size of the offset, and of its jumps
_NO_OFFSET = 0.5  # the prior chance that the reports are right
_ANYWHERE = 0.03  # the share of first offsets, and of jumps, that may land on any offset
_KEEPS_OFFSET = 0.5  # the share of jumps and of switches of hypothesis that keep the offset
_LEAST_LIKELIHOOD = 1e-6  # so that one surprising ACK cannot rule an offset out
# To explore, a choice leaves out up to this share of the lowest offsets, and half of it after this
# many blocks. That costs a short link 0.2%, and keeps a long one from settling on too low an MCS.
_EXPLORATION, _HALF_EXPLORATION_BLOCKS = 0.3, 1000
# A choice counts long bursts with this part of their chance, so that an ACK can show their end.
_LONG_BURSTS = 0.4

_dot = functools.partial(jnp.dot, precision="highest")


def _around(centre_db: np.ndarray, size_db: float) -> np.ndarray:
    """`[..., offsets]` a Laplace distribution, with a little weight everywhere."""
    near = np.exp(-abs(_OFFSETS_DB - centre_db[..., None]) / size_db)
    return (1 - _ANYWHERE) * near / near.sum(-1, keepdims=True) + _ANYWHERE / len(_OFFSETS_DB)


def _deviates(margins: Margins, curves: list[Curve]) -> tuple[Array, Array]:
    """Margins in deviations `[..., curves, offsets]`, and 1 over those deviations.

    The `margins` `[2, ...]` are those that `Shifts` gives, and those of a flat channel.
    """
    dtype = margins.mean_db.dtype
    is_flat, scale, scatter_db, depth_db = np.array(curves, dtype).T.reshape(
        4, *[1] * (margins.mean_db.ndim - 1), -1, 1
    )
    mean_db, deviation_db = (
        jnp.where(is_flat > 0, x[1, ..., None, None], x[0, ..., None, None]) for x in margins
    )
    sharpness = lax.rsqrt((scale * deviation_db) ** 2 + scatter_db**2)
    mean_db, sharpness = materialise((mean_db, sharpness))
    return (mean_db + (_OFFSETS_DB.astype(dtype) - depth_db)) * sharpness, sharpness


def loss_curves(margins: Margins) -> Array:
    """`[MCS, curves without bursts × offsets]` the BLERs of `margins` `[2, MCS]`."""
    return lax.collapse(materialise(gaussian_tail(_deviates(margins, WITHOUT_BURSTS)[0])), 1)


class Odds(NamedTuple):
    """The joint chance of each offset and each BLER curve, or of a loss to the floor."""

    by_curve: Array  # [curves, offsets]
    by_floor: Array  # [offsets]

    @property
    def offsets(self) -> Array:
        """`[offsets]` the chance of each."""
        return self.by_curve.sum(0) + self.by_floor

    def mean_offset_db(self) -> Array:
        """The mean of the offset."""
        return (self.offsets * _OFFSETS_DB.astype(self.by_floor.dtype)).sum()

    def floor(self) -> Array:
        """The chance of a loss that no MCS can avoid."""
        return self.by_floor.sum() / self.offsets.sum()

    def with_jumps(self, chance: Array) -> "Odds":
        """The odds if the SINR has jumped with that `chance`, which the widest curve covers."""
        jumped = chance * self.by_curve
        moved = (self.by_curve - jumped).at[CURVES.index(WIDE)].add(jumped.sum(0))
        return self._replace(by_curve=moved)

    def without_lowest(self, share: Array) -> "Odds":
        """The odds without that `share` of them which has the lowest offsets."""
        kept = jnp.clip((jnp.cumsum(self.offsets) - share) / self.offsets, 0, 1)
        return Odds(self.by_curve * kept[None], self.by_floor * kept)

    def avoidable_bler(self, losses: Array) -> Array:
        """`[MCS]` the BLERs among the blocks that escape the floor, from `loss_curves`."""
        met, bursts = jnp.split(self.by_curve, [len(WITHOUT_BURSTS)])
        under_the_grid = jnp.zeros((), met.dtype)
        for burst, curve in zip(bursts, IN_BURSTS, strict=True):
            steps = round(curve.depth_db / _STEP_DB)  # a burst is a lower offset of the first curve
            met = met.at[0, :-steps].add(burst[steps:])
            under_the_grid += burst[:steps].sum()
        return (_dot(losses, materialise(met).ravel()) + under_the_grid) / self.by_curve.sum()

    def of_block(self, margins: Margins, jump_chance: Array) -> tuple[Array, Array, Array]:
        """The chances that a block with `margins` `[2]` arrives; see `with_jumps`.

        Returns:
            Those for each curve and offset, their mean, and its slope in 1/dB of the first margin.
        """
        deviates, sharpness = _deviates(margins, CURVES)
        sharpness *= (1 - jump_chance) * np.array(
            [[not x.is_flat] for x in CURVES], sharpness.dtype
        )
        chances = materialise(gaussian_tail(-deviates))
        chances += jump_chance * (chances[CURVES.index(WIDE), None] - chances)
        slopes = materialise(jnp.exp(-0.5 * deviates**2) * sharpness / (2 * np.pi) ** 0.5)
        met = self.by_curve.ravel() / self.offsets.sum()
        return chances, _dot(met, chances.ravel()), _dot(met, slopes.ravel())


class Posterior(NamedTuple):
    """The belief about one link in the slot whose ACK comes next."""

    weight: Array  # [H, offsets]

    @classmethod
    def start(cls, dtype: np.dtype) -> "Posterior":
        """The prior."""
        offsets = (1 - _NO_OFFSET) * _around(np.zeros(()), _FIRST_OFFSET_DB)
        offsets += _NO_OFFSET * (_OFFSETS_DB == 0)
        return cls(jnp.asarray(hypotheses.prior(dtype) * offsets.astype(dtype)))

    def odds(self, factor: np.ndarray | float = 1) -> Odds:
        """The posterior summed by curve. `factor` `[H, 1]` scales the hypotheses' weights."""
        chances = hypotheses.curve_chances(self.weight.dtype)
        chances = factor * np.column_stack([chances, 1 - chances.sum(1)])
        met = _dot(chances.T.astype(self.weight.dtype), self.weight)
        return Odds(met[:-1], met[-1])

    def exploring_odds(self, blocks: Array) -> Odds:
        """The odds to choose by, after that many `blocks`.

        A higher MCS also shows whether the link is better than believed. That is worth more if the
        offset moves. It is also worth more on an old link, which will probably last long.
        """
        dtype = self.weight.dtype
        is_moving = sum(hypotheses.column(x, dtype) for x in ("jump_chance", "drift_db")) > 0
        moving = jnp.where(is_moving, materialise(self.weight).sum(1, keepdims=True), 0).sum()
        odds = self.odds(np.where(hypotheses.column("burst_slots", dtype) > 3, _LONG_BURSTS, 1))
        share = _EXPLORATION * (moving + blocks / (blocks + _HALF_EXPLORATION_BLOCKS))
        return odds.without_lowest(share * odds.offsets.sum())

    def learn(self, chances: Array, ack: Array, works: Array) -> "Posterior":
        """Take in the fate of a block, given the `chances` of `Odds.of_block`.

        Its MCS `works` with that chance. If that is 0, a loss teaches nothing. Only `after` makes
        the weights add up to 1 again.
        """
        arrives = materialise(_dot(hypotheses.curve_chances(chances.dtype), chances))
        likelihood = jnp.where(ack, arrives, 1 - works * arrives)
        return Posterior(self.weight * (likelihood + _LEAST_LIKELIHOOD))

    def after(self, slots: int, switch_chance: Array) -> "Posterior":
        """The belief about a later slot, if in each the link may switch to any hypothesis."""
        if not slots:
            return self
        weight, dtype = materialise(self.weight), self.weight.dtype
        by_offset, by_hypothesis = materialise((weight.sum(0), weight.sum(1, keepdims=True)))
        unit, stays = 1 / by_offset.sum(), (1 - hypotheses.column("jump_chance", dtype)) ** slots
        jumps = _KEEPS_OFFSET * np.eye(len(_OFFSETS_DB))
        jumps += (1 - _KEEPS_OFFSET) * _around(_OFFSETS_DB, _JUMP_DB)
        landing = _dot(unit * by_offset, jumps.astype(dtype))
        arriving = (1 - stays) * unit * by_hypothesis + slots * switch_chance * hypotheses.prior(
            dtype
        )

        starts, ends = hypotheses.burst_changes(slots, dtype)
        into_bursts = starts * weight[CALM] - ends * weight[BURST]
        variance = slots * (hypotheses.column("drift_db", dtype)[DRIFTING] / _STEP_DB) ** 2
        curvature = jnp.diff(jnp.pad(weight[DRIFTING], ((0, 0), (1, 1))), 2)
        drifted = np.minimum(variance / 2, 1 / 3) * curvature
        rest = jnp.zeros_like(weight[DRIFTING.stop :])
        moved = jnp.concatenate([*materialise([-into_bursts, into_bursts, drifted]), rest])
        landing, arriving, stays, moved = materialise((landing, arriving, unit * stays, moved))
        return Posterior(materialise(stays * (weight + moved) + arriving * landing[None]))
