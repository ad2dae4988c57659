"""The command line's compiled programs: kept, found again, and never trusted wrongly."""

import dataclasses
import errno
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_array_equal

import jax_ofdma as jo
from jax_ofdma._cli import EXAMPLES, cache, compiler, fingerprint
from jax_ofdma._cli.cache import Cache
from jax_ofdma._simulation import chunk
from jax_ofdma._simulation.cell import drops
from jax_ofdma._simulation.schemes import SCHEMES
from jax_ofdma._support.programs import prepare, program

from .commands import output_of, start

X = np.arange(3, dtype="float32")


@program(static=1)
def scaled(factor, x):
    return np.float32(factor) * x


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    """Stands for the library's source."""
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "a.py").write_text("x = 1")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "source")
    return tmp_path / "source" / "a.py"


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "caches" / "jax-ofdma"


@pytest.fixture
def compiles(folder, monkeypatch):
    """Run a program as a new command would, check its result, and say whether it was compiled."""
    lowered, lower = [], scaled.lower
    monkeypatch.setattr(scaled, "lower", lambda *x: lowered.append(x) or lower(*x))

    def command(factor=2, x=X, **options):
        monkeypatch.setattr(compiler, "_started", {})
        lowered.clear()
        with compiler.compiling(Cache(folder), **options):
            assert_array_equal(scaled(factor, x), factor * x)
        return bool(lowered)

    return command


def test_a_program_is_kept_for_its_static_arguments_and_types(compiles):
    calls = [(2, X), (3, X), (2, X[:2]), (2, X[None]), (2, np.float32(1)), (2, 1.0)]
    assert all(compiles(*call) for call in calls)
    assert not any(compiles(factor, x + 1) for factor, x in calls)


def test_every_allocator_and_cell_of_a_study_has_a_key_of_its_own():
    mesh, cell = chunk.all_devices(), jo.read_scenario(EXAMPLES / "cell.toml")

    def keys():
        calls = [
            (chunk._allocate_built_in, mesh, x) for x in {x.allocate for x in SCHEMES.values()}
        ]
        for scenario in (cell, dataclasses.replace(cell, slots=7)):
            calls += [(drops._drops, mesh, *drops._set_up(scenario, x)) for x in cell.schemes]
        return [fingerprint.of_call(each, tuple(arguments), {}) for each, *arguments in calls]

    found = keys()
    assert len(set(found)) == len(found) and found == keys()


def test_a_closure_cannot_be_a_program():
    """What it closes over would not be in its key."""
    with pytest.raises(ValueError, match="top level"):
        program(static=0)(lambda x: x * X)


def test_the_folder_is_private(compiles, folder):
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    compiles()
    assert [x.stat().st_mode & 0o777 for x in (folder, *folder.iterdir())] == [0o700, 0o600]


def test_another_users_entries_are_neither_read_nor_replaced(compiles, folder, monkeypatch):
    compiles()
    [entry] = folder.iterdir()
    before = entry.stat()
    monkeypatch.setattr(os, "geteuid", lambda: before.st_uid + 1)
    assert compiles() and entry.stat().st_ino == before.st_ino


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: os.urandom(len(data)),
        lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:],
    ],
)
def test_a_damaged_entry_is_replaced(compiles, folder, damage):
    compiles()
    [entry] = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_under_another_name_is_not_used(compiles, folder):
    compiles(2), compiles(3)
    one, other = folder.iterdir()
    one.write_bytes(other.read_bytes())
    assert compiles(2) + compiles(3) == 1


@pytest.mark.parametrize(
    ("module", "name", "error"),
    [
        (os, "replace", OSError(errno.ENOSPC, "full")),
        (os, "mkdir", OSError(errno.EROFS, "read-only")),
        (compiler.serialize_executable, "serialize", ValueError()),
    ],
)
def test_a_failure_to_keep_costs_time_only(compiles, folder, monkeypatch, module, name, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(module, name, fail)
    assert compiles() and compiles() and not list(folder.glob("*"))


def test_a_file_in_place_of_the_folder_is_left(compiles, folder):
    folder.parent.mkdir()
    folder.write_text("mine")
    assert compiles() and compiles() and folder.read_text() == "mine"


def test_what_jax_cannot_load_is_compiled(compiles, monkeypatch):
    monkeypatch.setattr(compiler, "_dump", lambda compiled: b"not a program")
    assert compiles() and compiles()


def test_what_loads_but_cannot_run_is_replaced(compiles, monkeypatch):
    with monkeypatch.context() as patch:
        other, dump = jax.jit(abs).lower(X[:2]).compile(), compiler._dump
        patch.setattr(compiler, "_dump", lambda compiled: dump(other))
        compiles()
    assert compiles() and not compiles()


def test_no_program_is_taken_from_the_cache_of_jax(compiles, tmp_path):
    """It could not be saved again whole."""
    theirs = tmp_path / "jax"
    settings = {
        "jax_compilation_cache_dir": str(theirs),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def use(settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use(settings)
    try:
        assert compiles(13) and not compiles(13) and not list(theirs.glob("*"))
        with compiler.compiling(None):
            scaled(17, X)
        assert list(theirs.glob("*"))
    finally:
        use(before)


def test_an_option_that_xla_lacks_is_dropped(compiles, monkeypatch):
    monkeypatch.setattr(compiler, "_quick_options", lambda: {"xla_no_such_option": True})
    assert compiles(quickly=True) and not compiles(quickly=True) and compiles()


def test_other_software_hardware_or_settings_compile_anew(compiles, source, monkeypatch):
    compiles()
    with jax.enable_x64(True):
        assert compiles()
    with jo.working_memory("1MiB"):
        assert compiles()
    for change in (
        lambda: source.write_text("x = 2"),
        lambda: monkeypatch.setattr(jaxlib, "__version__", "0.0.1"),
        lambda: monkeypatch.setattr(fingerprint, "_processor", lambda: "another"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda: monkeypatch.setenv("JAX_OFDMA_WORKING_MEMORY", "1GiB"),
    ):
        assert not compiles()
        change()
        assert compiles()


def test_nothing_is_kept_once_the_source_changes_under_a_command(folder, source):
    running = Cache(folder)
    source.write_text("x = 2")
    running.write(b"key", b"content")
    assert running.read(b"key") is None and Cache(folder).read(b"key") is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    store = Cache(folder)
    for time, key in enumerate((b"a", b"b", b"c")):
        store.write(key, bytes(1000))
        os.utime(store._path(key), (time, time))
    (folder / "notes.txt").write_bytes(bytes(9999))
    store.read(b"a")
    store.write(b"d", bytes(1000))
    store.write(b"e", bytes(4000))
    assert [key for key in b"a b c d e".split() if store.read(key)] == [b"a", b"c", b"d"]
    assert len(os.listdir(folder)) == 4


def test_an_entry_that_cannot_be_dropped_does_not_stop_others_being_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1500)
    store = Cache(folder)
    store._path(b"old").mkdir(parents=True)
    for key in (b"a", b"b", b"c"):
        store.write(key, bytes(1000))
    assert [key for key in (b"a", b"b", b"c") if store.read(key)] == [b"c"]


def test_commands_may_share_the_folder(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250_000)

    def command(index):
        store, key = Cache(folder), bytes([index % 3])
        store.write(key, key * 100_000)
        return key, store.read(key)

    with ThreadPoolExecutor(4) as pool:
        found = [(key, content) for key, content in pool.map(command, range(60)) if content]
    assert found and all(content == key * 100_000 for key, content in found)


@pytest.mark.parametrize(
    ("platform", "chosen", "expected"),
    [
        ("linux", "", "/home/a/.cache"),
        ("linux", "relative", "/home/a/.cache"),
        ("darwin", "", "/home/a/Library/Caches"),
        ("darwin", "/chosen", "/chosen"),
        ("win32", "", "/local"),
    ],
)
def test_the_folder_follows_the_platform(monkeypatch, platform, chosen, expected):
    for name, value in {
        "HOME": "/home/a",
        "XDG_CACHE_HOME": chosen,
        "LOCALAPPDATA": "/local",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "platform", platform)
    assert cache.user_folder() == Path(expected, "jax-ofdma")


def test_prepared_programs_compile_side_by_side_and_once(monkeypatch):
    both, compile_one, keys = threading.Barrier(2, timeout=60), compiler._Compiler._compile, []

    def meet(self, key, lowered):
        keys.append(key)
        both.wait()
        return compile_one(self, key, lowered)

    monkeypatch.setattr(compiler._Compiler, "_compile", meet)
    with compiler.compiling(None):
        prepare(lambda: scaled(5, scaled(7, X)))
        assert_array_equal(scaled(5, scaled(7, X)), 35 * X)
    assert len(keys) == 2


def test_the_python_interface_is_plain_jit(monkeypatch):
    monkeypatch.setattr(compiler, "_started", {})
    with compiler.compiling(None):
        pass
    prepare(pytest.fail)
    assert_array_equal(scaled(11, X), 11 * X)
    assert not compiler._started


def test_a_new_process_runs_linear_algebra_on_two_devices_without_tracing(tmp_path):
    code = """
import jax, numpy as np
from jax_ofdma._cli.cache import user_cache
from jax_ofdma._cli.compiler import compiling
from jax_ofdma._simulation.devices import SPLIT, all_devices, on_each_device
from jax_ofdma._simulation import chunk
from jax_ofdma._simulation.cell import drops
from jax_ofdma._simulation.schemes import SCHEMES
from jax_ofdma._support.programs import program

@program(static=1)
def roots(mesh, x):
    print("traced")
    return on_each_device(mesh, jax.lax.linalg.cholesky, SPLIT)(x)

with compiling(user_cache(True)):
    x = np.array([16.0, 81.0]).reshape(2, 1, 1)
    print(np.ravel(roots(all_devices(), roots(all_devices(), x))))
"""
    settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    first, second = (output_of(start("-c", code, **settings)) for _ in range(2))
    assert first.startswith("traced") and first.endswith(second) and second == "[2. 3.]\n"
