"""Optional packages, progress bars and atomic files."""

import contextlib
import importlib
import os
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

PathLike = str | os.PathLike[str]


def optional_import(module: str, purpose: str) -> Any:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: python -m pip install {package}") from None


@contextlib.contextmanager
def progress_bar(
    total: int, unit: str, done: int = 0, show: bool = True
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar, which is drawn only on a terminal."""
    tqdm = None
    if show and sys.stderr.isatty():
        try:
            tqdm = optional_import("tqdm", "a progress bar").tqdm
        except ImportError as error:
            print(error, file=sys.stderr)
    if tqdm is None:
        yield lambda _: None
        return
    with tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield bar.update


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


@contextlib.contextmanager
def atomic_write(path: PathLike, *, text: bool = False) -> Iterator[IO[Any]]:
    """Open a file that replaces `path` only once it is complete."""
    path = check_destination(path).resolve()
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with (
            open(partial, "x", encoding="utf-8", newline="")
            if text
            else open(partial, "xb") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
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
