"""The formulas for one user on one subcarrier, in the caller's units. Arguments broadcast.

Throughout, `cnr` is the estimated CNR γ̂ and `error` is its error ρ, both per unit of `power`.
Negative or non-finite arguments give NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import ergodic
from .._numerics.gamma import gamma_snr
from .._support.checks import as_real, check_option
from .._xla.ranks import aligned, with_rank
from .._xla.reductions import ratio
from .batching import map_batch
from .continuous.pairs import BITS_PER_NAT
from .discrete.table import RateTable, cast, resolve, snr_and_rate
from .problem import is_valid


def _arrays(cnr: Any, **others: Any) -> list[Array]:
    cnr = as_real("cnr", cnr, group_axes=2)
    return [cnr, *(as_real(*item, cnr.dtype, group_axes=2) for item in others.items())]


def _each_pair(formula: Callable[..., Any], *arrays: Array, shared: tuple[Any, ...] = ()) -> Any:
    rank = max(x.ndim for x in arrays)
    pairs = [with_rank(x, rank) for x in arrays]
    return map_batch(lambda one, *others: formula(*one, *others), pairs, rank, *shared)


def _mean_and_error_share(cnr: Array, error: Array, *others: Array) -> tuple[Array, Array]:
    valid = functools.reduce(jnp.logical_and, map(is_valid, (cnr, error, *others)))
    mean = jnp.where(valid, cnr + error, jnp.nan)
    return mean, ratio(error, jnp.where(mean == 0, 1, mean))


def _rate_of_pair(cnr: Array, error: Array, power: Array) -> Array:
    mean, error_share = _mean_and_error_share(cnr, error, power)
    return ergodic.moments(power * mean, error_share)[0] * BITS_PER_NAT


_expected_rate = jax.jit(functools.partial(_each_pair, _rate_of_pair))


def expected_rate(cnr: Any, error: Any, power: Any) -> Array:
    """The Shannon rate, averaged over the estimate's error: E log₂(1 + pγ).

    The true CNR is γ = |√γ̂ + √ρ·z|², where z is standard complex Gaussian (equation 11).

    Args:
        cnr: `[...]` estimated CNR γ̂, linear, per unit of power.
        error: `[...]` error variance over noise power, ρ.
        power: `[...]` the power p.

    Returns:
        `[...]` the rate in bit/s/Hz.

    >>> print(f"{expected_rate(10.0, 0.3, power=1.0):.4f}")
    3.4632
    """
    return _expected_rate(*_arrays(cnr, error=error, power=power))


def _power_of_pair(cnr: Array, error: Array, cutoff: Array, method: str) -> Array:
    mean, error_share = _mean_and_error_share(cnr, error, cutoff)
    idle = mean <= cutoff
    mean, cutoff = jnp.where(idle, 1, mean), jnp.where(idle, 0.5, cutoff)
    if method == "exact":
        snr = ergodic.optimal_snr(ratio(cutoff, mean), error_share)
    else:
        snr = gamma_snr(ratio(mean - cutoff, cutoff), error_share)
    unlimited = jnp.where(mean > 0, jnp.inf, jnp.nan)  # a product with ∞ would spoil the gradient
    return jnp.where(idle, 0, jnp.where(cutoff == 0, unlimited, ratio(snr, mean)))


@functools.partial(jax.jit, static_argnums=3)
def _optimal_power(cnr: Array, error: Array, cutoff: Array, method: str) -> Array:
    return _each_pair(functools.partial(_power_of_pair, method=method), cnr, error, cutoff)


def optimal_power(cnr: Any, error: Any, cutoff: Any, *, method: str = "exact") -> Array:
    """The power that maximises the weighted expected rate less the cost of that power.

    It is 0 if the mean CNR γ̂ + ρ is below the cut-off γ₀. Otherwise it solves (equation 17)::

        E[γ/(1 + pγ)] = γ₀

    Args:
        cnr: `[...]` estimated CNR γ̂, linear, per unit of power.
        error: `[...]` error variance over noise power, ρ.
        cutoff: `[...]` γ₀ = λ ln 2/w, for the price of power λ and the user's weight w.
        method: "exact", or "gamma" to take γ as Gamma distributed, as the paper does (equation 24).

    Returns:
        `[...]` the power p.

    >>> print(f"{optimal_power(2.0, 1.0, cutoff=0.5):.4f}")
    1.4551
    """
    check_option("method", method, ("exact", "gamma"))
    return _optimal_power(*_arrays(cnr, error=error, cutoff=cutoff), method)


def _levels_of_pair(cnr: Array, error: Array, table: RateTable) -> tuple[Array, Array]:
    mean, error_share = (x[..., None] for x in _mean_and_error_share(cnr, error))
    table = cast(table, cnr.dtype)
    snr, rate = snr_and_rate(table, jnp.arange(len(table.bits), dtype=jnp.int32), error_share)
    return ratio(snr, mean), jnp.where(mean > 0, rate, mean)


@jax.jit
def _levels(cnr: Array, error: Array, table: RateTable) -> tuple[Array, Array]:
    return _each_pair(_levels_of_pair, cnr, error, shared=(table,))


def required_power(cnr: Any, error: Any, table: RateTable | None = None) -> Array:
    """The power at which each level's `average_ber` equals the table's target (equation 33).

    With no error, it is the level's `threshold` divided by the CNR.

    Args:
        cnr: `[...]` estimated CNR γ̂, linear, per unit of power.
        error: `[...]` error variance over noise power, ρ.
        table: the levels and the BER target; by default `RateTable.qam()`.

    Returns:
        `[..., L]` the power of each level.

    >>> print(f"{required_power(10.0, 0.3)[0]:.4f}")
    1.1371
    """
    return _levels(*_arrays(cnr, error=error), resolve(table))[0]


def average_rate(cnr: Any, error: Any, table: RateTable | None = None) -> Array:
    """The paper's value of each level, when it is sent at its `required_power` p.

    This is the mean rate of the highest level that the true SNR could have supported, and not what
    a link carries. For levels of rᵢ bits and SNR thresholds ηᵢ, it is (equation 34)::

        Σᵢ rᵢ · P(ηᵢ ≤ pγ < ηᵢ₊₁)

    Args:
        cnr: `[...]` estimated CNR γ̂, linear, per unit of power.
        error: `[...]` error variance over noise power, ρ.
        table: the levels and the BER target; by default `RateTable.qam()`.

    Returns:
        `[..., L]` the rate of each level, in bit/s/Hz.
    """
    return _levels(*_arrays(cnr, error=error), resolve(table))[1]


def average_ber(cnr: Any, error: Any, power: Any, table: RateTable | None = None) -> Array:
    """The BER of each level, averaged over the estimate's error.

    For the table's constants a and b, it is (equation 32)::

        a/s · exp(−b · power · cnr/s),   where s = 1 + b · power · error

    Args:
        cnr: `[...]` estimated CNR γ̂, linear, per unit of power.
        error: `[...]` error variance over noise power, ρ.
        power: `[...]` the power that is sent.
        table: the levels; by default `RateTable.qam()`.

    Returns:
        `[..., L]` the BER of each level.
    """
    pairs = [x[..., None] for x in _arrays(cnr, error=error, power=power)]
    table = cast(resolve(table), pairs[0].dtype)
    cnr, error, power, a, b = aligned(*pairs, table.a, table.b)
    mean, error_share = _mean_and_error_share(cnr, error, power)
    shrink = 1 / (1 + b * (power * mean) * error_share)
    return a * shrink * jnp.exp(-b * (power * cnr) * shrink)
