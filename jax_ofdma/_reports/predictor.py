"""Predict one user's SINRs from its past reports, and learn the error of that prediction.

The linear SINR of a fading channel is band-limited, so it is close to a weighted sum of its past.
The weights are fitted by recursive least squares, in the QR form that float32 can bear. All
subbands share them. Every row of the fit is relative to its own size, so the level does not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import delay_line
from .._xla.loops import choose
from .least_squares import solve, with_rows

LIMITS_DB = -60.0, 80.0
_ORDER = 8  # the past reports that are weighed; more predict further, but take longer to learn
_WINDOW = 16  # the last reports, whose range limits the usual SINR and the next report
# The reports over which the weights, the usual SINR and the error are averaged. Longer memories are
# more exact on a steady link, but follow a change of speed or level later.
_FIT_MEMORY, _MEAN_MEMORY, _ERROR_MEMORY = 500, 100, 50
_LEEWAY = 1.25  # the usual SINR stays within this factor of the window's range
_OUTLIER = 3.0  # errors are clipped at this many deviations, so that a glitch cannot spoil the fit
_LARGEST_RISE = 10.0  # a report is clipped at this many times the largest in the window
_FIRST_ERROR, _LEAST_ERROR = 0.3, 1e-5  # deviations, relative to the SINR
# A subband's error is proportional to (its SINR)^_OWN_SHARE·(the band's mean)^(1 − _OWN_SHARE).
_OWN_SHARE = 0.25


class Outlook(NamedTuple):
    """The linear SINR of each subband `[B]` in a coming slot."""

    mean: Array
    variance: Array


class _Squares(NamedTuple):
    """Running means of squares, relative to the SINR."""

    error: Array  # [J] of the prediction
    shared: Array  # of the mean of its error over the subbands, one report ahead
    step: Array  # of the difference between the errors of neighbouring subbands
    from_usual: Array  # of a report's distance from the usual SINR
    change: Array  # of its distance from the report before


class Predictor(NamedTuple):
    """What is known of one user with B subbands, for 1 to J evenly spaced reports ahead."""

    recent: Array  # [reports, B] linear SINRs, newest first
    usual: Array  # [B] the running mean of those that are at least J reports old
    root: Array  # [F, F + J] the triangular factor of the past features, and their targets
    weights: Array  # [F, J]
    squares: _Squares
    surprises: Array  # max(error − its usual limit, 0) of each of the last reports
    reports: Array
    missed: Array  # the reports that were lost since the last that came

    @classmethod
    def start(cls, subbands: int, steps: int, dtype: np.dtype) -> "Predictor":
        """Before any report, the SINR is taken to be 0 dB."""
        prior, square = _prior(steps, subbands).astype(dtype), jnp.full((), _FIRST_ERROR**2, dtype)
        return cls(
            jnp.ones((max(_ORDER + steps, _WINDOW), subbands), dtype),
            jnp.ones(subbands, dtype),
            jnp.zeros((len(prior), len(prior) + steps), dtype),
            jnp.asarray(prior),
            _Squares(jnp.tile(square, steps), square, 0 * square, square, square),
            jnp.zeros(_ORDER + steps, dtype),
            jnp.zeros((), dtype),
            jnp.zeros((), dtype),
        )

    def with_report(self, sinr_db: Array, ridge: float = 0.0) -> "Predictor":
        """Take in a report `[B]`. Where it is NaN, the prediction stands in for it.

        The `ridge` holds the weights nearer to their prior, for reports that are noisy.
        """
        steps, is_known = len(self.squares.error), ~jnp.isnan(sinr_db)
        has_come, is_first = is_known.any(), self.reports == 0
        sinr = 10 ** (jnp.clip(sinr_db, *LIMITS_DB) / 10)
        guess = jnp.minimum(self.outlook(jnp.ones((), sinr.dtype)).mean, self.recent.max())
        newest = jnp.where(is_known, jnp.minimum(sinr, _LARGEST_RISE * self.recent.max()), guess)
        first = jnp.where(is_known, sinr, jnp.nanmean(sinr))[None]
        recent = delay_line.with_newest(self.recent, newest)
        recent = jnp.where(is_first & has_come, first, recent)

        memory = jnp.clip(self.reports - steps + 1, 1, _MEAN_MEMORY)
        usual = self.usual + (recent[steps] - self.usual) / memory
        # After a blockage, the usual SINR is moved to the window's range at once.
        level = recent.mean(1) / usual.mean()
        usual *= jnp.clip(1, level.min() / _LEEWAY, level.max() * _LEEWAY)
        predicted, size = (x[:, 0] for x in self._predicted(self._features(0)))
        error = jnp.sqrt((((recent[0] - predicted) / size) ** 2).mean())
        expected = _OUTLIER * jnp.sqrt(self.squares.error[0]) + jnp.sqrt(self.squares.change)
        surprise = jnp.maximum(error - expected, 0)
        surprises = delay_line.with_newest(self.surprises, jnp.where(is_first, 0, surprise))
        moved = self._replace(recent=recent, surprises=surprises)
        heard = moved._replace(usual=usual, reports=self.reports + 1, missed=0 * self.missed)
        heard = choose(self.reports >= steps, heard._fitted(is_known, ridge), heard)
        return choose(has_come, heard, moved._replace(missed=self.missed + 1))

    def _fitted(self, is_known: Array, ridge: float) -> "Predictor":
        """Score the predictions of the newest J reports, and add them to the fit."""
        steps, dtype = len(self.squares.error), self.usual.dtype
        features, targets = self._features(steps), self.recent[steps - 1 :: -1].T
        predicted, size = self._predicted(features)
        share = is_known.astype(dtype) / is_known.sum(dtype=dtype)
        limit = _OUTLIER * jnp.sqrt(self.squares.error)[None]
        raw = (targets - predicted) / size
        error = jnp.clip(raw, -limit, limit)
        from_usual, change = (
            (share * jnp.minimum(abs(self.recent[0] - x) / self.usual, _OUTLIER) ** 2).sum()
            for x in (self.usual, self.recent[1])
        )
        step = (jnp.diff(error[:, 0]) ** 2).sum() / max(len(error) - 1, 1)
        square, shared = (share[:, None] * error**2).sum(0), (share * error[:, 0]).sum() ** 2
        latest = _Squares(square, shared, step, from_usual, change)
        rate = 1 / jnp.clip(self.reports / 3, 2, _ERROR_MEMORY)
        squares = _Squares(
            *(
                jnp.maximum(old + rate * (new - old), _LEAST_ERROR**2)
                for old, new in zip(self.squares, latest, strict=True)
            )
        )

        trust = (limit / jnp.maximum(abs(raw), limit)).min(1) * jnp.sqrt(share) / size[:, 0]
        trust /= 1 + (self.surprises.max() / limit[0, 0]) ** 2
        trust = jnp.where(self.reports >= _ORDER + steps, trust, 0)  # all features are real by then
        rows = jnp.concatenate([features, targets], 1) * trust[:, None]
        root = with_rows((1 - 0.5 / _FIT_MEMORY) * self.root, rows)
        prior = np.hstack([np.eye(len(root)), _prior(steps, len(rows))]).astype(dtype)
        # The pull towards the prior grows with the error, so noisy reports get no large weights.
        firmness = squares.error[0] + ridge / len(rows) ** 0.5
        weights = solve(with_rows(root, firmness * prior))
        return self._replace(root=root, weights=weights, squares=squares)

    def _features(self, back: int) -> Array:
        """`[B, F]` as of `back` reports ago."""
        own = jnp.concatenate([self.recent[back : back + _ORDER], self.usual[None]]).T
        if len(own) == 1:
            return own
        return jnp.concatenate([own, jnp.tile(own[:, ::_ORDER].mean(0), (len(own), 1))], 1)

    def _predicted(self, features: Array) -> tuple[Array, Array]:
        """The predictions `[B, J]`, and the sizes to which their errors are relative."""
        own = features[:, : _ORDER + 1]
        predicted = jnp.dot(features, self.weights, precision="highest")
        predicted = jnp.clip(predicted, own.min(1)[:, None] / 10, own.max(1)[:, None] * 3)
        size = (predicted + own.mean(1, keepdims=True)) / 2
        if len(own) > 1:  # the relative error is smaller at a peak than in a fade
            size = size**_OWN_SHARE * size.mean(0, keepdims=True) ** (1 - _OWN_SHARE)
        return predicted, size

    def outlook(self, ahead: Array) -> Outlook:
        """The SINRs `ahead` report periods after the newest report, which need not be whole."""
        predicted, size = self._predicted(self._features(0))
        error, _, _, from_usual, change = self.squares
        steps = jnp.arange(1, len(error) + 1, dtype=error.dtype)
        near = jnp.maximum(1 - abs(jnp.clip(ahead, 1, len(error)) - steps), 0)[None]
        mean, deviation = ((near * x).sum(1) for x in (predicted, size * jnp.sqrt(error)[None]))

        # Large weights magnify a glitch or a step while it is among the features. Until it has
        # left them, the prediction moves towards the lower of the last two reports.
        magnified = self.surprises[:_ORDER].max() ** 2 * (near * self.weights**2).sum()
        drift = jnp.minimum(change * jnp.maximum(ahead, 1) ** 2, 2 * from_usual) + _LEAST_ERROR**2
        share_held, held = magnified / (magnified + drift), self.recent[:2].min(0)
        mean += share_held * (held - mean)
        deviation += share_held * (held * jnp.sqrt(drift) - deviation)

        # Less than one period ahead, interpolate between the newest report and the prediction.
        # The report's weight falls faster if successive reports are nearly independent.
        novelty = jnp.minimum(change / (2 * from_usual), 1)
        kept = jnp.maximum(1 - ahead, 0) ** (1 + 1.5 * novelty**4)
        mean += kept * (self.recent[0] - mean)
        variance = deviation**2 * (1 - kept) * (1 - kept + 2 * kept * novelty)

        # Each lost report was replaced by its prediction. After several, the mean returns to the
        # usual SINR, and the variance to that of the reports.
        stale = -jnp.expm1(-0.5 * novelty * self.missed**2)
        variance += stale * (from_usual * self.usual**2 - stale * variance)
        return Outlook(mean + stale * (self.usual - mean), variance)

    def correlations(self) -> tuple[Array, Array]:
        """The correlation between the errors of any two subbands, and that of neighbours."""
        error, shared, step, *_ = self.squares
        subbands = len(self.usual)
        overall = jnp.clip((subbands * shared / error[0] - 1) / max(subbands - 1, 1), 0, 1)
        return overall, jnp.clip(1 - step / (2 * error[0]), overall, 1)


def _prior(steps: int, subbands: int) -> np.ndarray:
    """`[F, J]` weights that give the newest report, with a little of the usual level."""
    weights = np.zeros((_ORDER + (1 if subbands == 1 else 3), steps))
    weights[0], weights[_ORDER] = 0.8, 0.2
    return weights
