"""The command line's use of JAX's persistent cache."""

import os
import sys
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jax_ofdma._cli import cache
from jax_ofdma._cli.compiler import _configure, compiling

pytestmark = pytest.mark.logic

X = np.arange(3, dtype="float32")
TIMINGS = "xla_gpu_per_fusion_autotune_cache_dir"


def programs(folder):
    """On a GPU, JAX also keeps a folder of its kernels' timings."""
    return [entry for entry in folder.iterdir() if entry.name != TIMINGS]


@pytest.fixture
def folder(tmp_path, monkeypatch, no_jax_cache):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    return tmp_path / "caches" / "jax-ofdma"


@pytest.fixture
def is_found(folder):
    """Run a program as a new command would, check its result, and say whether it was cached."""
    events = []

    def listen(event, **_):
        events.append(event)

    def command(factor=2):
        events.clear()
        with compiling(cache.user_cache(True)):
            assert_array_equal(jax.jit(lambda x: factor * x)(X), factor * X)
        return "/jax/compilation_cache/cache_hits" in events

    jax.monitoring.register_event_listener(listen)
    yield command
    jax.monitoring.unregister_event_listener(listen)


def test_a_program_is_kept_in_a_private_folder(is_found, folder):
    assert [is_found(factor) for factor in (2, 3, 2, 3)] == [False, False, True, True]
    assert folder.stat().st_mode & 0o777 == 0o700
    jax.jit(lambda x: 5 * x)(X)  # outside a command
    assert len(programs(folder)) == 2


@pytest.mark.parametrize(
    "spoil",
    [
        lambda folder, patch: folder.chmod(0o777),
        lambda folder, patch: patch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1),
        lambda folder, patch: patch.setenv("JAX_OFDMA_NO_CACHE", "1"),
    ],
)
def test_a_folder_that_is_shared_or_switched_off_is_not_used(is_found, folder, monkeypatch, spoil):
    is_found()
    spoil(folder, monkeypatch)
    assert not is_found() and not is_found(3) and len(programs(folder)) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:299] + bytes([data[299] ^ 1]) + data[300:],
    ],
)
def test_a_damaged_entry_is_replaced(is_found, folder, damage):
    is_found()
    [entry] = programs(folder)
    entry.write_bytes(damage(entry.read_bytes()))
    assert not is_found() and is_found()


def test_other_warnings_are_still_shown(folder):
    with pytest.warns(match="mine"), compiling(cache.user_cache(True)):
        warnings.warn("mine", stacklevel=1)


def test_a_file_in_place_of_the_folder_is_left(is_found, folder):
    folder.parent.mkdir()
    folder.write_text("mine")
    assert not is_found() and not is_found() and folder.read_text() == "mine"


def test_a_full_folder_loses_its_entries_and_nothing_else(is_found, folder, monkeypatch):
    is_found()
    (folder / "notes.txt").write_text("mine")
    (folder / "old.program").write_bytes(bytes(10**5))
    assert is_found()
    monkeypatch.setattr(cache, "MOST_BYTES", 10**5)
    assert not is_found() and is_found()
    assert {x.suffix for x in folder.iterdir()} == {"", ".txt"}


def test_a_gpus_timings_of_kernels_count_and_are_dropped_too(is_found, folder, monkeypatch):
    is_found()
    (folder / TIMINGS).mkdir(exist_ok=True)
    (folder / TIMINGS / "kernel.textproto").write_bytes(bytes(10**5))
    monkeypatch.setattr(cache, "MOST_BYTES", 10**5)
    assert not is_found() and not (folder / TIMINGS / "kernel.textproto").exists()


def test_a_folder_that_the_user_gave_to_jax_is_used_instead(is_found, folder, tmp_path):
    theirs = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in theirs}
    _configure(theirs)
    try:
        assert not is_found() and is_found() and not programs(folder)
    finally:
        _configure(before)


@pytest.mark.skipif(sys.platform != "linux", reason="each platform has its own folder")
@pytest.mark.parametrize(("chosen", "expected"), [("", ".cache"), ("chosen", "chosen")])
def test_the_folder_follows_the_platform(monkeypatch, tmp_path, chosen, expected):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", chosen and str(tmp_path / chosen))
    assert cache.user_cache(True) == tmp_path / expected / "jax-ofdma"
