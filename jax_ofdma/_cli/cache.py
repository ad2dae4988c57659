"""The folder in which JAX keeps a command's compiled programs. Nothing here imports JAX."""

import contextlib
import os
import sys
from pathlib import Path

import platformdirs

OFF_SWITCH = "JAX_OFDMA_NO_CACHE"
MOST_BYTES = 256 * 2**20

Cache = Path


def _is_private(folder: Path) -> bool:
    """An entry is machine code, so nobody else may be able to write one."""
    status = folder.stat()
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _entries(folder: Path) -> list[Path]:
    """JAX's programs, its timings of kernels on a GPU, and the programs of earlier releases."""
    patterns = ("*-cache", "xla_gpu_per_fusion_autotune_cache_dir/**/*", "*.program")
    return [entry for pattern in patterns for entry in folder.glob(pattern) if entry.is_file()]


def empty(folder: Path) -> None:
    """Drop every entry that can be dropped."""
    for entry in _entries(folder):
        with contextlib.suppress(OSError):
            entry.unlink()


def user_cache(wanted: bool) -> Cache | None:
    """The user's folder, emptied if it is full; None if it is switched off or cannot be used."""
    if not wanted or os.environ.get(OFF_SWITCH, "").lower() not in ("", "0", "false", "no"):
        return None
    try:
        folder = platformdirs.user_cache_path("jax-ofdma", appauthor=False, opinion=False)
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        if sum(entry.stat().st_size for entry in _entries(folder)) > MOST_BYTES:
            empty(folder)
        return folder if _is_private(folder) else None
    except (OSError, RuntimeError):  # the second is for a user with no home
        return None
