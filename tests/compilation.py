"""A pytest plug-in that saves compile time, which is most of the tests' time.

Workers and their subprocesses share compiled programs through JAX's cache. Tests that are marked
`logic` compile with little or no optimisation. All others compile as users do.
"""

import functools
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

# A worker inherits XLA_FLAGS with ours in it, so the user's own are passed on apart.
_GIVEN_FLAGS = os.environ.setdefault("XLA_FLAGS_OF_THE_USER", os.environ.get("XLA_FLAGS", ""))
_FULL, _LIGHT, _NONE = 3, 1, 0  # XLA's levels of optimisation
_level = _FULL
_compile_seconds = 0.0  # since the memory maps were last counted


def _set_flags(level):
    # With the first flag XLA reads the variable anew for each program. It forgets no flag, so
    # its defaults must be spelled out.
    flags = ["--xla_flags_reset=true", f"--xla_backend_optimization_level={level}"]
    flags.append("--xla_cpu_parallel_codegen_split_count=1")  # each worker has only one core
    if jax.__version_info__ < (0, 11):  # the older emitters take a third of the time
        flags.append(f"--xla_cpu_use_fusion_emitters={str(level == _FULL).lower()}")
    os.environ["XLA_FLAGS"] = " ".join([*flags, _GIVEN_FLAGS])


def pytest_configure(config):
    _set_flags(_FULL)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which have a core each
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # a worker finds its controller's
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="programs-")
        config.add_cleanup(functools.partial(shutil.rmtree, folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _level_of(item):
    if mark := item.get_closest_marker("logic"):
        return _LIGHT if mark.kwargs.get("optimise") else _NONE
    return _NONE if isinstance(item, pytest.DoctestItem) else _FULL


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Sort files and tests from the highest level down, since each change forgets all programs."""
    levels = {}
    for item in items:
        levels.setdefault(item.path, set()).add(-_level_of(item))
    items.sort(key=lambda x: (sorted(levels[x.path]), x.path, -_level_of(x)))


@jax.monitoring.register_event_duration_secs_listener
def _count_compiling(event, seconds, **_):
    global _compile_seconds
    _compile_seconds += seconds * event.endswith("backend_compile_duration")


def _is_out_of_maps():
    """Each compiled kernel is mapped into memory, and Linux allows a process 65,530 maps."""
    global _compile_seconds
    maps = Path("/proc/self/maps")
    if _compile_seconds < 0.5 or not maps.exists():  # counting them takes longer than most tests
        return False
    _compile_seconds = 0.0
    return maps.read_bytes().count(b"\n") > 48_000


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    global _level
    level = _level_of(item)
    # `jit` does not know with which flags it compiled, and would reuse another level's programs.
    if level != _level or _is_out_of_maps():
        jax.clear_caches()
        gc.collect()
    _level = level
    _set_flags(level)
