"""How far a simulation has come, in memory and on disk."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .archive import join_points, read_archive, split_points, write_archive
from .statistics import Tally
from .study import current_versions

_FORMAT, _VERSION = "jax-ofdma checkpoint", 1
# The key of the one entry of an identity that may differ by rounding: a short trial's results.
TRIAL = "results of its own functions"


class Progress(NamedTuple):
    """The finished points, and the draws and tally of the one under way."""

    results: list[dict[str, Any]]
    draws: int
    tally: Tally
    raw_results: list[Tally]  # of each finished point; empty where an older release finished it
    devices: tuple[str, ...]  # those that have run any of the draws

    @classmethod
    def start(cls) -> "Progress":
        """The progress before any draw."""
        return cls([], 0, {}, [], ())

    @property
    def device(self) -> str | None:
        """The devices as `Study.device` gives them."""
        return ", then ".join(self.devices) or None


class Checkpoint(NamedTuple):
    """What a study's checkpoint holds. Its identity is empty if there is none yet."""

    path: Any  # None if the study keeps no checkpoint
    identity: dict[str, Any]
    progress: Progress


def save(path: Path, identity: dict[str, Any], progress: Progress) -> None:
    """Replace the checkpoint, atomically."""
    header = {
        "format": _FORMAT,
        "format_version": _VERSION,
        "versions": current_versions(),
        "identity": identity,
        "results": progress.results,
        "draws": progress.draws,
        "tally": list(progress.tally),
        "devices": progress.devices,
    }
    write_archive(path, header, progress.tally | join_points(progress.raw_results))


def load(path: Path) -> tuple[dict[str, Any], Progress]:
    """The identity of the stored run, and its progress. The file is never changed."""
    try:
        header, arrays = read_archive(path)
        kind, version = header["format"], header["format_version"]
        if (kind, version) == (_FORMAT, _VERSION):
            saved, results = header["identity"], header["results"]
            progress = Progress(
                results,
                header["draws"],
                {name: arrays[name] for name in header["tally"]},
                split_points(arrays, len(results)),
                tuple(header.get("devices", ["a device that was not recorded"])),
            )
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(
            f"{path} is damaged or is not a checkpoint: move it away, or name another file"
        ) from error
    if (kind, version) != (_FORMAT, _VERSION):
        raise ValueError(f"{path} is a {kind} of version {version}; this release reads {_VERSION}")
    return saved, progress


def check_identity(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> None:
    """Raise unless the run is the stored one, as far as that was recorded."""
    changed = [key for key in saved if not _is_same(key, saved[key], identity.get(key))]
    if len(changed) > 1 and TRIAL in changed:  # the other changes explain that one
        changed.remove(TRIAL)
    if changed:
        raise ValueError(
            f"{path} is the checkpoint of another scenario, with other {', '.join(changed)}: "
            "run that one, or name another file"
        )


def _is_same(key: str, saved: Any, present: Any) -> bool:
    if key == TRIAL:
        return len(saved) == len(present) and np.allclose(saved, present, rtol=1e-4, atol=0)
    # The order of a sweep's keys is the order of its points, so it counts.
    return json.dumps(_numbers(saved)) == json.dumps(_numbers(present))


def _numbers(value: Any) -> Any:
    """The same data with 10 and 10.0 written alike."""
    return json.loads(json.dumps(value), parse_int=float)
