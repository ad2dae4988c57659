"""Optional packages and atomic files."""

import contextlib
import functools
import importlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

PathLike = str | os.PathLike[str]


def optional_import(module: str, purpose: str, package: str | None = None) -> Any:
    """Import `module`, or say how to install it; `package` is its name for pip, if that differs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: python -m pip install {package}") from None


def check_destination(path: PathLike, suffixes: tuple[str, ...] = ()) -> Path:
    """Raise now, rather than after a long run, if `path` cannot be written."""
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise ValueError(f"cannot write {path}: {path.parent} is not a writable folder")
    return path


def _copy_access(old: os.stat_result, path: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:  # the old group's rights must not pass to another
            mode &= ~stat.S_IRWXG
    with contextlib.suppress(OSError):  # some file systems have no permissions
        path.chmod(mode)


@contextlib.contextmanager
def atomic_write(path: PathLike, *, text: bool = False) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is complete, and keeps its permissions."""
    path = check_destination(path).resolve()
    # The whole name may leave no room for more within the file system's limit.
    partial = path.with_name(f".{path.name[:24]}.{secrets.token_hex(4)}.partial")
    old = path.stat() if path.exists() else None
    opener = functools.partial(os.open, mode=0o600 if old else 0o666)
    try:
        with (
            open(partial, "x", encoding="utf-8", newline="", opener=opener)
            if text
            else open(partial, "xb", opener=opener) as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_access(old, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any `ValueError` raised while it is read."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
