"""A channel file as CSI."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._channel.csi import CSI
from .._support.checks import as_real
from .._support.host import PathLike, naming
from .measurement import Measurement, read_measurement
from .request import Request
from .values import UNITS


@dataclasses.dataclass(frozen=True)
class ChannelFile:
    """The channel that `read_channel` found in a file, as NumPy arrays.

    Attributes:
        cnr, error: `[..., M, K]` as in `CSI`.
        mask: `[..., M, K]` True where a user may use a subcarrier, or None.
        labels: the users' names, if a CSV table gave any.
        description: which array was read, and as what.
    """

    cnr: np.ndarray
    error: np.ndarray
    mask: np.ndarray | None
    labels: list[str] | None
    description: str

    @property
    def csi(self) -> CSI:
        """The whole channel, for an allocator."""
        return CSI(self.cnr, self.error, self.mask)


def as_channel(measurement: Measurement) -> ChannelFile:
    """Convert to the linear CNR and its error.

    The work is done in float64, which cannot overflow, and in slices, which saves memory.
    """
    data, error, usable = measurement.data, measurement.error, measurement.usable
    unit, dtype = UNITS[measurement.values], jax.dtypes.canonicalize_dtype(float)
    noise = np.ones(()) if measurement.noise_power is None else measurement.noise_power
    scale = np.broadcast_to(noise, data.shape)
    cnr = np.empty(data.shape, dtype)
    rows = max(1, 2**22 // max(1, math.prod(data.shape[1:]))) if data.ndim > 2 else len(data)
    with naming(measurement.path), np.errstate(all="ignore"):  # a bad value becomes a status
        for start in range(0, len(data), rows):
            part = slice(start, start + rows)
            power = unit.to_power(data[part].astype(np.result_type(data, float)))
            ratio = np.where(scale[part] > 0, power / scale[part], np.nan)
            ratio = ratio if usable is None else np.where(usable[part], ratio, 0)
            cnr[part] = as_real("the CNR", ratio, dtype, group_axes=2)
        error = error / noise.astype(float)
        error = error if usable is None else np.where(usable, error, 0)
        error = np.broadcast_to(as_real("the error", error, dtype, group_axes=2), cnr.shape)
    return ChannelFile(cnr, error, usable, measurement.labels, measurement.description)


def read_channel(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    values: str | None = None,
    noise_power: float | str | None = None,
    error_variance: float | str | None = None,
    mask: str | None = None,
    noise_axes: str | Sequence[str] | None = None,
    error_axes: str | Sequence[str] | None = None,
    mask_axes: str | Sequence[str] | None = None,
    skip_users: Sequence[int] = (),
    skip_subcarriers: Sequence[int] = (),
    shape: Sequence[int] | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    pairs: str | None = None,
    encoding: str | None = None,
) -> ChannelFile:
    """Read a channel from a NumPy, MATLAB, HDF5, CSV or raw file.

    If the file does not settle how it is to be read, the error names the option to give. A reading
    that is likely but not certain gets a `UserWarning`. The options are the flags of
    `jax-ofdma allocate`, and messages call them by the flags' names.

    Args:
        path: the file.
        variable: the channel's name or path, as in `s.h`, `user{:}.channel` or `group/h`. By
            default it is `h_hat`, `cnr`, or the only candidate.
        axes: "batch" (or "time"), "users" or "subcarriers" for each of its axes.
        values: "gain" for amplitudes; "linear" or "db" for CNRs, or for power gains if
            `noise_power` is given; "loss-db" or "loss-linear" for path losses.
        noise_power: per subcarrier, in the budget's unit; a number, or the name of an array.
        error_variance: a number, or the name of an array. With a noise power it is a linear power
            gain. For CNRs it is the `error` of a `CSI`, and is looked for under that name.
        mask: the name of an array that is true where a user may use a subcarrier.
        noise_axes, error_axes, mask_axes: the roles of those arrays' axes, if they are not clear.
        skip_users, skip_subcarriers: the indices to mask, counted from 0.
        shape: the shape of a file of raw complex64 values. One size may be -1.
        header, labels: whether a table's first row, or its first column, is not data.
        columns: a table's columns to read, by title or from 0, as in "2-5" or "sc0-sc51".
        pairs: "real,imag" or "imag,real" if neighbouring columns are one number, or else "no".
        encoding: the encoding of a table that is not UTF-8.

    Returns:
        A `ChannelFile`.
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    measurement = read_measurement(Path(path), Request(**options))
    for warning in measurement.warnings:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return as_channel(measurement)
