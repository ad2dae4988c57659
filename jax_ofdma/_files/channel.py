"""Make sense of a channel file: which array, which axes, which units."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._channel.csi import CSI
from .._support.checks import as_real, check_option
from .._support.host import PathLike, naming
from .layout import Layout, axis_order
from .source import choose_variable, named, open_source, read_power, usable_cells

_VALUES = {"gain": "complex gains", "linear": "linear CNRs", "db": "CNRs in dB"}
_STANDARD = {"h_hat": "gain", "cnr": "linear"}


@dataclasses.dataclass(frozen=True)
class ChannelFile:
    """A file's channel as it was understood, still on the host.

    Attributes:
        cnr, error: `[..., M, K]` NumPy arrays, as in `CSI`.
        mask: like them, or None.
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


def _to_csi_units(
    data: np.ndarray, values: str, error: np.ndarray, noise: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Linear CNR and ρ, in slices: float64 cannot overflow here, but takes twice the memory."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    scale = np.broadcast_to(np.ones(()) if noise is None else noise, data.shape)
    cnr = np.empty(data.shape, dtype)
    rows = max(1, 2**22 // max(1, math.prod(data.shape[1:]))) if data.ndim > 2 else len(data)
    with np.errstate(all="ignore"):  # a bad value becomes a status
        for start in range(0, len(data), rows):
            part = slice(start, start + rows)
            wide = data[part].astype(np.result_type(data, float))
            power = (
                abs(wide) ** 2
                if values == "gain"
                else 10 ** (wide / 10)
                if values == "db"
                else wide
            )
            cnr[part] = as_real(
                "the CNR",
                np.where(scale[part] > 0, power / scale[part], np.nan),
                dtype,
                group_axes=2,
            )
        return cnr, np.asarray(
            as_real(
                "the error",
                error if noise is None else error / noise.astype(float),
                dtype,
                group_axes=2,
            )
        )


def read_channel(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    values: str | None = None,
    noise_power: float | str | None = None,
    error_variance: float | str | None = None,
    mask: str | None = None,
    skip_users: Sequence[int] = (),
    skip_subcarriers: Sequence[int] = (),
    header: bool | None = None,
    labels: bool | None = None,
) -> ChannelFile:
    """Read a .npz, .npy, .mat or CSV file. What is ambiguous is asked for, never guessed.

    The options are the flags of `jax-ofdma allocate`, by which messages name them.

    Args:
        variable: the channel's array; by default `h_hat`, `cnr`, or the only candidate.
        axes: "batch" (or "time"), "users" or "subcarriers" for each of its axes.
        values: "gain" (amplitudes), "linear" (CNRs) or "db" (CNRs in dB).
        noise_power: for gains; a number, or the name of an array.
        error_variance: a number or a name. For gains it is a power gain; for CNRs it is the
            linear ρ, and is looked for as `error`.
        mask: the name of an array that is true where a cell may be used.
        skip_users, skip_subcarriers: indices, from 0, to mask.
        header, labels: whether a CSV table's first row, or column, is not data.
    """
    path = Path(path)
    with naming(path), open_source(path, header, labels) as (arrays, grid):
        names, skipped = (grid.labels, grid.skipped) if grid else (None, [])
        if grid and grid.maybe_transposed and axes is None:
            raise ValueError("the rows seem to be subcarriers: if so, say --axes subcarriers,users")
        variable = variable or choose_variable(arrays, _STANDARD)
        data = named(arrays, variable)
        is_complex = np.iscomplexobj(data)
        values = values or _STANDARD.get(variable) or ("gain" if is_complex else None)
        if values is None:
            raise ValueError(
                f"say what {variable} holds with --values linear or db (CNRs), or gain (amplitudes)"
            )
        check_option("--values", values, tuple(_VALUES))
        if is_complex and values != "gain":
            raise ValueError(f"{variable} is complex, so it is no CNR: use --values gain")
        if axes is None:
            if data.ndim < 2 or (data.ndim > 2 and variable not in _STANDARD):
                example = ",".join(
                    ["batch"] * (data.ndim - 2) + ["users", "subcarriers"][-data.ndim :]
                )
                raise ValueError(
                    f"{variable} has shape {data.shape}: name its axes in order, "
                    f"as in --axes {example}"
                )
            axes = ["batch"] * (data.ndim - 2) + ["users", "subcarriers"]
        order = axis_order(axes, data.shape)
        layout = Layout(data.shape, order, "users" in axes, path.suffix.lower() == ".mat")
        if names and order != sorted(order):
            names = None  # they label subcarriers

        notes, noise = [f"{variable} {data.shape} as {_VALUES[values]}"], None
        if values == "gain":
            noise, note = read_power(
                arrays, layout, noise_power, "noise_power", "give it with --noise-power"
            )
            notes.append(note)
        elif noise_power is not None:
            raise ValueError(
                "CNRs are already divided by the noise power: --noise-power is for --values gain"
            )
        error_name = "error_variance" if values == "gain" else "error"
        error, note = read_power(
            arrays,
            layout,
            error_variance,
            error_name,
            "give it with --error-variance, 0 for perfect knowledge",
        )
        notes += [note, *(f"{line} skipped" for line in skipped)]

        data = layout.arrange(variable, data)
        users, subcarriers = data.shape[-2:]
        if not users * subcarriers:
            raise ValueError(f"{variable} has no users or no subcarriers")
        usable = usable_cells(arrays, layout, data.shape, mask, skip_users, skip_subcarriers)
        if usable is not None:
            data, error = np.where(usable, data, 0), np.where(usable, error, 0)
            usable = np.broadcast_to(usable, data.shape)
            notes.append(f"{1 - usable.sum() / max(usable.size, 1):.1%} of cells masked")
        cnr, error = _to_csi_units(data, values, error, noise)
    return ChannelFile(cnr, np.broadcast_to(error, cnr.shape), usable, names, ", ".join(notes))
