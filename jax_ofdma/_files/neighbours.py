"""What neighbouring tones say of each other. A channel is smooth over them, and noise is not.

Only magnitudes are compared, so a packet's phase and delay do not matter, nor whether it fades.
"""

import numpy as np

_MOST_ROWS = 2048
_LEAST_ROWS = 32
_RELATED, _UNRELATED = 0.2, 0.3  # in `_distances`
_WEAK = 0.25  # noise alone has at most this part of the power of a tone with a channel
_SEAM = 3.0  # the band's two edges lie this many times further apart than neighbours do
_LEAST_SEAM = 1.4  # or this many times further than any two, since noise adds to all distances


def sample_rows(array: np.ndarray) -> np.ndarray:
    """`[rows, K]` from all over `[..., K]`; the same rows for arrays of one shape."""
    count = array.size // array.shape[-1]
    rows = np.arange(count)
    if count > _MOST_ROWS:
        rows = np.random.default_rng(0).integers(count, size=_MOST_ROWS)
    return array[np.unravel_index(rows, array.shape[:-1])]


def _relative(power: np.ndarray) -> np.ma.MaskedArray:
    """The rows of `power` `[rows, K]` that hold something, each over its own mean."""
    rows = np.ma.masked_less(np.ma.masked_invalid(power.astype(float)), 0)
    mean = rows.mean(1).filled(0)
    return rows[mean > 0] / mean[mean > 0, None]


def _distances(rows: np.ma.MaskedArray) -> np.ndarray:
    """`[K]` the mean squared step in magnitude to the next tone, and from the last to the first.

    It is over the two tones' mean power. Independent Rayleigh magnitudes give 0.43.
    """
    following = np.roll(rows, -1, 1)
    steps = (np.ma.sqrt(rows) - np.ma.sqrt(following)) ** 2
    return (2 * steps.mean(0) / (rows + following).mean(0)).filled(np.nan)


def stuck_tones(power: np.ndarray) -> np.ndarray:
    """`[K]` the tones of `power` `[rows, K]` that repeat one value, or one for each user."""
    repeats = np.full(power.shape[1], np.nan)  # the chance that two rows agree
    for tone, column in enumerate(power.T):
        counts = np.unique(column[column > 0], return_counts=True)[1]
        if (rows := counts.sum()) >= _LEAST_ROWS // 2:
            repeats[tone] = counts @ (counts - 1) / (rows * (rows - 1))
    # Coarse numbers repeat on every tone.
    usual = 1 if np.isnan(repeats).all() else np.nanmedian(repeats)
    return (repeats > np.clip(10 * usual, 0.2, 0.9)) & (usual < 0.5)


def noise_tones(power: np.ndarray) -> np.ndarray:
    """`[K]` the tones that are weak and unrelated to both neighbours, where others are related."""
    found, rows = np.zeros(power.shape[1], bool), _relative(power)
    live = np.flatnonzero((rows.count(0) >= _LEAST_ROWS) & (rows.filled(0) > 0).any(0))
    if len(live) < 8:
        return found
    rows = rows[:, live]
    after, level = _distances(rows), rows.mean(0).filled(0)
    nearest = np.fmin(after, np.roll(after, 1))
    if (is_related := nearest < _RELATED).sum() >= 4:
        found[live] = (nearest > _UNRELATED) & (level < _WEAK * np.median(level[is_related]))
    return found


def is_fft_order(gains: np.ndarray) -> bool:
    """Whether the band's edges meet in the middle of `gains` `[..., K]`, and its middle is cut."""
    power, tones = abs(sample_rows(gains)).astype(float) ** 2, gains.shape[-1]
    power[:, stuck_tones(power)] = np.nan
    power[:, noise_tones(power)] = np.nan
    rows = _relative(power)
    live = np.flatnonzero((rows.count(0) >= _LEAST_ROWS) & (rows.filled(0) > 0).any(0))
    lower = np.searchsorted(live, (tones + 1) // 2)  # how many would lie above the carrier
    if min(lower, len(live) - lower) < 4:
        return False
    distances, gaps = _distances(rows[:, live]), np.diff(live, append=live[0] + tones)
    middle, ends = distances[lower - 1], distances[-1]
    if gaps[lower - 1] > gaps[-1] + 3:  # guard tones lie in the middle
        return bool(ends < middle)
    # A sorted band may lack its middle tones, and be steep there.
    beside = max(distances[lower - 2], distances[lower], np.nanmedian(distances))
    beside *= gaps[lower - 1] ** 2
    others = np.nanmax(np.delete(distances, lower - 1))
    return bool(middle > min(_SEAM * max(ends, beside), _LEAST_SEAM * max(others, beside)))
