"""The status codes, and how a bad value becomes one.

Compiled code cannot raise an error, and one bad problem should not stop its batch. So the values of
a problem are tested as it is solved, and its result carries the code of what was wrong.
"""

import enum
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The outcome of one problem. Any code but 0 comes with no power and a NaN objective.

    A code names the input that was bad, and its `message` says what that input must be.
    `UNREACHABLE` is the exception: it comes with the allocation that gets nearest to the rates.
    """

    SOLVED = 0
    BAD_CNR = 1
    BAD_ERROR = 2
    BAD_BUDGET = 3
    BAD_WEIGHTS = 4
    OUT_OF_RANGE = 5
    BAD_TABLE = 6
    BAD_TEMPERATURE = 7
    BAD_MULTIPLIER = 8
    BAD_PACKET_BITS = 9
    BAD_OPTION = 10
    BAD_LIMIT = 11
    BAD_DECISION = 12
    BAD_RATES = 13
    BAD_POWER = 14
    UNREACHABLE = 15
    BAD_CELL = 16
    BAD_MAX_SNR = 17

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "solved",
    Status.BAD_CNR: "a CNR is negative, NaN or infinite: convert dB to linear, "
    "mask unused subcarriers, and check that the noise power is positive",
    Status.BAD_ERROR: "an error variance is negative, NaN or infinite: give it as a linear power",
    Status.BAD_BUDGET: "the budget is negative, NaN or infinite: give it as a linear power",
    Status.BAD_WEIGHTS: "a weight is negative, NaN or infinite, or a score is NaN",
    Status.OUT_OF_RANGE: "CNR times budget exceeds 1e30: check their units",
    Status.BAD_TABLE: "the rate table needs rising rates and thresholds, and 0 < ber < a",
    Status.BAD_TEMPERATURE: "the temperature must be positive and finite",
    Status.BAD_MULTIPLIER: "the multiplier must be positive and finite",
    Status.BAD_PACKET_BITS: "packet_bits must be finite and at least 1",
    Status.BAD_OPTION: "an option's power is negative or NaN, or its value is NaN or +inf",
    Status.BAD_LIMIT: "a BLER cap must be above 0 and at most 1, and max_bits not negative",
    Status.BAD_DECISION: "a rule must give each group of PRBs to one user or to -1, choose "
    "MCSs of the link's table or -1, and keep any powers within the budget: look for a NaN or a "
    "negative SNR in it",
    Status.BAD_RATES: "min_rates and ratios must be finite and not negative, and a ratio above 0",
    Status.BAD_POWER: "max_power must not be negative or NaN, and circuit_power must be positive",
    Status.UNREACHABLE: "the rates were not reached: `reachable` is the share of them that was",
    Status.BAD_CELL: "a user's cell must be one of the cells, counted from 0, or -1 for none",
    Status.BAD_MAX_SNR: "max_snr must be positive: give it as a linear ratio",
}


def is_positive(values: Array) -> Array:
    """Whether values are positive and finite."""
    return (values > 0) & (values < jnp.inf)


def first_fault(faults: Mapping[Status, ArrayLike], otherwise: ArrayLike = 0) -> Array:
    """Return the first code in `faults` that has a True entry, or `otherwise` if none has."""
    status = otherwise
    for code, is_bad in reversed(list(faults.items())):
        status = jnp.where(jnp.any(is_bad), code.value, status)
    return jnp.asarray(status, jnp.int32)
