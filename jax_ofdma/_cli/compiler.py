"""Switch on JAX's persistent cache for a command."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from .cache import Cache, empty


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads its settings only once after a reset


@contextlib.contextmanager
def _mending(cache: Cache) -> Iterator[None]:
    """JAX warns of a damaged entry in every run, and never replaces it. Start afresh instead."""
    show = warnings.showwarning

    def on_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message).startswith("Error reading persistent compilation cache"):
            empty(cache)
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        warnings.showwarning = on_warning
        yield


@contextlib.contextmanager
def compiling(cache: Cache | None) -> Iterator[None]:
    """Keep what the block compiles in `cache`, unless the user has given JAX another folder."""
    # Processes may wait for each other while they compile, so none may skip a program.
    if cache is None or jax.config.values["jax_compilation_cache_dir"] or jax.process_count() > 1:
        yield
        return
    ours = {
        "jax_compilation_cache_dir": str(cache),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in ours}
    _configure(ours)
    try:
        with _mending(cache):
            yield
    finally:
        _configure(before)
