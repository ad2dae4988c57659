"""Turn a recording into a trace, in which each slot has the forecast that was made for it."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._channel.trace import Trace
from .._support.checks import as_complex, as_mask
from .._xla.complexes import scale, squared
from .forecaster import forecast_from_pilots


def hold_last(pilots: Array, mask: Any = None) -> Array:
    """`[T, M, K]` the newest pilot on each tone up to each slot; 0 before the first."""
    seen = jnp.isfinite(pilots) & (pilots != 0).any(-1, keepdims=True)
    if mask is not None:
        seen &= as_mask(mask, pilots.shape)
    slot = jnp.arange(len(pilots), dtype=jnp.int32)[:, None, None]
    newest = lax.cummax(jnp.where(seen, slot, 0))
    return jnp.take_along_axis(jnp.where(seen, pilots, 0), newest, 0)


def trace_from_pilots(
    pilots: Any, h: Any, noise_power: Any, horizon: int = 1, **options: Any
) -> Trace:
    """Turn a recording into a scheduler's channel, with forecasts learned from its pilots.

    Args:
        pilots: `[T, M, K]` the complex gains as measured in T slots; NaN where there is no pilot.
        h: `[T, M, K]` the true gains in the same slots; NaN where they are not known, which
            stays NaN in the trace's `true_cnr`.
        noise_power, horizon, options: as in `forecast_from_pilots`, but the noise must be known.

    Returns:
        A `Trace` of T − `horizon` slots. Each pairs a forecast with the true channel that it is
        for.
    """
    if noise_power is None:
        raise ValueError("a trace needs a noise_power, since that sets the true channel's SNR")
    pilots = as_complex("pilots", pilots)
    h = as_complex("h", h, pilots.real.dtype)
    if pilots.ndim != 3 or h.shape != pilots.shape:
        raise ValueError(
            f"pilots and h must both be [slots, M, K], not {pilots.shape} and {h.shape}"
        )
    forecast = forecast_from_pilots(pilots, noise_power, horizon, **options)
    slots = len(pilots) - horizon
    if slots < 1:
        raise ValueError(f"a horizon of {horizon} lies past the end of {len(pilots)} slots")
    forecast = forecast[:slots]
    known: Any = forecast.mask
    true_cnr, last_pilot = (
        jnp.where(known, squared(scale(gains, lax.rsqrt(forecast.noise_power))), 0)
        for gains in (h[horizon:], hold_last(pilots, options.get("mask"))[:slots])
    )
    return Trace(forecast, true_cnr, last_pilot)
