"""References for several antennas, in NumPy. A user's gains are over its noise's amplitude."""

import numpy as np


def sinr(h: np.ndarray, precoder: np.ndarray) -> np.ndarray:
    """`[..., M, K]` for gains `[..., M, K, A]` and a precoder `[M, K, A]`."""
    power = np.abs(np.einsum("...mka,jka->...mjk", h, precoder)) ** 2
    signal = np.einsum("...mmk->...mk", power)
    return signal / (1 + power.sum(-2) - signal)


def weighted_mmse(h: np.ndarray, weights: np.ndarray, iterations: int = 300) -> np.ndarray:
    """A precoder of unit power on each PRB, at a local maximum of the weighted Shannon rate.

    These are the iterations of Christensen et al. (IEEE TWC 2008), from regularised zero-forcing.
    """
    rows = h.transpose(1, 0, 2).astype(complex)
    columns, identity = rows.conj().mT, np.eye(h.shape[-1])
    beams = np.linalg.solve(columns @ rows + len(h) * identity, columns)
    for _ in range(iterations):
        beams /= np.linalg.norm(beams, axis=(1, 2), keepdims=True)
        heard = rows @ beams
        own, total = np.diagonal(heard, 0, 1, 2), 1 + (np.abs(heard) ** 2).sum(2)
        receiver, importance = own / total, weights / (1 - np.abs(own) ** 2 / total)
        price = (importance * np.abs(receiver) ** 2)[:, None]
        matrix = (columns * price) @ rows + price.sum(2, keepdims=True) * identity
        beams = np.linalg.solve(matrix, columns * (importance * receiver)[:, None])
    return (beams / np.linalg.norm(beams, axis=(1, 2), keepdims=True)).transpose(2, 0, 1)
