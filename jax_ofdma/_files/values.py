"""What a channel's numbers stand for: amplitudes, power gains, path losses or CNRs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.text import known_name

STANDARD_NAMES = {"h_hat": "gain", "cnr": "linear"}
_SAMPLE = 100_000


class Unit(NamedTuple):
    """One choice of `--values`."""

    with_noise: str  # what the numbers are, when a noise power goes with them
    without_noise: str | None  # what they are without one; None if one is needed
    to_power: Callable[[np.ndarray], np.ndarray]


UNITS = {
    "gain": Unit("amplitude gains", None, lambda x: abs(x) ** 2),
    "linear": Unit("power gains", "linear CNRs", lambda x: x),
    "db": Unit("path gains in dB", "CNRs in dB", lambda x: 10 ** (x / 10)),
    "loss-db": Unit("path losses in dB", None, lambda x: 10 ** (-x / 10)),
    "loss-linear": Unit("linear path losses", None, lambda x: 1 / x),
}


def choose_values(path: str, name: str, data: np.ndarray, given: str | None) -> str:
    """The key in `UNITS` for the array at `path`, whose own name is `name`."""
    is_complex = np.iscomplexobj(data)
    values = given or STANDARD_NAMES.get(name) or ("gain" if is_complex else None)
    if values is None:
        raise ValueError(
            f"say what {path} holds: --values linear or db for CNRs, or with --noise-power for "
            "power gains; loss-db for path loss; gain only for amplitudes |h|, which get squared"
        )
    values = known_name("--values", values, UNITS)
    if is_complex and values != "gain":
        raise ValueError(f"{path} is complex, so it holds amplitudes: use --values gain")
    return values


def sample(data: np.ndarray, usable: np.ndarray | None = None) -> np.ndarray:
    """Some of the finite, nonzero values, from all over the array."""
    chosen = np.arange(data.size)
    if data.size > _SAMPLE:
        chosen = np.random.default_rng(0).integers(data.size, size=_SAMPLE)
    values = data.flat[chosen].astype(np.result_type(data, float))
    kept = np.isfinite(values) & (values != 0)
    return values[kept if usable is None else kept & usable.flat[chosen]]


def unit_warning(path: str, values: str, some: np.ndarray, noise: np.ndarray | None) -> str | None:
    """A warning if `some` values are unlikely in their unit; an error if they are impossible."""
    if np.iscomplexobj(some) or not some.size:
        return None
    median = np.median(some)
    if values == "gain" and some.size > 1 and some.max() < -1:
        raise ValueError(
            f"{path} is real and negative, around {median:.3g}, which amplitudes are not: "
            "for path gains in dB use --values db"
        )
    if values in ("gain", "linear") and (some.min() if values == "gain" else median) < 0:
        return (
            f"{path} is real, with negative values: if they are in dB, use --values db; "
            "if a table's columns are real and imaginary parts, give --pairs"
        )
    if values.startswith("loss") and median < (0 if values == "loss-db" else 1):
        raise ValueError(
            f"{path} is around {median:.3g}, which is a gain and no loss: "
            f"for path gains use --values {'db' if median < 0 else 'linear'}"
        )
    if values == "db" and noise is not None and median > 20 and noise.max() < 1e-6:
        raise ValueError(
            f"{path} is around +{median:.3g} dB, which no path gains: for path loss use "
            "--values loss-db, and for CNRs leave out --noise-power"
        )
    if values == "db" and noise is not None and median > 0 and noise.max() < 1e-3:
        return f"{path} is above 0 dB: if it holds CNRs, leave out --noise-power"
    if values == "loss-linear" and median < 250:
        return f"{path} is small for a linear path loss: if it is in dB, use --values loss-db"
    if noise is None and median < (-50 if values == "db" else 1e-5):
        return f"{path} is very low for CNRs: if it holds path gains, give --noise-power"
    return None
