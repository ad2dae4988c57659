import csv
import dataclasses
import io
import os
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._cli import allocate, replay, simulate, units
from jax_ofdma._cli.main import main
from jax_ofdma._cli.tones import junk_warning
from jax_ofdma._support.host import atomic_write

from ..commands import output_of, start

pytestmark = pytest.mark.logic

CNR = np.random.default_rng(0).exponential(30, (4, 2, 18))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("in.npz", cnr=CNR, error=0.1)

    def command(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return command


@pytest.mark.slow
@pytest.mark.logic(optimise=True)  # two programs must round alike
@pytest.mark.parametrize("rates", ["continuous", "discrete"])
def test_results_equal_the_librarys_in_every_format(run, rates):
    expected = getattr(jo, f"allocate_{rates}")(jo.CSI(CNR, 0.1), 10.0)
    for name in ("out.npz", "out.mat", "out.csv"):
        code, output, errors = run(f"allocate in.npz --budget 40dBm --rates {rates} --out {name}")
        assert (code, errors) == (0, "")
        assert "4 problems of 2 users x 18 subcarriers" in output
    for name in ("out.npz", "out.mat"):
        jax.tree.map(
            lambda a, b: assert_array_equal(a, b, strict=True), jo.load_allocation(name), expected
        )
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert_array_equal(table["power"].astype("float32"), expected.power.ravel())


def test_the_cache_serves_any_budget_and_can_be_turned_off(
    run, monkeypatch, tmp_path, no_jax_cache
):
    def entries_after(flags):
        allocate._allocate.clear_cache()  # as in a new process
        assert run(f"allocate in.npz {flags}")[0] == 0
        return sorted(tmp_path.glob("jax-ofdma/*_allocate-*"))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert not entries_after("--budget 10 --no-cache")
    kept = entries_after("--budget 10")
    assert len(kept) == 1 and entries_after("--budget 7 --out out.npz") == kept
    assert_allclose(jo.load_allocation("out.npz").power.sum(-1), 7, rtol=1e-5)


def test_large_files_are_solved_in_chunks_with_a_bar(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    cnr = np.concatenate([CNR, 2 * CNR, CNR[:2] / 2]).reshape(2, 5, 2, 18)
    np.savez("in.npz", cnr=cnr, error=0.1)
    monkeypatch.setattr(allocate, "_CHUNK_PAIRS", CNR.size)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert run("allocate in.npz --budget 10 --out out.npz --plot out.svg")[0] == 0
    assert "problems" in sys.stderr.getvalue()
    whole = jo.allocate_continuous(jo.CSI(cnr[1, 1:], 0.1), 10.0)
    assert_allclose(jo.load_allocation("out.npz").power[1, 1:], whole.power, atol=1e-5)
    with open("out.svg") as picture:
        assert "user 1" in picture.read()


def test_labels_stay_text(run):
    with open("in.csv", "w") as file:
        file.write("user,a,b,c\n=1+1,90,1,1\n007,1,90,1\nZoë,1,1,90\n")
    assert (
        run("allocate in.csv --values linear --error-variance 0 --budget 3 --out out.csv")[0] == 0
    )
    with open("out.csv") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["'=1+1", "'007", "Zoë"]


def test_a_bad_problem_is_reported_and_the_rest_are_kept(run):
    np.savez("in.npz", cnr=CNR * np.array([1, -1, 1, 1])[:, None, None], error=0.1)
    code, output, errors = run("allocate in.npz --budget 10 --out out.npz")
    assert code == 1 and "3 of 4" in output and "index [1]" in errors
    assert_array_equal(jo.load_allocation("out.npz").status, [0, 1, 0, 0])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("allocate in.npz", "--budget"),
        ("allocate in.npz --budget 3dB", "not a power"),
        ("allocate in.npz --budget -1", "not a power"),
        ("allocate absent.npz --budget 1", "absent.npz: No such file"),
        ("allocate in.npz --budget 1 --out in.npz", "overwrite the input"),
        ("allocate in.npz --budget 1 --out link.npz", "overwrite the input"),
        ("allocate in.npz --budget 1 --out out.txt", "must end in"),
        ("allocate in.npz --budget 1 --out no/out.npz", "folder"),
        ("allocate in.npz --budget 1 --ber 1e-4", "needs --rates discrete"),
        ("allocate in.npz --budget 1 --weights 1,2,3", "one per user"),
        ("allocate in.npz --budget 1 --weights -1,2", "--weights must be at least 0"),
        ("allocate in.npz --budget 1 --rates discrete --ber 0.5", "BER target"),
        ("allocate in.npz --budget 1e39", "beyond float32"),
        ("simulate in.npz", "UTF-8"),
        ("simulate --draws 0", "draws"),
        ("simulate --chunk 0", "chunk"),
        ("simulate --processes 2", "go together"),
    ],
)
def test_errors_are_one_line_and_change_no_file(run, line, cause):
    os.symlink("in.npz", "link.npz")
    code, output, errors = run(line)
    assert code and not output and errors.count("\n") == 1 and cause in errors
    assert sorted(os.listdir()) == ["in.npz", "link.npz"]
    assert jo.read_channel("in.npz").cnr.shape == CNR.shape


def test_simulate_reports_mistakes_before_jax_starts(tmp_path):
    (tmp_path / "bad.toml").write_text("draws = ")
    cluster = "--coordinator 127.0.0.1:1 --processes 2 --process-id"
    causes = {
        "absent.toml": "No such file",
        "bad.toml": "not valid TOML",
        "bad.toml --example cell": "not both",
        "--out study.txt": "must end in",
        "--plot no/study.png": "folder",
        "--checkpoint no/run.ckpt": "folder",
        "--draws 0": "--draws",
        "--precision 0": "--precision",
        "--process-id 0": "go together",
        f"{cluster} 2": "under --processes",
        f"{cluster} 0 --local-device -1": "at least 0",
        "--coordinator 127.0.0.1 --processes 2 --process-id 0": "HOST:PORT",
        "--local-device 0": "needs --coordinator",
    }
    code = """
import os, sys
sys.modules["jax"], sys.stderr = None, sys.stdout
from jax_ofdma._cli.main import main
os.chdir(sys.argv[1])
assert all(main(["simulate", *line.split()]) == 1 for line in sys.argv[2:])
"""
    lines = output_of(start("-c", code, tmp_path, *causes)).splitlines()
    assert [
        line for line, cause in zip(lines, causes.values(), strict=True) if cause not in line
    ] == []


@pytest.mark.parametrize(
    "cluster", ["--coordinator 127.0.0.1:1 --processes 2 --process-id 1", "--distributed"]
)
@pytest.mark.parametrize(("flag", "expected"), [("--local-device 3", "[3]"), ("", "None")])
def test_a_process_may_take_one_device(run, monkeypatch, cluster, flag, expected):
    def initialize(*arguments, local_device_ids, **others):
        raise RuntimeError(f"took {local_device_ids}")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    assert f"took {expected}" in run(f"simulate {cluster} {flag}")[2]


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
@pytest.mark.parametrize(
    ("module", "name", "line"),
    [
        (allocate, "_solve_in_chunks", "allocate in.npz --budget 1"),
        (replay, "forecast_recording", "replay h.npy --axes time,users,subcarriers"),
        (simulate, "simulate", "simulate"),
    ],
)
def test_running_out_of_device_memory_names_the_setting(run, monkeypatch, module, name, line, kind):
    def exhaust(*arguments, **options):
        raise kind("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB.\nBuffers: ...")

    np.save("h.npy", np.random.default_rng(0).normal(size=(70, 2, 8, 2)) @ [1, 1j])
    monkeypatch.setattr(module, name, exhaust)
    code, output, errors = run(line)
    assert (code, output, errors.count("\n")) == (1, "", 1) and "JAX_OFDMA_WORKING_MEMORY" in errors
    assert ("--chunk" in errors) == (module is simulate)


def test_a_plain_allocation_imports_nothing_slow(tmp_path):
    np.savez(tmp_path / "in.npz", cnr=CNR, error=0.1)
    code = """
import sys
from jax_ofdma._cli import allocate, inputs, main
inputs.for_allocate(main._parse(["allocate", sys.argv[1], "--budget", "1"]))
print(*sys.modules)
"""
    loaded = output_of(start("-c", code, tmp_path / "in.npz")).split()
    slow = {"scipy.io", "scipy.sparse", "scipy.special", "matplotlib", "h5py", "optax"}
    assert "jax" in loaded and not slow.intersection(loaded)


def test_powers_with_units():
    typed = ["30dBm", "-90 dBm", "0dBW", "200mW", "1W", "2e-3", "5uW"]
    assert_allclose([units.power(text) for text in typed], [1, 1e-12, 1, 0.2, 1, 2e-3, 5e-6])


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_result_keeps_its_permissions_and_may_have_a_long_name(tmp_path):
    path = tmp_path / ("a" * 250)
    for mode in (0o600, 0o664):
        path.touch()
        path.chmod(mode)
        with atomic_write(path) as file:
            file.write(b"new")
        assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_a_variable_too_large_for_matlab_is_not_written(tmp_path):
    huge = np.broadcast_to(np.float32(0), (2**20, 2**9))
    result = jo.Allocation(**{field.name: huge for field in dataclasses.fields(jo.Allocation)})
    with pytest.raises(ValueError, match=r"2 GiB.*\.npz"):
        jo.save_allocation(tmp_path / "a.mat", result)
    assert not os.listdir(tmp_path)


def test_a_limit_names_only_ends_that_exist():
    with pytest.raises(ValueError, match="history must be a whole number from 1 to 1,024"):
        jo.Pilots(history=2000)


def test_the_summary_counts_only_usable_tones(run):
    np.save("flat.npy", np.full(CNR.shape, 10.0))
    flags = "--axes Batch,USERS,subcarriers --values dB --error-variance 0 --rates Continuous"
    code, output, _ = run(f"allocate flat.npy {flags} --budget 12 --skip-subcarriers 0-2,15-17")
    assert code == 0 and "Warning" not in output
    assert f"{np.log2(11):.3f} bit/s/Hz per usable subcarrier" in output
    assert "100.0% of usable subcarriers" in output and output.count(" 10.0 ") == 2


def test_the_summary_warns_of_junk_and_the_reader_of_ambiguity(run):
    assert "Warning" not in run("allocate in.npz --budget 10")[1]
    np.savez("in.npz", power=CNR * np.r_[1e6, np.ones(16), 0], error=0.1, noise_power=2)
    code, output, errors = run(
        "allocate in.npz --budget 10 --values linear --axes batch,users,subcarriers"
    )
    assert code == 0 and "--skip-subcarriers 0,17" in output and "dB over the median" in output
    assert errors.startswith("jax-ofdma: warning:") and "--noise-power noise_power" in errors


def test_null_and_constant_tones_show_over_many_packets():
    power = np.random.default_rng(0).exponential(size=(50, 16))
    power[:, 3], power[:, 8], power[:, 15] = 2, power[:, 8] / 1e3, np.nan
    warning = junk_warning(power, [15], np.ones(16))
    assert "3 constant" in warning and "12% of the rate" in warning and "3,8,15" in warning


def test_help_does_not_import_jax():
    code = "import sys; sys.modules['jax'] = None; import jax_ofdma._cli.main as cli; cli.main()"
    assert "--budget" in output_of(start("-c", code, "allocate", "--help"))


def test_the_measured_wifi_channel(run, real_data):
    flags = "--axes users,subcarriers,batch --noise-power 1 --error-variance 0 --budget 30"
    code, output, _ = run(f"allocate {real_data / 'wifi_measured.mat'} {flags}")
    assert code == 0 and "1,000 problems of 3 users x 30 subcarriers" in output


def test_the_street_channel_has_the_known_optimum(run, real_data):
    code, output, _ = run(f"allocate {real_data / 'street_raytraced.npz'} --budget 1 --out out.npz")
    assert code == 0 and output.count("no channel") == 4
    assert_allclose(jo.load_allocation("out.npz").objective[0], 35.539886, rtol=1e-6)
