"""Take the channel of an array from Sionna, which need not be installed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.checks import check_count, check_option
from .array_forecast import as_array_gains
from .array_geometry import panel_shape

_AXES = "[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]"


def array_from_sionna(
    h: Any, *, tones_per_prb: int, direction: str = "downlink", panel: tuple[int, int] | None = None
) -> Array:
    """Put a frequency response from Sionna into this library's axes.

    Args:
        h: `[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]`, as from `cir_to_ofdm_channel`, or
            the same without the batch, as from the ray tracer's `Paths.cfr`. It may be a PyTorch
            tensor on any device. There must be one base station, and one antenna for each user.
        tones_per_prb: 12 if `h` has every subcarrier, of which each PRB's middle one is kept; 1 if
            it has one for each PRB.
        direction: "downlink" if the users are the receivers, or "uplink" if they transmit.
        panel: the rows and columns of the base station's panel, if it has several of each. Sionna
            counts its antennas down each column, and they are put in the order of `ArrayChannel`,
            which `plot_beams` expects. Forecasts and beams are right in any order.

    Returns:
        `[batch, T, M, K, A]` complex gains, with a batch axis only if `h` has one.

    >>> array_from_sionna(np.ones((1, 3, 1, 1, 8, 20, 48), complex), tones_per_prb=12).shape
    (1, 20, 3, 4, 8)
    """
    check_count("tones_per_prb", tones_per_prb)
    check_option("direction", direction, ("downlink", "uplink"))
    if isinstance(h, tuple):
        raise ValueError(
            "h is a tuple: for a channel model's (a, tau), call cir_to_ofdm_channel first, and for "
            'Paths.cfr, pass out_type="numpy"'
        )
    if hasattr(h, "detach"):
        h = h.detach().cpu().resolve_conj().numpy()
    if np.ndim(h) not in (6, 7):
        raise ValueError(f"h must be {_AXES}, with or without the batch, not {np.shape(h)}")
    h = as_array_gains("h", h)
    if direction == "uplink":
        h = jnp.moveaxis(h, (-6, -5), (-4, -3))
    *_, user_antennas, stations, antennas, _, tones = h.shape
    if (user_antennas, stations) != (1, 1):
        raise ValueError(
            f"in the {direction}, h has {stations} base stations and {user_antennas} antennas for "
            f"each user, but both must be 1: check the direction, or pick one of each from {_AXES}"
        )
    if tones % tones_per_prb:
        raise ValueError(f"{tones} subcarriers are not whole PRBs of {tones_per_prb}")
    h = h[..., 0, 0, :, :, tones_per_prb // 2 :: tones_per_prb]
    if panel is not None:
        rows, columns = panel_shape(panel)
        if rows * columns != antennas:
            raise ValueError(f"a panel of {rows}×{columns} does not have h's {antennas} antennas")
        h = h[..., np.arange(antennas, dtype=np.int32).reshape(columns, rows).T[::-1].ravel(), :, :]
    return jnp.moveaxis(h, (-4, -3), (-3, -1))
