"""The Gamma approximation (equation 24), and bisection on it, in the notation of `ergodic`.

X is taken as Gamma distributed with its true mean 1 and variance v = κ(2 − κ). Then

    1/E[X/(1 + sX)] = 1 + s(1 + vw),

where w lies between 1/(1 + 2s) and 1/√(1 + s). (1 + s)w is evaluated as a polynomial in v and
(1 + (1 + 3v)s)^−⅛, fitted on first use.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla.fusion import inside_loop
from .line_search import bisect
from .polynomials import chebyshev_grid, fit_surface, surface

_DEGREE = 13  # the marginal rate is then right to 3e-6
_GROWTH = 3  # the more X varies, the lower the SNR at which w bends
_SLACK = 1e-3  # widens the bracket, since a root at its end would have no derivative
FULL_STEPS = 18  # halvings that bring s within 1e-6 of the root


@functools.cache
def _coefficients() -> list[list[float]]:
    root, variance = chebyshev_grid()
    snr, step = (root**-8 - 1) / (1 + _GROWTH * variance), 0.25
    x = np.exp(np.arange(-60, 4, step))[:, None]
    # E[X/(1 + sX)] = ∫ e⁻ˣ E[X exp(−sxX)] dx, by the trapezoid rule in ln x.
    marginal = step * (x * np.exp(-x - (1 + 1 / variance) * np.log1p(snr * x * variance))).sum(0)
    w = ((1 / marginal - 1) / snr - 1) / variance
    importance = (variance / (1 + snr)) ** 0.9
    return fit_surface(2 * root - 1, 2 * variance - 1, w * (1 + snr), importance, _DEGREE)


@jax.jit
def _markup(snr: Array, variance: Array) -> Array:
    """1 + vw: water-filling's SNR over s, at the same cut-off."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(1 / (1 + (1 + _GROWTH * variance) * snr))))
    return 1 + variance * surface(_coefficients(), 2 * root - 1, 2 * variance - 1) / (1 + snr)


def gamma_snr(headroom: Array, error_share: Array, steps: int = FULL_STEPS) -> Array:
    """The s whose marginal rate is t, by `steps` of bisection, given `headroom` = 1/t − 1 ≥ 0."""
    headroom, variance = jnp.broadcast_arrays(headroom, error_share * (2 - error_share))

    def excess(fraction: Array) -> Array:
        own_headroom, own_variance = inside_loop((headroom, variance), fraction)
        return fraction * _markup(fraction * own_headroom, own_variance) - 1

    # s/headroom = 1/(1 + vw), so the bounds on w give a bracket that is under ¼ wide.
    low = (1 - _SLACK) / (1 + variance * lax.rsqrt(1 + headroom / 2))
    high = (1 + _SLACK) / (1 + variance / (1 + 2 * headroom))
    fraction, _ = bisect(excess, *lax.stop_gradient((low, high)), max_steps=steps, rising=True)
    return fraction * headroom
