"""Make sense of a channel file, without JAX: which array, which axes, which unit."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support.host import naming
from .axes import ask_for_axes, default_roles, fit_roles, unusual_axes_warning
from .containers.entry import Entry
from .containers.nested import own_name
from .layout import Layout
from .request import Request
from .source import Source, choose_variable, open_source, read_power, usable_pairs
from .values import STANDARD_NAMES, UNITS, choose_values, sample, unit_warning


class Measurement(NamedTuple):
    """A channel in the file's own unit.

    Attributes:
        data: `[..., M, K]`, in the unit `UNITS[values]`.
        noise_power: broadcasts to `data`; None for CNRs.
        error: broadcasts to `data`; a power gain, or for CNRs the `error` of a `CSI`.
        usable: like `data`, or None.
        warnings: what may have been misread.
    """

    path: Path
    data: np.ndarray
    values: str
    noise_power: np.ndarray | None
    error: np.ndarray
    usable: np.ndarray | None
    labels: list[str] | None
    description: str
    warnings: list[str]


def _layout(source: Source, entry: Entry, request: Request) -> Layout:
    name, shape, grid = entry.name, entry.shape, source.grid
    if request.axes is not None:
        roles, full = fit_roles(request.axes, shape, source.is_matlab)
        if "subcarriers" in roles[len(shape) :]:
            source.warnings.append(
                f"{name} {shape} has fewer axes than --axes names, so it has one subcarrier"
            )
        return Layout(roles, full, source.is_matlab, source.warnings)
    if grid and grid.rows == "subcarriers":
        raise ValueError("the rows seem to be subcarriers: if so, say --axes subcarriers,users")
    usual = default_roles(shape, own_name(name) in STANDARD_NAMES)
    if usual is None or entry.stacked_axes:
        raise ask_for_axes(name, shape)
    if grid and grid.rows == "time" and shape[0] > 1:
        source.warnings.append(
            "each row was read as a user, but the rows seem to be packets: if so, say "
            "--axes batch,subcarriers, and if not, --axes users,subcarriers"
        )
    elif warning := unusual_axes_warning(name, shape, source.is_matlab):
        source.warnings.append(warning)
    return Layout(usual, shape, source.is_matlab, source.warnings)


def _noise_source(
    source: Source, entry: Entry, request: Request, values: str
) -> float | str | None:
    """The noise power or its path; None for CNRs."""
    name, given = own_name(entry.name), request.noise_power
    in_file = source.beside(entry, "noise_power")
    is_ratio = re.search("cnr|si?nr", name.lower())
    if UNITS[values].without_noise is None:
        if given is None and in_file is None:
            raise ValueError("there is no 'noise_power': give it with --noise-power")
        return in_file if given is None else given
    if given is not None and name == "cnr" and request.values is None:
        raise ValueError("CNRs are already divided by the noise power: leave out --noise-power")
    if given is not None and is_ratio:
        source.warnings.append(
            f"{entry.name} was divided by the noise power: "
            "if it holds CNRs, leave out --noise-power"
        )
    if given is None and in_file and not is_ratio:
        source.warnings.append(
            f"{entry.name} was read as CNRs, so {in_file} was not used: "
            f"if it holds gains, add --noise-power {in_file}"
        )
    return given


def _powers(
    source: Source, entry: Entry, layout: Layout, request: Request, values: str
) -> tuple[np.ndarray | None, np.ndarray, list[str]]:
    """The noise power, the error, and notes on them."""
    noise, notes = None, []
    if (given := _noise_source(source, entry, request, values)) is not None:
        noise, note = read_power(source, layout, request, "noise_power", given)
        notes.append(note)
    name = "error" if noise is None else "error_variance"
    given = source.beside(entry, name) if request.error_variance is None else request.error_variance
    if given is None:
        raise ValueError(
            f"there is no {name!r}: give it with --error-variance, 0 for perfect knowledge"
        )
    error, note = read_power(source, layout, request, name, given)
    return noise, error, [*notes, note]


def read_measurement(path: Path, request: Request) -> Measurement:
    """Everything that `read_channel` does, short of converting the unit."""
    with naming(path), open_source(path, request) as source:
        entry, grid = choose_variable(source, request, STANDARD_NAMES), source.grid
        data = entry.read()
        values = choose_values(entry.name, own_name(entry.name), data, request.values)
        layout = _layout(source, entry, request)
        noise, error, notes = _powers(source, entry, layout, request, values)
        data = layout.channel(data)
        if 0 in data.shape[-2:]:
            raise ValueError(f"{entry.name} has no users or no subcarriers")
        notes += grid.notes if grid else []
        usable = usable_pairs(source, layout, request, data.shape)
        if grid and not grid.present.all():
            present = grid.present[:, None, None]
            usable = present if usable is None else usable & present
        if usable is not None:
            usable = np.broadcast_to(usable, data.shape)
            notes.append(
                f"{1 - usable.sum() / max(usable.size, 1):.1%} of user-subcarrier pairs masked"
            )
        is_stated = own_name(entry.name) == "cnr" and request.values is None
        if not is_stated and (
            warning := unit_warning(entry.name, values, sample(data, usable), noise)
        ):
            source.warnings.append(warning)
    meaning = UNITS[values].without_noise if noise is None else UNITS[values].with_noise
    meaning = "complex gains" if np.iscomplexobj(data) else meaning
    description = ", ".join([f"{entry.name} {entry.shape} as {meaning}", *notes])
    labels = grid.labels if grid and layout.roles[0] == "users" else None
    return Measurement(
        path, data, values, noise, error, usable, labels, description, source.warnings
    )
