"""`jax-ofdma inspect`, and what the other commands do before they import JAX."""

import shlex

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from jax_ofdma._cli import inputs
from jax_ofdma._cli.main import _parse, main

from ..commands import output_of, start
from ..files.test_containers import cell_array

pytestmark = pytest.mark.logic

GAINS = np.random.default_rng(0).normal(size=(70, 3, 30, 2)) @ [1, 1j]


@pytest.fixture
def inspect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(name):
        """The output, and what each suggested command reads."""
        assert main(["inspect", name]) == 0
        output = capsys.readouterr().out
        lines = [line for line in output.split("\n") if line.startswith("  jax-ofdma")]
        parsed = [_parse(shlex.split(line)[1:]) for line in lines]
        return output, [getattr(inputs, f"for_{each.command}")(each) for each in parsed]

    return command


def test_a_workspace_is_listed_and_its_commands_read_the_channel(inspect):
    users = cell_array([{"channel": GAINS[:, m].T, "name": "a"} for m in range(3)])
    scipy.io.savemat("my run.mat", {"run": {"user": users}, "nVar": 0.5, "speed": [3, np.nan, 60]})
    output, (measurement, recording) = inspect("my run.mat")
    words = " ".join(output.split())
    assert "run.user{:}.channel (3, 30, 70) complex magnitude" in words
    assert "speed (1, 3) real 3 to 60, 1 not finite" in words
    assert_allclose([measurement.data, recording.pilots], [GAINS, GAINS])
    assert measurement.noise_power == recording.noise_power == 0.5


def test_a_table_gets_the_flags_that_it_needs(inspect, tmp_path):
    (tmp_path / "a.csv").write_text("CSI_DATA,-61,[2 1 -4 3]\nCSI_DATA,-60,[6 -5 8 7]\n")
    output, [measurement] = inspect("a.csv")
    assert "-61 to -60" in output and "guessed" in output
    assert_allclose(measurement.data, [[[1 + 2j, 3 - 4j]], [[-5 + 6j, 7 + 8j]]])


def test_real_numbers_get_a_command_for_each_likely_unit(inspect):
    np.save("a.npy", [[80, 82.5], [120, 118]])
    output, readings = inspect("a.npy")
    assert [each.values for each in readings] == ["loss-db", "linear", "gain"]
    assert "If it holds path losses in dB" in output


def test_inspect_and_early_errors_need_no_jax(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": GAINS})
    code = """
import sys
sys.modules["jax"], sys.stderr = None, sys.stdout
from jax_ofdma._cli.main import main
for command in ("inspect", "allocate --budget 1", "allocate --budget 1 --ber 1", "replay"):
    main([*command.split(), sys.argv[1]])
"""
    output = output_of(start("-c", code, tmp_path / "a.mat"))
    assert "jax-ofdma replay" in output and "--ber needs --rates discrete" in output
    assert output.count("name its axes") == 2


def test_a_log_of_reports_gets_commands_to_replay_it(inspect, tmp_path):
    cqi = np.random.default_rng(0).integers(16, size=(70, 3))
    rows = "".join(f"{t},{a},{b},{c}\n" for t, (a, b, c) in enumerate(cqi))
    (tmp_path / "a.csv").write_text(f"slot,cqi0,cqi1,cqi2\n{rows}")
    output, found = inspect("a.csv")
    for values in ("cqi", "db"):
        assert f"replay a.csv --axes time,subcarriers --values {values}" in output
    assert found[0].pilots.shape == (70, 1, 3)
