"""Means and quantiles of a stream: reduced per chunk on the device, merged in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

Tally = dict[str, np.ndarray]  # histograms, and `Moments` stacked into arrays [3, ...]
QUANTILES = (0.05, 0.5, 0.95)
# Four numbers for each draw: wrong bits divided by a unit, bits sent, their difference, the unit.
BIT_COUNTS = "bit_counts"

# A draw in a deep fade has a BER near 0.2, so this is the sum of ten such draws.
_LEAST_BER_SUM = 2.0

# Histogram bins are the leading bits of a float32: 256 per octave, from 2⁻¹⁶ to 2⁸.
_DROPPED_BITS = 15
_FIRST_BIN = (127 - 16) << 8
_BINS = 24 << 8


class Moments(NamedTuple):
    """What is kept of a figure's values over all draws so far."""

    draws: Any
    mean: Any
    squares: Any  # the sum of squared deviations from the mean


def scheme_entries(tally: Tally, index: int) -> Tally:
    """The entries of the scheme `index`, whose keys are "index/name", by their names."""
    prefix = f"{index}/"
    return {key.removeprefix(prefix): x for key, x in tally.items() if key.startswith(prefix)}


def chunk_sums(values: Array, valid: Array) -> Array:
    """`[4, ...]`: count, rough mean, and the sums of deviations from it and of their squares."""
    valid = jnp.broadcast_to(valid, values.shape)
    count = valid.astype(values.dtype).sum(0)
    centre = jnp.where(valid, values, 0).sum(0) / jnp.maximum(count, 1)
    deviation = jnp.where(valid, values - centre[None], 0)
    return jnp.stack([count, centre, deviation.sum(0), (deviation * deviation).sum(0)])


def chunk_histogram(values: Array, valid: Array) -> Array:
    """Counts `[M, bins]` of values `[draws, M]`; the first bin holds what rounds to 0."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    index = jnp.clip((bits >> _DROPPED_BITS) - _FIRST_BIN, 0, _BINS - 1)
    users = values.shape[1]
    empty = jnp.zeros((users, _BINS), jnp.int32)
    return empty.at[jnp.arange(users, dtype=jnp.int32), index].add(valid.astype(jnp.int32))


def merge(tally: Tally, chunk: dict[str, Any]) -> Tally:
    """A new tally with one more chunk's sums and histograms, by Chan's pairwise update."""
    merged = {}
    for name, part in chunk.items():
        if np.issubdtype(part.dtype, np.integer):
            merged[name] = tally.get(name, 0) + np.asarray(part, np.int64)
            continue
        count, centre, first, second = np.asarray(part, float)
        offset = first / np.maximum(count, 1)
        old_count, old_mean, old_squares = tally.get(name, (0, 0, 0))
        weight, change = count / np.maximum(old_count + count, 1), centre + offset - old_mean
        squares = (
            old_squares + np.maximum(second - first * offset, 0) + change**2 * old_count * weight
        )
        merged[name] = np.stack([old_count + count, old_mean + change * weight, squares])
    return merged


def tally_draws(
    run: Callable[[int, int], dict[str, Any]], first: int, draws: int, size: int
) -> Tally:
    """Merge `run(start, count)` over `draws` from the index `first` on, in chunks of `size`."""
    tally: Tally = {}
    for done in range(0, draws, size):
        tally = merge(tally, run(first + done, min(size, draws - done)))
    return tally


def estimate(moments: np.ndarray) -> dict[str, Any]:
    """The mean and the half-width of its 95% Student interval; None without enough draws."""
    count, mean, squares = moments
    freedom = np.maximum(count - 1, 1)
    half_width = special.stdtrit(freedom, 0.975) * np.sqrt(squares / freedom / np.maximum(count, 1))
    missing: Any = None
    return {
        "mean": np.where(count > 0, mean, missing).tolist(),
        "ci95": np.where(count > 1, half_width, missing).tolist(),
    }


def is_within(found: dict[str, Any], fraction: float) -> bool:
    """Whether the interval of an `estimate` is at most that fraction of its mean."""
    return found["ci95"] is not None and found["ci95"] <= fraction * found["mean"]


def estimate_ber(moments: np.ndarray) -> dict[str, Any]:
    """`estimate`, with no interval where the draws are too few to hold their share of deep fades.

    Rare fades carry much of a low BER. A sample that lacks them has both a low mean and a low
    variance, so its own spread cannot show that it is too small.
    """
    count, mean, squares = moments
    is_constant = squares <= count * (1e-3 * mean) ** 2  # as with perfect CSI
    found = estimate(moments)
    missing: Any = None
    trusted = is_constant | (count * mean >= _LEAST_BER_SUM)
    return found | {"ci95": np.where(trusted, np.array(found["ci95"], object), missing).tolist()}


def estimate_pooled_ber(bit_counts: np.ndarray) -> dict[str, Any]:
    """Wrong bits over bits sent, from the moments of `BIT_COUNTS`, by the delta method."""
    count, (wrong, sent, _, unit), (own, of_sent, of_difference, _) = bit_counts
    if sent <= 0:
        return {"mean": None, "ci95": None}
    ratio, covariance = wrong / sent, (own + of_sent - of_difference) / 2
    squares = max(own - 2 * ratio * covariance + ratio**2 * of_sent, 0)
    return estimate_ber(np.array([count[0], ratio * unit, squares * (unit / sent) ** 2]))


def quantiles(counts: np.ndarray) -> dict[str, float | None]:
    """`QUANTILES` of one histogram, interpolated within a bin, which is 0.4% wide at most."""
    edges = ((np.arange(_BINS + 1, dtype=np.int32) + _FIRST_BIN) << _DROPPED_BITS).view(np.float32)
    cumulative = np.cumsum(counts)

    def at(fraction: float) -> float | None:
        if not cumulative[-1]:
            return None
        rank = fraction * cumulative[-1]
        index = int(np.searchsorted(cumulative, rank))
        above = (cumulative[index] - rank) / counts[index]
        return float(edges[index + 1] - above * (edges[index + 1] - edges[index])) if index else 0.0

    return {str(fraction): at(fraction) for fraction in QUANTILES}
