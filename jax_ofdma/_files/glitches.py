"""Find the packets to which a receiver's gain control gave a wrong gain."""

import numpy as np

_LEAST_JUMP = 2**0.5  # in amplitude
_UNUSUAL_STEP = 8.0  # times the median step; a Gaussian step passes that once in ten million
_MOST_CHANGE = 0.3  # of a packet's shape; unrelated Rayleigh magnitudes give 0.43


def _own_glitches(magnitudes: np.ndarray) -> np.ndarray:
    """`[packets]`, from one user's `magnitudes` `[packets, K]`, which are NaN where not seen."""
    level = np.sqrt(np.nanmean(magnitudes**2, 1))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(level, 2, "reflect"), 5)
    usual = np.median(around, 1)
    # Fading moves the amplitude in steps of one size, also where it is deep.
    has_jumped = abs(level - usual) > _UNUSUAL_STEP * np.median(abs(np.diff(level)))
    has_jumped &= np.maximum(level / usual, usual / level) > _LEAST_JUMP
    # A wrong gain leaves the shape over the tones as it was. A blockage lets the noise show.
    steps = np.ma.masked_invalid(np.diff(magnitudes / level[:, None], axis=0) ** 2)
    change = np.pad(steps.mean(1).filled(np.inf), 1, constant_values=np.inf)
    limit = min(3 * np.median(change), _MOST_CHANGE)
    return has_jumped & (np.minimum(change[:-1], change[1:]) <= limit)


def find_glitches(gains: np.ndarray) -> np.ndarray:
    """`[T, M]` the packets of `gains` `[T, M, K]` whose level jumps, and is back within two."""
    found = np.zeros(gains.shape[:2], bool)
    for user in range(gains.shape[1]):
        magnitudes = abs(gains[:, user]).astype(float)
        heard = (magnitudes > 0).any(1)
        if heard.sum() > 16:
            found[heard, user] = _own_glitches(magnitudes[heard])
    return found
