"""Learn from ACKs how a user's real link differs from the forecast.

The real margin of a block is taken to be

    forecast margin + offset + scatter − (the depth of a burst, while one lasts),

and some blocks may be lost at any margin, as when a grant is missed. That share is the floor.

The offset is a real number that may drift, so it is followed by a Kalman filter whose measurement
is the sign of the margin (assumed density filtering). The scatter, drift, bursts and floor have a
few possible values each. One filter runs for each such hypothesis, and Bayes' rule weighs them by
how well they foretold the ACKs. A little weight is always moved back to the prior, so that the
belief can follow a change (interacting multiple models).
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla.reductions import total
from .margins import DB_PER_QUALITY, Margins, gaussian_tail

# The deviation of an offset before any ACK. A larger one finds a wrong offset in fewer blocks, but
# moves further from a right one.
_UNKNOWN_OFFSET_DB = 3.0
_LARGEST_OFFSET_DB = 30.0
# The chance, for each block, that the link has changed, and the deviation of that change. Larger
# values follow a change sooner, but are more careful on a steady link.
_CHANGE, _CHANGE_DB = 1e-5, 2.0
# After this many slots without a block, a user starts over. Otherwise one whose blocks all look
# hopeless would never be tried again.
_FORGOTTEN_AFTER = 400
_LEAST_LIKELIHOOD = 1e-4  # so that one surprising ACK cannot rule a hypothesis out
# Each likelihood is raised to this power, since losses come in runs and are not independent. A
# higher power finds the right hypothesis sooner, but is more often sure of a wrong one.
_EVIDENCE = 0.4
# An offset that drifts keeps a variance of about this many slots' drift, however many ACKs come.
_SETTLING_SLOTS = 80


class _Hypothesis(NamedTuple):
    prior: float  # up to a common factor
    offset_db: float = _UNKNOWN_OFFSET_DB  # its deviation at the start
    scale: float = 1.0  # of the forecast's own deviation
    scatter_db: float = 0.0
    drift_db: float = 0.003  # of the offset, in one slot
    depth_db: float = 0.0
    activity: float = 0.0  # the share of the time in bursts
    burst_slots: float = 1.0
    floor: float = 0.0


_HYPOTHESES = [
    _Hypothesis(1.0, offset_db=0, drift_db=0),  # the model is right
    _Hypothesis(0.25),
    *(_Hypothesis(0.03, scale=scale) for scale in (0.3, 0.6, 0.8)),
    *(_Hypothesis(0.03, scatter_db=scatter) for scatter in (0.4, 0.8, 1.5, 2.5, 4.5)),
    *(
        _Hypothesis(0.02, scatter_db=scatter, drift_db=drift)
        for drift, scatter in ((0.03, 0), (0.1, 0), (0.1, 1.5), (0.4, 0.5))
    ),
    *(
        _Hypothesis(0.035, depth_db=depth, activity=activity, burst_slots=slots)
        for depth, (activity, slots) in itertools.product(
            (1.5, 3, 5, 8, 12, 20), ((0.2, 3), (0.25, 15), (0.5, 40))
        )
    ),
    *(_Hypothesis(0.004, floor=floor) for floor in (0.03, 0.08, 0.2)),
    _Hypothesis(0.002, scatter_db=1.0, drift_db=0.03, floor=0.08),
]


def _hypotheses(dtype: np.dtype) -> _Hypothesis:
    """Each value as an array `[1, H]`."""
    values = np.array(_HYPOTHESES).T[:, None]
    known = _Hypothesis(*values.astype(dtype))
    return known._replace(prior=known.prior / np.sum(known.prior))


class Correction(NamedTuple):
    """The mean `[M]` of each user's hypotheses, so that a BLER need not be found for each."""

    offset_db: Array  # to be added to the forecast SNR before the margins are found
    scale: Array  # a margin's variance is (scale × the forecast's deviation)² + scatter²
    scatter_db: Array
    burst_chance: Array  # that the coming slot lies in a burst of interference
    depth_db: Array  # what a burst takes off the margin

    def bler(self, margins: Margins) -> Array:
        """`[M, MCS]` the chance that each block is lost."""
        _, scale, scatter_db, chance, depth_db = (x[:, None] for x in self)
        sharpness = lax.rsqrt((scale * margins.deviation_db) ** 2 + scatter_db**2)
        calm, burst = (gaussian_tail((margins.mean_db - x) * sharpness) for x in (0, depth_db))
        return calm + chance * (burst - calm)

    def mean_gain(self) -> Array:
        """About the factor by which the real SNR exceeds the forecast, bursts included."""
        # A burst that takes d dB off the margin needs (1 + d/DB_PER_QUALITY)^2.5 times the SNR.
        burst = (1 + self.depth_db / DB_PER_QUALITY) ** -2.5
        return 10 ** (self.offset_db / 10) * burst**self.burst_chance


class Prediction(NamedTuple):
    """What was believed of each user's block when it was sent."""

    margin_db: Array  # [M] without any offset
    deviation_db: Array  # [M]
    bler: Array  # [M, H] under each hypothesis
    mean_bler: Array  # [M]


class Belief(NamedTuple):
    """Arrays `[M, H]` for each user and hypothesis, as of the last slot that has been heard of."""

    weight: Array
    offset_db: Array
    variance: Array  # of the offset
    burst_chance: Array
    silent_slots: Array  # [M] since the last ACK or NACK

    @classmethod
    def start(cls, users: int, dtype: np.dtype) -> "Belief":
        """Until a first ACK or NACK comes, the model is trusted."""
        known = _hypotheses(dtype)

        def for_all(row: Any) -> Array:
            return jnp.tile(np.asarray(row, dtype), (users, 1))

        return cls(
            weight=for_all(known.offset_db == 0),
            offset_db=for_all(0 * known.offset_db),
            variance=for_all(known.offset_db**2),
            burst_chance=for_all(known.activity),
            silent_slots=jnp.full(users, _FORGOTTEN_AFTER, jnp.int32),
        )

    def after(self, slots: int) -> "Belief":
        """The belief about a later slot."""
        known = _hypotheses(self.weight.dtype)
        memory = np.maximum(1 - 1 / (known.burst_slots * (1 - known.activity)), 0) ** slots
        return self._replace(
            variance=jnp.minimum(self.variance + slots * known.drift_db**2, _UNKNOWN_OFFSET_DB**2),
            burst_chance=known.activity + memory * (self.burst_chance - known.activity),
        )

    def floor(self) -> Array:
        """`[M]` the chance of a loss that no MCS can avoid."""
        return (self.weight * _hypotheses(self.weight.dtype).floor).sum(1)

    def sharpened(self, power: Array) -> "Belief":
        """The belief with each user's weights raised to a `power` `[M]`."""
        weight = (self.weight / self.weight.max(1, keepdims=True)) ** power[:, None]
        return self._replace(weight=weight / weight.sum(1, keepdims=True))

    def correction(self, is_careful: bool) -> Correction:
        """Average the hypotheses.

        If it `is_careful`, the offset's whole variance counts as scatter. Otherwise only the part
        that drift keeps up does. The MCSs are then high enough for ACKs to show when a link is
        better than its forecast.
        """
        known, weight = _hypotheses(self.weight.dtype), self.weight
        offset_db, chance = (total(weight * x) for x in (self.offset_db, self.burst_chance))
        variance = jnp.minimum(self.variance, _SETTLING_SLOTS * known.drift_db**2)
        if is_careful:
            variance = self.variance + (self.offset_db - offset_db[:, None]) ** 2
        return Correction(
            offset_db,
            total(weight * known.scale),
            total(weight * jnp.sqrt(known.scatter_db**2 + variance + 1e-20)),
            chance,
            total(weight * self.burst_chance * known.depth_db) / (chance + 1e-20),
        )

    def predict(self, margin_db: Array, deviation_db: Array) -> Prediction:
        """The BLER of one block `[M]` for each user, under each hypothesis and on average."""
        calm, burst, _ = self._deviates(margin_db, deviation_db)
        calm, burst = gaussian_tail(calm), gaussian_tail(burst)
        floor = _hypotheses(self.weight.dtype).floor
        bler = floor + (1 - floor) * (calm + self.burst_chance * (burst - calm))
        return Prediction(margin_db, deviation_db, bler, total(self.weight * bler))

    def _deviates(self, margin_db: Array, deviation_db: Array) -> tuple[Array, Array, Array]:
        """margin/σ outside and inside a burst, and 1/σ, for the margin's whole deviation σ."""
        known = _hypotheses(self.weight.dtype)
        sharpness = lax.rsqrt(
            (known.scale * deviation_db[:, None]) ** 2 + known.scatter_db**2 + self.variance + 1e-8
        )
        mean_db = margin_db[:, None] + self.offset_db
        return mean_db * sharpness, (mean_db - known.depth_db) * sharpness, sharpness

    def learn(self, ack: Array, nack: Array, prediction: Prediction) -> "Belief":
        """Move on by one slot, with the `ack` or `nack` `[M]` of the block that was predicted."""
        is_heard = ack | nack
        now = self.after(1)._replace(silent_slots=self.silent_slots + 1)
        is_forgotten = now.silent_slots > _FORGOTTEN_AFTER
        silent = Belief.start(len(ack), self.weight.dtype)
        now = _where(is_forgotten, silent, now)
        heard = now._filtered(nack, prediction)._mixed(is_forgotten)
        return _where(is_heard, heard._replace(silent_slots=0 * now.silent_slots), now)

    def _filtered(self, nack: Array, prediction: Prediction) -> "Belief":
        """Bayes' rule, with the offset made Gaussian again."""
        sign = jnp.where(nack, -1, 1).astype(self.weight.dtype)[:, None]
        *deviates, sharpness = self._deviates(prediction.margin_db, prediction.deviation_db)
        deviates = [jnp.clip(sign * x, -4, 8) for x in deviates]
        floor = _hypotheses(self.weight.dtype).floor
        chances = [(1 - floor) * p for p in (1 - self.burst_chance, self.burst_chance)]
        calm, burst = (p * gaussian_tail(-x) for p, x in zip(chances, deviates, strict=True))
        calm += jnp.where(nack[:, None], floor, 0)  # no hypothesis has both a floor and bursts
        densities = [
            p * jnp.exp(-0.5 * x * x) / (2 * np.pi) ** 0.5 / (calm + burst)
            for p, x in zip(chances, deviates, strict=True)
        ]
        # The first two derivatives of the log-likelihood in the offset, in units of the deviation.
        slope = densities[0] + densities[1]
        curvature = slope**2 + densities[0] * deviates[0] + densities[1] * deviates[1]
        offset_db = self.offset_db + self.variance * sharpness * sign * slope
        shrinkage = self.variance * sharpness**2 * jnp.clip(curvature, -0.5, 0.95)

        # A hypothesis is judged by the BLER that it gave `delay` slots earlier, when the block was
        # sent, since choices are made that far ahead.
        likelihood = jnp.where(nack[:, None], prediction.bler, 1 - prediction.bler)
        # XLA vectorises exp and log on a CPU, but not a power.
        weight = self.weight * jnp.exp(_EVIDENCE * jnp.log(likelihood + _LEAST_LIKELIHOOD))
        return self._replace(
            weight=weight / total(weight)[:, None],
            offset_db=jnp.clip(offset_db, -_LARGEST_OFFSET_DB, _LARGEST_OFFSET_DB),
            variance=self.variance * (1 - shrinkage),
            burst_chance=burst / (calm + burst),
        )

    def _mixed(self, is_new: Array) -> "Belief":
        """Move weight back to the prior: `_CHANGE` of it, or all for a user who `is_new`.

        The offsets of the weight that moves are centred on the present mean offset.
        """
        known = _hypotheses(self.weight.dtype)
        change, change_db = (
            jnp.where(is_new, *pair).astype(self.weight.dtype)[:, None]
            for pair in ((1.0, _CHANGE), (_UNKNOWN_OFFSET_DB, _CHANGE_DB))
        )
        weight = (1 - change) * self.weight + change * known.prior
        share = jnp.where(known.offset_db > 0, change * known.prior / weight, 0)
        step_db = total(self.weight * self.offset_db)[:, None] - self.offset_db
        variance = share * change_db**2 + (1 - share) * (self.variance + share * step_db**2)
        return self._replace(
            weight=weight, offset_db=self.offset_db + share * step_db, variance=variance
        )


def _where(is_chosen: Array, chosen: Belief, other: Belief) -> Belief:
    """Each user's part of one belief or the other."""
    return jax.tree.map(
        lambda x, y: jnp.where(is_chosen[:, None] if x.ndim > 1 else is_chosen, x, y), chosen, other
    )
