"""A private folder of checksummed entries, bounded in size. A faulty entry counts as missing."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from pathlib import Path

OFF_SWITCH = "JAX_OFDMA_NO_CACHE"
MOST_BYTES = 256 * 2**20

_SUFFIX = ".program"
_CHECKSUM_BYTES = 32
_PACKAGE = Path(__file__).parent.parent


def source_digest() -> bytes:
    """A hash of the library's source as it is on disk now; empty if that cannot be read."""
    try:
        files = [
            (path.relative_to(_PACKAGE).as_posix(), hashlib.sha256(path.read_bytes()).digest())
            for path in sorted(_PACKAGE.rglob("*.py"))
        ]
    except OSError:
        return b""
    return hashlib.sha256(repr(files).encode()).digest() if files else b""


def user_folder() -> Path:
    """Where this platform keeps a user's caches, with our name appended."""
    chosen = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen / "jax-ofdma"
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local") / "jax-ofdma"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jax-ofdma"


def _is_own(status: os.stat_result) -> bool:
    """Loading an entry runs its code, so nobody else's is trusted."""
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()


class Cache:
    """The entries made from the library's present source.

    Create it before importing the code to be compiled, so that its hash is of that code.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._source = folder, source_digest()

    def _path(self, key: bytes) -> Path:
        return self._folder / (hashlib.sha256(self._source + key).hexdigest() + _SUFFIX)

    def _checksum(self, key: bytes, content: bytes) -> bytes:
        return hashlib.sha256(self._source + key + content).digest()

    def read(self, key: bytes) -> bytes | None:
        """What was written under `key`, if it is whole."""
        path = self._path(key)
        try:
            status = path.lstat()
            if not stat.S_ISREG(status.st_mode) or status.st_size > MOST_BYTES:
                return None
            with path.open("rb") as file:
                if not _is_own(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != self._checksum(key, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the entries used longest ago are dropped first
        return content

    def write(self, key: bytes, content: bytes) -> None:
        """Keep `content`, if that can be done."""
        # After an edit, it is not known which source the running code came from.
        if not self._source or source_digest() != self._source:
            return
        size = _CHECKSUM_BYTES + len(content)
        with contextlib.suppress(OSError):
            if size > MOST_BYTES or not self._make_folder():
                return
            self._trim(MOST_BYTES - size)
            # A killed command may leave this file. With the suffix, it is trimmed like an entry.
            handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", self._folder)
            try:
                with open(handle, "wb") as file:
                    file.write(self._checksum(key, content) + content)
                os.replace(partial, self._path(key))
            finally:
                Path(partial).unlink(missing_ok=True)

    def _make_folder(self) -> bool:
        """Whether the folder is there, and closed to other users."""
        self._folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        self._folder.mkdir(0o700, exist_ok=True)
        status = self._folder.stat()
        if not _is_own(status):
            return False
        if status.st_mode & 0o077:
            self._folder.chmod(status.st_mode & 0o700)
        return True

    def _trim(self, room: int) -> None:
        entries = []
        for path in self._folder.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(FileNotFoundError):  # another command may be trimming too
                status = path.lstat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        for _, size, path in sorted(entries, reverse=True):
            room -= size
            if room < 0:
                with contextlib.suppress(OSError):  # one that cannot go must not stop the rest
                    path.unlink()


def user_cache(wanted: bool) -> Cache | None:
    """The user's cache, unless it is switched off or the user has no home."""
    if not wanted or os.environ.get(OFF_SWITCH, "").lower() not in ("", "0", "false", "no"):
        return None
    try:
        return Cache(user_folder())
    except RuntimeError:
        return None
