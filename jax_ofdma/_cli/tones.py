"""Find subcarriers that look like junk: the guard, DC and pilot tones of a raw capture."""

from collections.abc import Sequence

import numpy as np

from .._support.text import format_ranges

_MOST_ROWS = 2048
_LEAST_TONES = 8
_LEAST_ROWS = 16  # in fewer, a weak tone may just be in a fade
_FAR = 100  # Rayleigh fading passes 100 times its median once in 1e30


def sample_rows(array: np.ndarray) -> np.ndarray:
    """`[rows, K]` from all over `[..., K]`; the same rows for arrays of one shape."""
    count = array.size // array.shape[-1]
    rows = np.arange(count)
    if count > _MOST_ROWS:
        rows = np.random.default_rng(0).integers(count, size=_MOST_ROWS)
    return array[np.unravel_index(rows, array.shape[:-1])]


def _junk(power: np.ndarray) -> dict[str, np.ndarray]:
    """For each sign of junk that is found, its description and the `[K]` tones that show it."""
    rows = np.ma.masked_invalid(power)
    typical = np.ma.median(rows, 1)
    heard = typical.filled(0) > 0
    if power.shape[1] < _LEAST_TONES or not heard.any():
        return {}
    rows = rows[heard]
    over_median = np.ma.median(rows / typical[heard, None], 0).filled(1)
    signs = {
        f"up to {10 * np.log10(max(over_median.max(), 1)):.0f} dB over the median": over_median
        > _FAR,
        "zero": (rows.max(0) == 0).filled(False),
    }
    if len(rows) >= _LEAST_ROWS:
        is_fixed = (np.ma.ptp(rows, 0) == 0).filled(False) & (rows.count(0) >= _LEAST_ROWS)
        signs["over 20 dB under the median"] = (over_median < 1 / _FAR) & ~signs["zero"]
        if is_fixed.mean() < 0.5:
            signs["constant"] = is_fixed & ~np.any(list(signs.values()), 0)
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
