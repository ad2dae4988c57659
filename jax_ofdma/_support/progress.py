"""A progress bar, which says when JAX is compiling."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .host import optional_import

_COMPILE_EVENTS = "/jax/core/compile/"  # tracing, lowering and compiling; they can be nested


@contextlib.contextmanager
def _labelled_while_compiling(bar: Any) -> Iterator[None]:
    """JAX records a scalar when one of its steps begins, and a duration when it ends."""
    depth = 0

    def listener(change: int) -> Callable[..., None]:
        def listen(event: str, *_: Any, **__: Any) -> None:
            nonlocal depth
            if event.startswith(_COMPILE_EVENTS):
                was_compiling, depth = depth > 0, max(depth + change, 0)
                if was_compiling != (depth > 0):
                    bar.set_description_str("compiling" * (depth > 0))

        return listen

    on_start, on_end = listener(1), listener(-1)
    jax.monitoring.register_scalar_listener(on_start)
    jax.monitoring.register_event_duration_secs_listener(on_end)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(on_start)
        jax.monitoring.unregister_event_duration_listener(on_end)


@contextlib.contextmanager
def progress_bar(
    total: int, unit: str, done: int = 0, show: bool = True
) -> Iterator[Callable[..., Any]]:
    """Yield a function `(count, note="")` that advances a bar, if there is a terminal."""
    tqdm = None
    if show and sys.stderr.isatty():
        try:
            tqdm = optional_import("tqdm", "a progress bar").tqdm
        except ImportError as error:
            print(error, file=sys.stderr)
    if tqdm is None:
        yield lambda *_: None
        return
    with (
        tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False) as bar,
        _labelled_while_compiling(bar),
    ):

        def advance(count: int, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        yield advance
