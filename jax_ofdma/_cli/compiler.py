"""Compile a command's programs side by side, and keep them for the next command.

JAX's own cache is looked up by the lowered program, so it would not save the time of tracing.
"""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled, Lowered

from .._support.programs import Program, compiled_by
from . import fingerprint
from .cache import Cache

_QUICK_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}


class _Started(NamedTuple):
    """A program that is loaded, compiled or being compiled."""

    shapes: Any  # of the result
    compiled: Future[Compiled]
    is_untried: bool = False  # whether it came from the cache, and has not run yet


_started: dict[bytes, _Started] = {}


def _quick_options() -> dict[str, Any]:
    """XLA's options for a short run, where the user has not chosen any."""
    is_chosen = jax.config.values.get("jax_disable_most_optimizations") or any(
        name in os.environ.get("XLA_FLAGS", "") for name in _QUICK_CPU_OPTIONS
    )
    return {} if is_chosen or jax.default_backend() != "cpu" else _QUICK_CPU_OPTIONS


def _load(content: bytes) -> Compiled:
    if b"lapack_" in content:
        # JAX binds LAPACK when it first lowers a call to it. Without that, the program crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    code, inputs, outputs, ids = pickle.loads(content)
    devices = {device.id: device for device in jax.devices()}
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=[devices[i] for i in ids]
    )


def _dump(compiled: Compiled) -> bytes:
    executable: Any = compiled.runtime_executable()
    ids = [device.id for device in executable.local_devices()]
    return pickle.dumps((*serialize_executable.serialize(compiled), ids))


class _Compiler:
    """A `programs.Compiler`."""

    def __init__(
        self, cache: Cache | None, options: dict[str, Any], pool: ThreadPoolExecutor
    ) -> None:
        self._cache, self._options, self._pool = cache, options, pool
        self._process = fingerprint.of_process()
        self._is_preparing = False

    def run(self, program: Program, arguments: tuple[Any, ...]) -> Any:
        key = self._process + fingerprint.of_call(program, arguments, self._options)
        if key not in _started:
            _started[key] = self._find(key) or self._start(key, program, arguments)
        started, inputs = _started[key], arguments[program.static :]
        if self._is_preparing:
            return started.shapes
        if started.is_untried:
            with contextlib.suppress(Exception):
                result = jax.block_until_ready(started.compiled.result()(*inputs))
                _started[key] = started._replace(is_untried=False)
                return result
            # If the entry was not at fault, the new program raises the same error.
            started = _started[key] = self._start(key, program, arguments)
        return started.compiled.result()(*inputs)

    def prepare(self, work: Callable[[], Any]) -> None:
        if jax.device_count() > 1:  # a result's layout is not known until its program is compiled
            return
        self._is_preparing = True
        try:
            work()
        finally:
            self._is_preparing = False

    def _find(self, key: bytes) -> _Started | None:
        if self._cache and (content := self._cache.read(key)):
            with contextlib.suppress(Exception):  # whatever JAX cannot load is compiled anew
                loaded: Future[Compiled] = Future()
                loaded.set_result(_load(content))
                return _Started(loaded.result().out_info, loaded, is_untried=True)
        return None

    def _start(self, key: bytes, program: Program, arguments: tuple[Any, ...]) -> _Started:
        lowered = program.lower(*arguments)
        return _Started(lowered.out_info, self._pool.submit(self._compile, key, lowered))

    def _compile(self, key: bytes, lowered: Lowered) -> Compiled:
        try:
            compiled = lowered.compile(self._options or None)
        except jax.errors.JaxRuntimeError:
            if not self._options:
                raise
            compiled = lowered.compile()  # XLA's options come and go between releases
        if self._cache:
            with contextlib.suppress(Exception):  # not every backend can save a program
                self._cache.write(key, _dump(compiled))
        return compiled


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """Switch off the cache of JAX_COMPILATION_CACHE_DIR, if it is on.

    A CPU program that was loaded from there is saved without its machine code. Our copy of it
    would load in every later command, and then fail to run.
    """
    switch, settings = "jax_enable_compilation_cache", jax.config.values
    if not (settings.get("jax_compilation_cache_dir") and settings.get(switch)):
        yield
        return
    jax.config.update(switch, False)
    compilation_cache.reset_cache()  # JAX reads the setting only once after a reset
    try:
        yield
    finally:
        jax.config.update(switch, True)
        compilation_cache.reset_cache()


@contextlib.contextmanager
def compiling(cache: Cache | None, *, quickly: bool = False) -> Iterator[None]:
    """Take over every `Program`. JAX's settings must be final, and any cluster joined.

    Args:
        cache: where programs are looked for and kept.
        quickly: whether the run is so short that optimising would cost more than it saves.
    """
    # Processes may wait for each other while they compile, so none may skip a program.
    if jax.process_count() > 1 or jax.config.values.get("jax_disable_jit"):
        yield
        return
    with (
        _without_jax_cache() if cache else contextlib.nullcontext(),
        ThreadPoolExecutor() as pool,
        compiled_by(_Compiler(cache, _quick_options() if quickly else {}, pool)),
    ):
        yield
