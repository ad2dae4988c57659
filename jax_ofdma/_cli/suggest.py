"""The commands that `jax-ofdma inspect` suggests. Each is tried on the file before it is shown."""

import contextlib
import dataclasses
import math
import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._files.axes import default_roles, fit_roles, likely_roles, unusual_axes_warning
from .._files.containers.entry import Entry
from .._files.containers.nested import own_name
from .._files.measurement import read_measurement
from .._files.recording import PILOT_NAMES, load_recording
from .._files.reports import REPORTS
from .._files.request import Request
from .._files.source import Source, choose_variable, is_grid
from .._files.tables.grid import Grid
from .._files.tables.titles import kind
from .._files.values import STANDARD_NAMES, sample
from .inputs import LEAST_PILOTS

_NOISE_NAMES = re.compile(r"noise_?(power|var(iance)?)|n_?var|n0|no|sigma2", re.IGNORECASE)
_ERROR_NAMES = re.compile(r"err(or)?_?var(iance)?|mse", re.IGNORECASE)
_CHANNEL_NAMES = re.compile(r"^h($|_|est)|csi|chan|cfr|[cs]nr|gain|loss|pilots", re.IGNORECASE)
_NOISE_WATTS = 1e-13  # -100 dBm, to stand in for the real one


class _Reading(NamedTuple):
    """One thing that a channel's numbers may be."""

    meaning: str
    values: str | None  # as `--values` takes it
    noise_power: float | None  # to stand in if the file has none; None for CNRs


def _likely_channel(source: Source, arrays: dict[str, Entry], request: Request) -> Entry | None:
    if request.variable:
        return choose_variable(source, request, ())

    def rank(entry: Entry) -> tuple[bool, bool, bool, int]:
        name = own_name(entry.name)
        is_standard = name in (*STANDARD_NAMES, *PILOT_NAMES)
        return (
            is_standard,
            is_grid(entry),
            bool(_CHANNEL_NAMES.search(name)),
            math.prod(entry.shape),
        )

    numbers = [entry for entry in arrays.values() if entry.load and math.prod(entry.shape) > 1]
    return max(numbers, key=rank, default=None)


def _likely_axes(source: Source, entry: Entry) -> str | None:
    """A guess at `--axes`, or None where the reader's own default will do."""
    rows = source.grid.rows if source.grid else None
    if rows:
        return "subcarriers,users" if rows == "subcarriers" else "batch,subcarriers"
    is_standard = own_name(entry.name) in STANDARD_NAMES and not entry.stacked_axes
    has_default = default_roles(entry.shape, is_standard)
    if has_default and not unusual_axes_warning(entry.name, entry.shape, source.is_matlab):
        return None
    roles = likely_roles(entry.shape)
    if entry.stacked_axes and re.search(r"(user|ue)s?[{(]:[})][^:]*$", entry.name, re.IGNORECASE):
        roles = ["batch" if role == "users" else role for role in roles]
        if roles[entry.stacked_axes - 1] == "batch":
            roles[entry.stacked_axes - 1] = "users"
    return ",".join(roles)


def _readings(name: str, data: np.ndarray) -> list[_Reading]:
    """What the numbers may be, the likeliest first."""
    some = sample(data)
    size = float(np.median(abs(some))) if some.size else 1.0
    if name == "cnr":
        return [_Reading("", None, None)]
    if np.iscomplexobj(data) or name == "h_hat":
        return [_Reading("", None, _NOISE_WATTS if size < 1e-2 else 1)]
    if some.size and np.median(some) < -40:
        return [_Reading("path gains in dB", "db", _NOISE_WATTS)]
    if some.size and some.min() < 0:
        return [_Reading("CNRs in dB", "db", None)]
    if size < 1e-2:
        return [
            _Reading("power gains |h|²", "linear", _NOISE_WATTS),
            _Reading("amplitudes |h|", "gain", _NOISE_WATTS),
        ]
    in_decibels = (
        _Reading("path losses in dB", "loss-db", _NOISE_WATTS)
        if size > 50
        else _Reading("CNRs in dB", "db", None)
    )
    linear = [_Reading("linear CNRs", "linear", None), _Reading("amplitudes |h|", "gain", 1)]
    return [in_decibels, *linear] if size < 250 else linear


def _named_like(pattern: re.Pattern[str], arrays: dict[str, Entry]) -> str | None:
    found = [name for name, x in arrays.items() if x.load and pattern.fullmatch(own_name(name))]
    return found[0] if len(found) == 1 else None


def _command(name: str, path: Path, request: Request, *more: str) -> str:
    words = ["jax-ofdma", name, f"./{path}" if str(path).startswith("-") else str(path)]
    for option, value in vars(request).items():
        if isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, list | tuple):
            value = ",".join(map(str, value)) or None
        if value is not None:
            words += [f"--{option.replace('_', '-')}", str(value)]
    return f"  {shlex.join([*words, *more])}"


def _replay(path: Path, entry: Entry, request: Request, is_matlab: bool) -> list[str]:
    """The command, if the channel has one long batch axis that could be time."""
    axes = request.axes or default_roles(entry.shape, True) or ()
    roles, shape = fit_roles(axes, entry.shape, is_matlab)
    long = [i for i, role in enumerate(roles) if role in ("batch", "time") and shape[i] > 1]
    if len(long) != 1 or shape[long[0]] < LEAST_PILOTS:
        return []
    roles[long[0]] = "time"
    noise = request.noise_power if isinstance(request.noise_power, str) else None
    request = dataclasses.replace(
        request, axes=",".join(roles), noise_power=noise, error_variance=None
    )
    try:
        load_recording(path, request)
    except ValueError:
        return []
    holds = ", and it holds CQIs" * (request.values == "cqi")
    return [f"If the axis of {shape[long[0]]:,} is time{holds}:", _command("replay", path, request)]


def _replay_log(path: Path, grid: Grid, request: Request) -> tuple[list[str], bool]:
    """The commands for one long column of reports, and whether its title says that it is one."""
    data, title = grid.values, (grid.table.titles or [""] * grid.table.width)[grid.columns[0]]
    if data.shape[1] > 1 or len(data) < LEAST_PILOTS or np.iscomplexobj(data):
        return [], False
    units = {"cqi": "CQIs"} if np.isin(sample(data), range(-1, 16)).all() else {}
    units |= {"db": "SINRs in dB"}
    if is_titled := kind(title) in ("sinr", "cqi"):
        unit = "cqi" if kind(title) == "cqi" else "linear" if "lin" in title.lower() else "db"
        units = {unit: REPORTS[unit]}
    columns = request.columns or (title if grid.table.width > 1 and title else None)
    request = dataclasses.replace(request, axes="time,subcarriers", columns=columns)
    lines = []
    for values, meaning in units.items():
        tried = dataclasses.replace(request, values=values)
        with contextlib.suppress(ValueError):
            load_recording(path, tried)
            lines += [f"If the rows are time, and hold {meaning}:", _command("replay", path, tried)]
    return lines, is_titled and bool(lines)


def _with_powers(
    source: Source, arrays: dict[str, Entry], entry: Entry, request: Request, noise: float | None
) -> Request:
    """Name the file's own noise power and error, and stand in for those that it lacks."""
    error: float | str | None = None
    if not source.beside(entry, "error" if noise is None else "error_variance"):
        error = (noise and _named_like(_ERROR_NAMES, arrays)) or 0
    named = noise and (source.beside(entry, "noise_power") or _named_like(_NOISE_NAMES, arrays))
    is_found = request.values is None and named and own_name(named) == "noise_power"
    return dataclasses.replace(
        request, noise_power=None if is_found else named or noise, error_variance=error
    )


def suggestions(
    path: Path, source: Source, arrays: dict[str, Entry], request: Request, guessed: list[str]
) -> str:
    """Commands for the likeliest channel among `arrays`. `guessed` names options not given."""
    entry = _likely_channel(source, arrays, request)
    if entry is None:
        return "No array here could be a channel."
    data, guessed = entry.read(), list(guessed)
    log, is_titled = _replay_log(path, source.grid, request) if source.grid else ([], False)
    if is_titled:
        return "\n".join(log + ["Check what was guessed: --columns."] * ("columns" in guessed))
    is_only = len(arrays) == 1 and entry.name in source.arrays
    is_plain = [name for name in STANDARD_NAMES if name in source.arrays] == [entry.name]
    if not (request.variable or is_only or is_plain):
        request = dataclasses.replace(request, variable=entry.name)
        guessed += ["variable"] * (len(arrays) > 1)
    if request.axes is None and (axes := _likely_axes(source, entry)):
        request = dataclasses.replace(request, axes=axes)
        guessed.append("axes")
    lines, warnings, placeholders = list(log), list[str](), ["--budget"]
    if not (log or np.iscomplexobj(data)) and np.isin(sample(data), range(-1, 16)).all():
        lines += _replay(path, entry, dataclasses.replace(request, values="cqi"), source.is_matlab)
    for meaning, values, noise in _readings(own_name(entry.name), data):
        tried = _with_powers(
            source, arrays, entry, dataclasses.replace(request, values=values), noise
        )
        try:
            found = read_measurement(path, tried)
        except ValueError as error:
            warnings.append(str(error).removeprefix(f"{path}: "))
            continue
        in_watts = found.noise_power is not None and found.noise_power.max() < 1e-6
        budget = "1W" if in_watts else str(found.data.shape[-1])
        lines.append(f"If it holds {meaning}:" if meaning else "To allocate:")
        lines.append(_command("allocate", path, tried, "--budget", budget))
        if np.iscomplexobj(data) or (values in REPORTS and noise is None and not log):
            lines += _replay(path, entry, tried, source.is_matlab)
        warnings += found.warnings
        placeholders += ["--noise-power"] * isinstance(tried.noise_power, int | float)
        placeholders += ["--error-variance"] * (tried.error_variance == 0)
    notes = [f"Put in your own {', '.join(dict.fromkeys(placeholders))}."] if lines else []
    if guessed and lines:
        notes.append(f"Check what was guessed: {', '.join(f'--{name}' for name in guessed)}.")
    notes += [f"Note: {warning}." for warning in dict.fromkeys(warnings)]
    wrapped = (textwrap.fill(note, 100, break_on_hyphens=False) for note in notes)
    return "\n".join([*lines, *wrapped])
