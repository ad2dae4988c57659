"""Find subcarriers that look like junk: the guard, DC and pilot tones of a raw capture."""

from collections.abc import Sequence

import numpy as np

from .._files.neighbours import noise_tones, stuck_tones
from .._support.text import format_ranges

_LEAST_TONES = 8
_LEAST_ROWS = 16  # in fewer, a weak tone may just be in a fade
_FAR = 100  # Rayleigh fading passes 100 times its median once in 1e30
_MOST_LOUD = 0.25  # of the tones; more than that are the channel, and the others are junk


def _over_median(rows: np.ma.MaskedArray, ordinary: np.ndarray) -> np.ndarray:
    """`[K]` each tone's usual power, over the median of the `ordinary` tones in its row."""
    typical = np.ma.median(rows[:, ordinary], 1).filled(0)
    if not (typical > 0).any():
        return np.ones(rows.shape[1])
    return np.ma.median(rows[typical > 0] / typical[typical > 0, None], 0).filled(1)


def _junk(power: np.ndarray) -> dict[str, np.ndarray]:
    """For each sign of junk that is found, its description and the `[K]` tones that show it."""
    rows = np.ma.masked_invalid(power)
    rows = rows[(rows.filled(0) > 0).any(1)]
    if power.shape[1] < _LEAST_TONES or not len(rows):
        return {}
    is_zero, is_stuck = (rows.max(0) == 0).filled(False), stuck_tones(power)
    is_noise = noise_tones(np.where(is_stuck, np.nan, power))
    ordinary = ~(is_zero | is_stuck | is_noise)
    over_median = _over_median(rows, ordinary)
    if (is_loud := ordinary & (over_median > _FAR)).sum() > _MOST_LOUD * ordinary.sum():
        over_median = _over_median(rows, is_loud)
    is_loud = over_median > _FAR
    is_faint = (over_median < 1 / _FAR) & ordinary & (len(rows) >= _LEAST_ROWS)
    signs = {
        f"up to {10 * np.log10(max(over_median.max(), 1)):.0f} dB over the median": is_loud,
        "zero": is_zero,
        "constant": is_stuck & ~is_loud,
        "only noise, unrelated from tone to tone": is_noise,
        "over 20 dB under the median": is_faint,
    }
    return {words: tones for words, tones in signs.items() if tones.any()}


def junk_warning(
    power: np.ndarray, skipped: Sequence[int], rate: np.ndarray | None = None
) -> str | None:
    """A warning that names the flag, if any tone looks like junk.

    Args:
        power: `[rows, K]` power gains or CNRs; NaN where masked.
        skipped: the tones that are skipped already.
        rate: `[K]`, what each tone carries.
    """
    signs = _junk(power.astype(float))
    if not signs:
        return None
    junk = np.flatnonzero(np.any(list(signs.values()), 0))
    found = "; ".join(f"{format_ranges(np.flatnonzero(x))} {words}" for words, x in signs.items())
    share = ""
    if rate is not None and rate.sum() > 0:
        share = f" They carry {rate[junk].sum() / rate.sum():.0%} of the rate."
    return (
        f"some subcarriers look like junk: {found}.{share}\nLeave them out, with any other guard, "
        f"DC or null tones, by --skip-subcarriers {format_ranges(sorted({*junk, *skipped}))}"
    )
