"""A channel recorded over time, from several antennas."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._support.host import PathLike, naming
from .axes import axis_roles, fit_roles
from .containers.entry import Entry
from .containers.nested import find, own_name
from .layout import Layout
from .recording import PILOT_NAMES, Recording
from .request import Request
from .source import Source, choose_variable, open_source, read_power, usable_pairs

_TRUTH = "h_true"


def _layout(source: Source, entry: Entry, request: Request) -> Layout:
    named = axis_roles(request.axes or ())
    if "antennas" not in named or named.count("time") != 1:
        raise ValueError(
            f"axes must name each axis of {entry.name} {entry.shape}, with time once and antennas "
            "at least once; for one antenna, there is read_recording"
        )
    roles, shape = fit_roles(named, entry.shape, source.is_matlab, has_antennas=True)
    if any(size > 1 for role, size in zip(roles, shape, strict=True) if role == "batch"):
        raise ValueError("a recording's batch axes must have size 1")
    if 0 in shape:
        raise ValueError(f"{entry.name} is empty")
    return Layout(roles, shape, source.is_matlab, source.warnings)


def _gains(source: Source, entry: Entry, request: Request) -> list[np.ndarray]:
    """The measured gains and, if the file has them, the true ones."""
    truth = request.truth or (own_name(entry.name) != _TRUTH and source.beside(entry, _TRUTH))
    found = []
    for own in [entry, find(source.arrays, truth)] if truth else [entry]:
        gains = own.read()
        if not np.iscomplexobj(gains):
            raise ValueError(f"{own.name} is real, but beams need the phase of each gain")
        if own.shape != entry.shape:
            raise ValueError(f"{own.name} must have shape {entry.shape}, like {entry.name}")
        found.append(gains)
    return found


def _load(source: Source, request: Request) -> Recording:
    entry = choose_variable(source, request, PILOT_NAMES, (request.truth or _TRUTH, request.mask))
    layout = _layout(source, entry, request)
    gains = [layout.channel(x) for x in _gains(source, entry, request)]
    if (usable := usable_pairs(source, layout, request, gains[0].shape)) is not None:
        gains = [np.where(usable, x, np.nan) for x in gains]
    *leading, users, tones = gains[0].shape
    antennas = math.prod(leading[: layout.roles.count("antennas")])
    pilots, *h = (np.moveaxis(x.reshape(antennas, -1, users, tones), 0, -1) for x in gains)

    notes = [f"{entry.name} {entry.shape} as {','.join(layout.roles)}"]
    noise, given = None, request.noise_power
    if (given := source.beside(entry, "noise_power") if given is None else given) is not None:
        noise, note = read_power(source, layout, request, "noise_power", given)
        notes.append(note)
        noise = noise.reshape(-1, *noise.shape[-2:]).astype(float)
        if not ((noise > 0) & (noise < np.inf) & (noise == noise[0])).all():
            raise ValueError(
                "the noise power must be positive, and the same in every slot and on every antenna"
            )
        noise = noise[0]
    return Recording(pilots, h[0] if h else None, noise, ", ".join(notes))


def read_array_recording(
    path: PathLike,
    *,
    axes: str | Sequence[str],
    variable: str | None = None,
    truth: str | None = None,
    noise_power: float | str | None = None,
    mask: str | None = None,
    noise_axes: str | Sequence[str] | None = None,
    mask_axes: str | Sequence[str] | None = None,
    skip_users: Sequence[int] = (),
    skip_subcarriers: Sequence[int] = (),
    shape: Sequence[int] | None = None,
) -> Recording:
    """Read the complex gains of several antennas over time, for `array_trace_from_pilots`.

    Args:
        path: a NumPy, MATLAB, HDF5 or raw file.
        axes: "time", "users", "subcarriers" or "antennas" for each axis, and "batch" for those of
            size 1. Several axes of antennas, such as a panel's rows and columns, are joined into
            one, in which the last changes fastest.
        variable, truth, noise_power, mask, noise_axes, mask_axes: as in `read_recording`.
        skip_users, skip_subcarriers, shape: likewise.

    Returns:
        A `Recording` whose `pilots` and `h` are `[T, M, K, A]`.
    """
    request = Request(**{name: value for name, value in locals().items() if name != "path"})
    with naming(Path(path)), open_source(Path(path), request) as source:
        recording = _load(source, request)
    for warning in source.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return recording
