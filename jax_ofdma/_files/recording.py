"""A channel recorded over time: complex gains as measured, and perhaps the true ones."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._support.host import PathLike, naming
from .._support.text import known_name
from .axes import ask_for_axes, axis_roles, fit_roles, unusual_axes_warning
from .containers.entry import Entry
from .containers.nested import find, own_name
from .layout import Layout
from .neighbours import is_fft_order
from .reports import DEFAULT_CQI_TABLE, REPORTS, cqi_amplitudes, has_idle_zeros, sinr_amplitudes
from .request import Request
from .source import Source, choose_variable, open_source, read_power, usable_pairs
from .tables.packets import senders, shared_slots

PILOT_NAMES, _TRUTH = ("pilots", "h_hat"), "h_true"


@dataclasses.dataclass(frozen=True)
class Recording:
    """The T slots that `read_recording` found in a file, as NumPy arrays.

    Attributes:
        pilots: `[T, M, K]` the complex gains as measured; NaN where there is no pilot.
        h: `[T, M, K]` the true gains, or None.
        noise_power: an array that broadcasts to `[M, K]`, or None if it was not given.
        description: which arrays were read.
        deviation_db: `[T, M, K]` if SINRs or CQIs were read, the standard deviation that their
            quantisation leaves. `pilots` and `h` are then the square roots of SINRs.
    """

    pilots: np.ndarray
    h: np.ndarray | None
    noise_power: np.ndarray | None
    description: str
    deviation_db: np.ndarray | None = None


def _layout(source: Source, entry: Entry, request: Request) -> Layout:
    if request.axes is None:
        if own_name(entry.name) not in PILOT_NAMES or len(entry.shape) != 3 or entry.stacked_axes:
            raise ask_for_axes(entry.name, entry.shape, "time")
        if warning := unusual_axes_warning(entry.name, entry.shape, source.is_matlab, "time"):
            source.warnings.append(warning)
    roles, shape = fit_roles(
        request.axes or "time,users,subcarriers", entry.shape, source.is_matlab
    )
    if roles.count("time") != 1:
        raise ValueError("--axes must name one axis as time")
    if any(size > 1 for role, size in zip(roles, shape, strict=True) if role == "batch"):
        raise ValueError("a replay takes one recording: its batch axes must have size 1")
    return Layout(roles, shape, source.is_matlab, source.warnings)


def _in_slots(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[-2:])


def _gains(source: Source, entry: Entry, request: Request) -> list[np.ndarray]:
    """The measured gains and, if the file has them, the true ones."""
    data = entry.read()
    if not data.size:
        raise ValueError(f"{entry.name} is empty")
    if is_real := not np.iscomplexobj(data):
        hint = "; if its columns are real and imaginary parts, give --pairs" if source.grid else ""
        if (data < 0).any():
            raise ValueError(
                f"{entry.name} is real with negative values, so it holds neither complex gains nor "
                f"their amplitudes; for SINRs in dB give --values db{hint}"
            )
        source.warnings.append(
            f"{entry.name} is real, and was read as amplitudes |h|, not as powers or dB{hint}. "
            "For SINRs or CQIs give --values"
        )
    truth = request.truth or (own_name(entry.name) != _TRUTH and source.beside(entry, _TRUTH))
    if not truth:
        return [data]
    true = find(source.arrays, truth).read()
    if true.shape != data.shape or not (is_real or np.iscomplexobj(true)):
        raise ValueError(f"{truth} must be complex and of shape {data.shape}, like {entry.name}")
    return [data, abs(true) if is_real else true]


def _is_empty_packet(
    source: Source, entry: Entry, request: Request, data: np.ndarray
) -> np.ndarray:
    """Where all of a user's subcarriers in a slot are 0; it broadcasts to `data`."""
    layout = _layout(dataclasses.replace(source, warnings=[]), entry, request)
    tones = tuple(i for i, role in enumerate(layout.roles) if role == "subcarriers")
    is_zero = (data == 0).reshape(layout.shape)
    return np.broadcast_to(is_zero.all(tones, keepdims=True), layout.shape).reshape(data.shape)


def _reports(source: Source, entry: Entry, request: Request, values: str) -> list[np.ndarray]:
    """The amplitudes of SINRs or CQIs, any true ones, and last the reports' deviation in dB."""
    data = entry.read()
    if not data.size:
        raise ValueError(f"{entry.name} is empty")
    if values == "cqi":
        if request.noise_power is not None:
            raise ValueError("a CQI has its noise in it already: leave out --noise-power")
        reported, deviation = cqi_amplitudes(entry.name, data, _cqi_table(request))
    else:
        reported, deviation = sinr_amplitudes(entry.name, data, values), np.zeros(data.shape)
    if values != "linear" and request.zeros:
        reported = np.where(_is_empty_packet(source, entry, request, data), 0, reported)
    elif values == "db" and has_idle_zeros(data):
        source.warnings.append(
            f"{np.mean(data == 0):.0%} of the SINRs are exactly 0, and were read as 0 dB: if they "
            "stand for no report, give --zeros missing"
        )
    if not request.truth:
        return [reported, deviation]
    true = find(source.arrays, request.truth).read()
    if true.shape != data.shape:
        raise ValueError(f"{request.truth} must have the shape {data.shape} of {entry.name}")
    unit = "db" if values == "cqi" else values
    return [reported, sinr_amplitudes(request.truth, true, unit), deviation]


def _cqi_table(request: Request) -> int:
    if request.cqi_table not in (None, 1, 2, 3):
        raise ValueError(f"--cqi-table must be 1, 2 or 3, not {request.cqi_table!r}")
    return request.cqi_table or DEFAULT_CQI_TABLE


def _by_sender(source: Source, request: Request, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Give each sender of a table's packets `[T, 1, K]` a user, who is not heard in other slots."""
    grid = source.grid
    if grid is None or axis_roles(request.axes or "")[0] != "time":
        source.warnings.extend(
            ["--sender is not used, since the rows are not time"] * bool(request.sender)
        )
        return arrays
    user, warnings = senders(grid.table, request.sender)
    if user is None:
        return arrays
    source.warnings.extend(warnings)
    slot, notes = shared_slots(grid.table, user)
    grid.notes.extend(notes)
    rows, is_kept = np.flatnonzero(grid.present), user >= 0
    slot, slots = (rows, len(grid.present)) if slot is None else (slot, slot.max() + 1)

    def placed(array: np.ndarray) -> np.ndarray:
        every = np.full((slots, user.max() + 1, array.shape[-1]), np.nan, array.dtype)
        every[slot[is_kept], user[is_kept]] = _in_slots(array)[rows[is_kept], 0]
        return every

    if arrays[0].shape[-2] > 1:
        raise ValueError("the users are either columns or senders: give --sender no")
    return [placed(array) for array in arrays]


def load_recording(path: Path, request: Request) -> tuple[Recording, list[str]]:
    """The recording, and warnings about how it was read."""
    values = known_name("--values", request.values or "gain", ["gain", *REPORTS])
    if request.cqi_table is not None and values != "cqi":
        raise ValueError("--cqi-table needs --values cqi")
    is_reported = values in REPORTS
    with naming(path), open_source(path, request) as source:
        entry = choose_variable(
            source, request, PILOT_NAMES, (request.truth or _TRUTH, request.mask)
        )
        gains = (
            _reports(source, entry, request, values)
            if is_reported
            else _gains(source, entry, request)
        )
        layout = _layout(source, entry, request)
        gains = [x.astype(np.result_type(x, np.complex64), copy=False) for x in gains]
        gains = _by_sender(source, request, [layout.channel(x) for x in gains])
        notes = [f"{entry.name} {entry.shape} as {','.join(layout.roles)}"]
        noise, given = None, request.noise_power
        if given is None and is_reported:
            noise = np.ones((1, 1))
            notes.append(REPORTS[values] + f" of table {_cqi_table(request)}" * (values == "cqi"))
        elif (given := source.beside(entry, "noise_power") if given is None else given) is not None:
            noise, note = read_power(source, layout, request, "noise_power", given)
            notes.append(note)
            noise = _in_slots(noise).astype(float)
            if len(noise) > 1 or not ((noise > 0) & (noise < np.inf)).all():
                raise ValueError("the noise power must be positive, and the same in every slot")
            noise = noise[0]
        if request.noise_axes and given is None:
            source.warnings.append("--noise-axes is not used without --noise-power")
        usable = usable_pairs(source, layout, request, gains[0].shape)
        notes += source.grid.notes if source.grid else []
    pilots, *h = (_in_slots(x if usable is None else np.where(usable, x, np.nan)) for x in gains)
    deviation_db = h.pop().real if is_reported else None
    recording = Recording(pilots, h[0] if h else None, noise, ", ".join(notes), deviation_db)
    return recording, source.warnings


def sort_tones(recording: Recording) -> Recording:
    """A recording whose tones are in FFT order, from the lowest frequency to the highest."""
    pilots = np.fft.fftshift(recording.pilots, -1)
    h, noise, deviation_db = (
        None if x is None else np.fft.fftshift(x, -1)
        for x in (recording.h, recording.noise_power, recording.deviation_db)
    )
    description = f"{recording.description}, tones reordered from FFT order"
    return Recording(pilots, h, noise, description, deviation_db)


def read_recording(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    truth: str | None = None,
    noise_power: float | str | None = None,
    mask: str | None = None,
    noise_axes: str | Sequence[str] | None = None,
    mask_axes: str | Sequence[str] | None = None,
    skip_users: Sequence[int] = (),
    skip_subcarriers: Sequence[int] = (),
    shape: Sequence[int] | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    columns: str | Sequence[str | int] | None = None,
    pairs: str | None = None,
    encoding: str | None = None,
    sender: str | None = None,
    fft_order: bool | None = None,
    values: str | None = None,
    cqi_table: int | None = None,
) -> Recording:
    """Read complex gains over time from a file, as `jax-ofdma replay` does.

    Args:
        path: the file.
        variable: the name of the measured gains; by default `pilots`, `h_hat`, or the only
            candidate.
        axes: "time", "users" or "subcarriers" for each axis, and "batch" for those of size 1.
        truth: the name of the true gains, which have the same axes; by default `h_true`, if there
            is one.
        noise_power, mask, noise_axes, mask_axes, skip_users, skip_subcarriers: as in
            `read_channel`.
        shape, header, labels, columns, pairs, encoding: for raw files and tables, as in
            `read_channel`.
        sender: a table's columns that say who sent each packet, or "no". By default it is a column
            of MAC addresses, or one with a title such as "ue". Each sender becomes a user.
        fft_order: whether the tones start at the carrier, as an FFT leaves them. If so they are
            sorted by frequency, after `skip_subcarriers`. By default they stay as they are, with a
            warning if they seem to be in that order.
        values: "gain", the default, for complex gains or amplitudes; "linear" or "db" for SINRs,
            or with `noise_power` for power gains; or "cqi", whose `truth` is SINRs in dB.
        cqi_table: the CQIs' table in TS 38.214: 1, 3, or by default 2.

    Returns:
        A `Recording`.
    """
    options = {name: value for name, value in locals().items() if name not in ("path", "fft_order")}
    recording, messages = load_recording(Path(path), Request(**options))
    if fft_order:
        recording = sort_tones(recording)
    elif fft_order is None and recording.deviation_db is None and is_fft_order(recording.pilots):
        messages.append(
            "the tones seem to be in FFT order: give fft_order=True to sort them, or False"
        )
    for warning in messages:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return recording
