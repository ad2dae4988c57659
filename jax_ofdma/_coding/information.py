"""What Gray-coded QAM carries to a decoder that treats each bit alone (BICM).

`tabulate` computes the mean and variance of the information density from their definition. A
block that spans PRBs of different SNRs is described by its mean information. For that, `shortfall`
gives the part of a symbol's bits that is missing, as a short sum of exponentials, and `quality`
maps its mean to a scale on which fading is nearly Gaussian.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

SNRS = 10 ** (np.arange(-30, 36.1, 0.25) / 10)
# This part of the decoder's gap is lost on each PRB, before their information is averaged. It
# changes nothing on a flat channel, and was fitted to decoded blocks on others.
PRB_LOSS = 10**0.015
QUALITY_EXPONENT = 0.4  # where a modulation is in use, the quality grows as this power of the SNR
# The exponentials' rates of decay span the tail of 256-QAM to the rise of QPSK.
_DECAYS = np.array([0.007, 0.028, 0.112, 0.55, 2.2]) / PRB_LOSS


@functools.cache
def tabulate(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of the information density at `SNRS`, in bits per symbol."""
    index = np.arange(2 ** (bits // 2))
    amplitudes = 2.0 * index - index[-1]
    amplitudes /= np.sqrt(2 * np.mean(amplitudes**2))
    labels = ((index ^ (index >> 1))[:, None] >> np.arange(bits // 2)) & 1
    noise, weights = np.polynomial.hermite.hermgauss(48)
    # The axes are SNR, noise, amplitude sent and amplitude supposed; I and Q are independent.
    distance = np.sqrt(SNRS)[:, None, None, None] * (amplitudes[:, None] - amplitudes)
    likelihood = scipy.special.softmax(-((distance + noise[:, None, None]) ** 2), axis=-1)
    agree = labels[:, None] == labels
    density = (1 + np.log2(np.einsum("snij,ijb->snib", likelihood, agree))).sum(-1)
    mean, square = ((density**power).mean(-1) @ weights / weights.sum() for power in (1, 2))
    return 2 * mean, 2 * np.maximum(square - mean**2, 1e-12)


@functools.cache
def fit(bits: int) -> np.ndarray:
    """The constants of a modulation: the exponent of `quality`, then the weights of `shortfall`."""
    missing = 1 - tabulate(bits)[0] / bits
    importance = 1 / np.sqrt(np.maximum(missing, 0.01) * (1.01 - missing))
    terms = np.exp(-PRB_LOSS * SNRS[:, None] * _DECAYS)
    weights = scipy.optimize.nnls(terms * importance[:, None], missing * importance)[0]
    used = (missing > 0.12) & (missing < 0.5)
    growth = np.polyfit(np.log(SNRS[used]), np.log(-np.log(missing[used])), 1)[0]
    return np.array([QUALITY_EXPONENT / growth, *weights / weights.sum()])


def shortfall(snr: Any, constants: Any) -> Any:
    """Return the fraction of a symbol's bits that is not conveyed at `snr`/`PRB_LOSS`.

    `constants` `[6, ...]` come from `fit`. The arrays may be NumPy's or JAX's.
    """
    # Squaring magnifies rounding, so the fast terms have an exponential of their own.
    slowest, fourth = (snr.__array_namespace__().exp(-float(_DECAYS[i]) * snr) for i in (0, 3))
    second = _fourth_power(slowest)
    terms = (slowest, second, _fourth_power(second), fourth, _fourth_power(fourth))
    return sum(weight * term for weight, term in zip(constants[1:], terms, strict=True))


def _fourth_power(x: Any) -> Any:
    return (x * x) * (x * x)


def ricean_moments(known: Array, unknown: Array, orders: Sequence[int]) -> tuple[Array, Array]:
    """Return the mean and variance `[Q, ...]` of `shortfall` on a Ricean channel.

    The channel has a fixed part of SNR `known`, and a Gaussian part of mean SNR `unknown`. `orders`
    lists the bits per symbol of Q modulations.
    """
    weights = np.array([fit(bits)[1:] for bits in orders])
    first, second = np.array(
        list(itertools.combinations_with_replacement(range(len(_DECAYS)), 2))
    ).T
    decays = np.append(_DECAYS, _DECAYS[first] + _DECAYS[second]).astype(known.dtype)
    paired = weights[:, first] * weights[:, second] * np.where(first == second, 1, 2)
    shrink = 1 / (1 + decays[:, None] * unknown.reshape(1, -1))
    terms = shrink * jnp.exp(-decays[:, None] * known.reshape(1, -1) * shrink)
    both = jnp.dot(
        scipy.linalg.block_diag(weights, paired).astype(known.dtype), terms, precision="highest"
    )
    mean, square = both.reshape(2, len(orders), *known.shape)
    return mean, jnp.maximum(square - mean * mean, 0)


def quality(missing: Any, constants: Any) -> Any:
    """A block's quality, from its mean `shortfall`: 0 for no signal, and rising with the SNR."""
    xp = missing.__array_namespace__()
    return xp.exp(constants[0] * xp.log(xp.maximum(-xp.log(missing + 1e-25), 1e-7)))
