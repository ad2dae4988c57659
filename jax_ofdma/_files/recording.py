"""A channel recorded over time: complex gains as measured, and perhaps the true ones."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._support.host import PathLike, naming
from .layout import Layout, axis_order, axis_roles
from .source import choose_variable, named, open_source, read_power, usable_cells

_PILOTS, _TRUTH = ("pilots", "h_hat"), "h_true"


@dataclasses.dataclass(frozen=True)
class Recording:
    """A file's recording as it was understood, still on the host.

    Attributes:
        pilots: `[T, M, K]` complex gains as measured; NaN where there is none.
        h: like them, the true gains; or None.
        noise_power: broadcasts to `[M, K]`; or None if it was not given.
        description: which arrays were read.
    """

    pilots: np.ndarray
    h: np.ndarray | None
    noise_power: np.ndarray | None
    description: str


def _likely_axes(shape: tuple[int, ...]) -> str:
    """Slots outnumber subcarriers, which outnumber users."""
    roles = ["time", "subcarriers", "users", *["batch"] * len(shape)]
    return ",".join(roles[rank] for rank in np.argsort(np.argsort([-size for size in shape])))


def read_recording(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    truth: str | None = None,
    noise_power: float | str | None = None,
    mask: str | None = None,
    skip_users: Sequence[int] = (),
    skip_subcarriers: Sequence[int] = (),
    header: bool | None = None,
    labels: bool | None = None,
) -> Recording:
    """Read the file of `jax-ofdma replay`. Options that are not listed are `read_channel`'s.

    Args:
        variable: the measured gains; by default `pilots`, `h_hat`, or the only candidate.
        axes: "time", "users" or "subcarriers" for each axis, and "batch" for those of size 1.
        truth: the true gains, with the same axes; by default `h_true`, if there is one.
    """
    path = Path(path)
    with naming(path), open_source(path, header, labels) as (arrays, _):
        truth = truth or (_TRUTH if _TRUTH in arrays and variable != _TRUTH else None)
        others = {name: entry for name, entry in arrays.items() if name not in (truth, mask)}
        variable = variable or choose_variable(others, _PILOTS)
        data = named(arrays, variable)
        if not np.iscomplexobj(data):
            raise ValueError(
                f"{variable} is real, but a forecast needs complex gains, with their phase"
            )
        if axes is None and (variable not in _PILOTS or data.ndim != 3):
            raise ValueError(
                f"{variable} has shape {data.shape}: name its axes in order, "
                f"as in --axes {_likely_axes(data.shape)}"
            )
        roles = axis_roles(axes or "time,users,subcarriers")
        order = axis_order(roles, data.shape)
        if roles.count("time") != 1:
            raise ValueError("--axes must name one axis as time")
        if any(size > 1 for role, size in zip(roles, data.shape, strict=True) if role == "batch"):
            raise ValueError("a replay takes one recording: its batch axes must have size 1")
        layout = Layout(data.shape, order, "users" in roles, path.suffix.lower() == ".mat")

        def in_slots(array: np.ndarray) -> np.ndarray:
            return array.reshape(-1, *array.shape[-2:])

        notes = [f"{variable} {data.shape} as {','.join(roles)}"]
        gains = [layout.arrange(variable, data)]
        if not gains[0].size:
            raise ValueError(f"{variable} is empty")
        if truth:
            if (true := named(arrays, truth)).shape != data.shape or not np.iscomplexobj(true):
                raise ValueError(
                    f"{truth} must be complex and of shape {data.shape}, like {variable}"
                )
            gains.append(layout.arrange(truth, true))
        noise = None
        if noise_power is not None or "noise_power" in arrays:
            noise, note = read_power(arrays, layout, noise_power, "noise_power", "")
            notes.append(note)
            noise = in_slots(noise).astype(float)
            if len(noise) > 1 or not ((noise > 0) & (noise < np.inf)).all():
                raise ValueError("the noise power must be positive, and the same in every slot")
            noise = noise[0]
        usable = usable_cells(arrays, layout, gains[0].shape, mask, skip_users, skip_subcarriers)
        pilots, *h = (in_slots(x if usable is None else np.where(usable, x, np.nan)) for x in gains)
    return Recording(pilots, h[0] if h else None, noise, ", ".join(notes))
