"""Channel state information (CSI), which is an estimated CNR and the size of its error."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import (
    as_argument,
    as_mask,
    as_numbers,
    as_real,
    check_pair_axes,
    check_per_pair,
    float_type,
    is_traced,
)
from .._xla.ranks import aligned
from .._xla.reductions import ratio
from .pytrees import FrozenFields


def _physical(
    estimate: tuple[str, Any], variance: tuple[str, Any], noise_power: Any, mask: Any
) -> tuple[Any, Any, np.dtype]:
    """|h|²/σ_w² and variance/σ_w², in float64 on the host unless JAX arrays were given."""
    names = (estimate[0], variance[0], "noise_power")
    given = (estimate[1], variance[1], noise_power)
    gain, *powers = (as_numbers(*pair) for pair in zip(names, given, strict=True))
    check_pair_axes(names[0], gain.shape)
    dtype = float_type(gain)
    on_host = not any(isinstance(x, Array) for x in (gain, *powers, mask))
    xp: Any = np if on_host else jnp
    for name, power in zip(names[1:], powers, strict=True):
        check_per_pair(name, power.shape, gain.shape)
        if jnp.iscomplexobj(power):
            raise ValueError(f"{name} is a power, so it must be real")
    real, imag, error, noise = (
        np.asarray(x, float) if on_host else as_real(name, x, dtype, group_axes=2)
        for name, x in zip((names[0], *names), (gain.real, gain.imag, *powers), strict=True)
    )
    if mask is not None:  # before any arithmetic, so that masked values cannot reach a gradient
        mask = as_mask(mask, gain.shape)
        real, imag, error = (xp.where(mask, x, 0) for x in (real, imag, error))
        noise = xp.where(mask, noise, 1)
    divide: Any = np.divide if on_host else ratio
    with np.errstate(all="ignore"):  # a bad value becomes a status
        # Dividing before squaring avoids underflow.
        real, imag, amplitude = aligned(real, imag, xp.sqrt(noise))
        cnr = divide(real, amplitude) ** 2 + divide(imag, amplitude) ** 2
        return cnr, divide(*aligned(error, noise)), dtype


@jax.tree_util.register_pytree_with_keys_class
class CSI(FrozenFields):
    """What the base station knows of M users' channels on K subcarriers; a pytree.

    The true gain h is the estimate ĥ plus a complex Gaussian error, and σ_w² is the noise power.
    `error` and `mask` are broadcast to `cnr`, so give one value per user as `[M, 1]`.

    Attributes:
        cnr: `[..., M, K]` the estimated channel-to-noise ratio |ĥ|²/σ_w², linear, per unit power.
        error: `[..., M, K]` the error variance over the noise power, ρ; 0 is perfect knowledge.
        mask: `[..., M, K]` True where a user may use a subcarrier, or None. Whatever the other
            entries hold is ignored.

    >>> CSI([[4.0, 1.0, 9.0], [2.0, 8.0, 3.0]], [[0.1], [0.5]]).error.shape
    (2, 3)
    """

    _FIELDS = ("cnr", "error", "mask")
    cnr: Array
    error: Array
    mask: Array | None
    _compact: tuple[Array, Array | None]

    def __init__(self, cnr: Any, error: Any = 0.0, mask: Any = None) -> None:
        cnr, error = as_numbers("cnr", cnr), as_numbers("error", error)
        check_pair_axes("cnr", cnr.shape)
        check_per_pair("error", error.shape, cnr.shape)
        if mask is not None:
            mask = as_mask(mask, cnr.shape)
            if not is_traced(mask):  # masked values must not fail the range check
                cnr, error = (
                    np.where(mask, x, 0) if isinstance(x, np.ndarray) else x for x in (cnr, error)
                )
            mask = jnp.asarray(mask)
        cnr = as_real("cnr", cnr, group_axes=2)
        error = as_real("error", error, cnr.dtype, group_axes=2)
        # Broadcast fields can be sliced and vmapped; the allocators read the compact ones.
        vars(self).update(
            cnr=cnr,
            error=jnp.broadcast_to(error, cnr.shape),
            mask=None if mask is None else jnp.broadcast_to(mask, cnr.shape),
            _compact=(jnp.atleast_2d(error), None if mask is None else jnp.atleast_2d(mask)),
        )

    @classmethod
    def from_estimate(
        cls, h_hat: Any, error_variance: Any, noise_power: Any, *, mask: Any = None
    ) -> "CSI":
        """Build CSI from an estimate in physical units, which is the mean of the true gain.

        Args:
            h_hat: `[..., M, K]` the complex amplitude gain ĥ, as from an MMSE estimator.
            error_variance: E|h − ĥ|², a power gain; broadcast to `h_hat`.
            noise_power: per subcarrier, in the budget's unit; broadcast to `h_hat`.
            mask: True where a user may use a subcarrier; broadcast to `[..., M, K]`.
        """
        cnr, error, dtype = _physical(
            ("h_hat", h_hat), ("error_variance", error_variance), noise_power, mask
        )
        return cls(as_real("|h_hat|²/noise_power", cnr, dtype, group_axes=2), error, mask)

    @classmethod
    def from_least_squares(
        cls,
        h_ls: Any,
        error_variance: Any,
        noise_power: Any,
        *,
        channel_power: Any,
        correlation: Any = 1.0,
        mask: Any = None,
    ) -> "CSI":
        """Build CSI from a least-squares estimate h + e of a Rayleigh channel.

        Such an estimate overstates strong gains, which are the ones that get chosen. The mean of
        the true gain is rS/(S + σ_e²) times the estimate, and its error variance is S − r²S²/(S +
        σ_e²).

        Args:
            h_ls: `[..., M, K]` the complex amplitude gain, as received pilot over sent pilot.
            error_variance: σ_e² = E|e|², which is the noise power over the pilot power.
            noise_power: per subcarrier, in the budget's unit.
            channel_power: the mean power gain S = E|h|², usually `[M, 1]`.
            correlation: r in [-1, 1], between the channel at the pilot and at transmission.
            mask: True where a user may use a subcarrier; broadcast to `[..., M, K]`.
        """
        cnr, pilot_error, dtype = _physical(
            ("h_ls", h_ls), ("error_variance", error_variance), noise_power, mask
        )
        _, mean, _ = _physical(("h_ls", h_ls), ("channel_power", channel_power), noise_power, mask)
        cnr, pilot_error, mean, correlation = (
            as_real(name, x, dtype, group_axes=2)
            for name, x in [
                ("|h_ls|²/noise_power", cnr),
                ("error_variance/noise_power", pilot_error),
                ("channel_power/noise_power", mean),
                ("correlation", correlation),
            ]
        )
        check_per_pair("correlation", correlation.shape, cnr.shape)
        pilot_error, mean, correlation = aligned(pilot_error, mean, correlation)
        observed = mean + pilot_error
        shrinkage = ratio(mean, jnp.where(observed == 0, 1, observed))
        error = shrinkage * pilot_error + shrinkage * mean * (1 - correlation**2)
        valid = (pilot_error >= 0) & (mean >= 0) & (jnp.abs(correlation) <= 1)
        cnr = jnp.multiply(*aligned((shrinkage * correlation) ** 2, cnr))
        return cls(cnr, jnp.where(valid, error, jnp.nan), mask)

    def __repr__(self) -> str:
        return f"CSI(cnr={self.cnr!r}, error={self.error!r}, mask={self.mask!r})"

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "CSI":
        """Pytree protocol; JAX passes placeholders, which cannot be checked."""
        csi = object.__new__(cls)
        cnr, error, mask = leaves
        vars(csi).update(cnr=cnr, error=error, mask=mask, _compact=(error, mask))
        return csi


def compact_fields(csi: CSI) -> tuple[Array, Array, Array | None]:
    """`cnr`, and `error` and `mask` before they were broadcast."""
    if not isinstance(csi, CSI):
        raise ValueError(f"csi must be a CSI, as in CSI(cnr, error), not {type(csi).__name__}")
    cnr = as_argument("cnr", csi.cnr, group_axes=2)
    check_pair_axes("cnr", cnr.shape)
    error, mask = csi._compact
    return cnr, as_argument("error", error, cnr.dtype, group_axes=2), mask


def zero_where_masked(csi: CSI, values: Array) -> Array:
    """Return `values` `[..., M, K]` with 0 for each pair that the mask of `csi` rules out."""
    return values if csi.mask is None else jnp.where(csi.mask, values, 0)
