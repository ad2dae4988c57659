"""Whether a device's figures agree with the reference's.

`found` is `[copies, problems, ...]`, from a batch that repeats the problems. `expected` is
`[problems, ...]`. A NaN in either never agrees.
"""

from typing import NamedTuple

import numpy as np

_STANDARD_ERRORS = 4.5  # chance alone goes beyond this once in 10,000 comparisons of 32 runs
_ROUNDING = 1e-3  # allowed on top, since runs on the same random numbers have almost no scatter


class Agreement(NamedTuple):
    """A relative difference, and the most that it may be."""

    measure: str
    difference: float
    allowed: float

    @property
    def used(self) -> float:
        """The share of what is allowed that the difference takes."""
        return float(np.nan_to_num(self.difference / self.allowed, nan=np.inf, posinf=np.inf))


def one_by_one(found: np.ndarray, expected: np.ndarray, median: float, worst: float) -> Agreement:
    """Compare each problem. Of the `median` and the `worst`, return that nearer to its limit."""
    expected = expected.reshape(1, len(expected), -1)
    errors = found.reshape(len(found), *expected.shape[1:]) - expected
    errors = np.linalg.norm(errors, axis=-1) / np.linalg.norm(expected, axis=-1)
    both = (
        Agreement("median problem", float(np.median(errors)), median),
        Agreement("worst problem", float(errors.max()), worst),
    )
    return max(both, key=lambda x: x.used)


def in_the_mean(found: np.ndarray, expected: np.ndarray) -> Agreement:
    """Compare the means of closed loops, in which rounding soon changes the course of a run."""
    differences = (found.mean(0) - expected) / expected.mean()
    standard_error = differences.std(ddof=1) / len(differences) ** 0.5
    allowed = float(_STANDARD_ERRORS * standard_error + _ROUNDING)
    return Agreement("mean", abs(float(differences.mean())), allowed)
