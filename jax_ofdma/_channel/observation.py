"""One slot of a channel: what the base station knows of it, and the truth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._support.checks import as_real
from .._xla.complexes import squared
from .._xla.reductions import total
from .array_forecast import ArrayForecast, as_array_gains, over_noise
from .csi import CSI
from .forecast import Forecast
from .pytrees import FrozenFields


class Draw(NamedTuple):
    """What the base station knows, beside the truth.

    Attributes:
        csi: `[..., M, K]` the estimate.
        true_cnr: `[..., M, K]` the true CNR |h|²/σ_w², linear.
        h_hat, h: `[..., M, K]` complex gains, estimated and true, where they are known.
    """

    csi: CSI
    true_cnr: Array
    h_hat: Array | None = None
    h: Array | None = None


@jax.tree_util.register_pytree_with_keys_class
class Observation(FrozenFields):
    """One slot of a `ChannelSource`; a pytree. Rules see all of it but the truth.

    Args:
        known: `[M, K]` a `Forecast` or a `CSI`; for A antennas, an `ArrayForecast` `[M, K, A]`. A
            `CSI` does not say how a user's errors are correlated, so they are taken to be fully so.
        truth: `[M, K]` the true CNRs, linear; for A antennas, the true complex gains `[M, K, A]`.
        last_pilot: the newest raw pilot in the form of `truth`, or None. Baselines that have no
            forecast use it.

    Attributes:
        csi, true_cnr: `[M, K]` the known and the true CNRs, summed over any antennas.
        h: the true complex gains of several antennas, or None.
    """

    _FIELDS = ("_forecast", "csi", "true_cnr", "last_pilot", "h")
    _forecast: Any
    csi: CSI
    true_cnr: Array
    last_pilot: Array | None
    h: Array | None

    def __init__(self, known: Any, truth: Any, last_pilot: Any = None) -> None:
        if isinstance(known, CSI):
            csi, amplitude, deviation = known, jnp.sqrt(known.cnr), jnp.sqrt(known.error)
            known = Forecast(amplitude, deviation[..., None], 1.0, csi.mask)
        elif isinstance(known, Forecast | ArrayForecast):
            csi = known.csi
        else:
            kind = type(known).__name__
            raise ValueError(f"known must be a CSI, a Forecast or an ArrayForecast, not {kind}")
        if csi.cnr.ndim != 2:
            raise ValueError(f"known must be one slot, with no batch axes, not {known.h_hat.shape}")
        true_cnr, h = _like_forecast("truth", truth, known), None
        if isinstance(known, ArrayForecast):
            h = true_cnr
            true_cnr = total(squared(over_noise(h, known.noise_power, known.mask)))
        if last_pilot is not None:
            last_pilot = _like_forecast("last_pilot", last_pilot, known)
        vars(self).update(_forecast=known, csi=csi, true_cnr=true_cnr, last_pilot=last_pilot, h=h)

    @property
    def forecast(self) -> Any:
        """What is known, as a `Forecast` or an `ArrayForecast`."""
        return self._forecast() if callable(self._forecast) else self._forecast


def _like_forecast(name: str, values: Any, known: Forecast | ArrayForecast) -> Array:
    if np.shape(values) != known.h_hat.shape:
        raise ValueError(f"{name} must have the shape {known.h_hat.shape}, not {np.shape(values)}")
    if isinstance(known, ArrayForecast):
        return as_array_gains(name, values, known.noise_power.dtype)
    return as_real(name, values, known.noise_power.dtype, group_axes=2)


def lazy_observation(build_forecast: Partial, draw: Draw, last_pilot: Array) -> Observation:
    """An observation whose large forecast is built where it is read, and so is not carried."""
    fields = build_forecast, draw.csi, draw.true_cnr, last_pilot, None
    return Observation.tree_unflatten(None, fields)


def rescaled(seen: Observation, factor: Array) -> Observation:
    """An observation of one antenna with every CNR times `factor` `[M, K]`, and masked where 0."""
    known, csi = seen.forecast, seen.csi
    mask = factor > 0 if csi.mask is None else csi.mask & (factor > 0)
    noise_power = known.noise_power / jnp.where(mask, factor, 1)
    fields = (
        Forecast(known.h_hat, known.error_factor, noise_power, mask),
        CSI(csi.cnr * factor, csi.error * factor, mask),
        seen.true_cnr * factor,
        None if seen.last_pilot is None else seen.last_pilot * factor,
        None,
    )
    return Observation.tree_unflatten(None, fields)
