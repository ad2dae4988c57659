"""Published figures of networks, and float64 references that share no method with the library."""

import itertools

import numpy as np

import jax_ofdma as jo

PERCENTILES = 5, 10, 25, 50, 75, 90, 95
# Coupling loss and SINR in dB: the means over the 21 companies of 3GPP R1-165974, at 6 GHz.
CALIBRATION = {
    "umi": (
        (74.79, 82.05, 96.19, 112.23, 125.80, 136.37, 142.30),
        (-6.97, -3.23, 0.49, 5.54, 13.14, 20.71, 23.94),
    ),
    "uma": (
        (86.00, 93.66, 106.10, 120.35, 133.91, 144.73, 150.38),
        (-9.48, -4.63, 0.42, 5.83, 13.95, 21.73, 24.71),
    ),
}
CALIBRATION_CARRIER = jo.Numerology(1000, 1024, 72, 1024 * 20e3, 6e9)  # 20 MHz


def calibration_figures(drop: jo.NetworkDrop) -> np.ndarray:
    """`[2, percentiles]` as in `CALIBRATION`."""
    return np.percentile([np.min(drop.loss_db, 0), drop.sinr_db], PERCENTILES, axis=1).T


def rates(user: np.ndarray, power: np.ndarray, cnr: np.ndarray, max_snr: float) -> np.ndarray:
    """`[..., C, K]` in bit/s/Hz, for owners and powers `[C, K]` and true CNRs `[..., C, M, K]`."""
    found = np.zeros(cnr.shape[:-3] + user.shape)
    for cell, k in np.argwhere(user >= 0):
        heard = power[:, k] * cnr[..., user[cell, k], k]
        sinr = heard[..., cell] / (1 + np.delete(heard, cell, -1).sum(-1))
        found[..., cell, k] = np.log2(1 + np.minimum(sinr, max_snr))
    return found


def brute_force(cnr: np.ndarray, cell: np.ndarray, weights: np.ndarray, steps: int) -> float:
    """The best objective for a known channel and budgets of 1, on a grid of powers."""
    cells, _, subcarriers = cnr.shape
    grid = np.array(list(itertools.product(range(steps + 1), repeat=subcarriers)))
    grid = grid[grid.sum(1) <= steps] / steps
    power = grid[np.indices((len(grid),) * cells).reshape(cells, -1).T]  # [trials, C, K]
    heard = power[:, :, None] * cnr
    own = heard[:, cell, np.arange(len(cell))]
    value = weights[:, None] * np.log2(1 + own / (1 + heard.sum(1) - own))
    return sum(value[:, cell == c].max(1).sum(1) for c in range(cells)).max()
