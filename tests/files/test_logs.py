"""Logs of SINRs and CQIs, as simulators and phones write them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from evaluation.links import held_db
from jax_ofdma._cli import inputs
from jax_ofdma._cli.experiment import prepare
from jax_ofdma._cli.main import _parse, main

pytestmark = pytest.mark.logic

SINR_DB = np.round(np.random.default_rng(0).uniform(5, 25, 100), 1)
AS_DB = ["--values", "db", "--axes", "time,subcarriers"]


@pytest.fixture
def log(tmp_path):
    def write(titles, *columns):
        rows = zip(*(np.broadcast_to(x, len(columns[-1])) for x in columns), strict=True)
        lines = [titles] * bool(titles) + [",".join(map(str, row)) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join(lines))
        return tmp_path / "log.csv"

    return write


def read_db(path, values="db", **options):
    with warnings.catch_warnings(action="ignore"):
        found = jo.read_recording(path, axes="time,subcarriers", values=values, **options)
    return 20 * np.log10(abs(found.pilots))


def test_users_are_told_apart_by_cell_and_rnti(log):
    time, cell = np.repeat(np.arange(50) / 1000, 2), np.tile([1, 2], 50)
    found = read_db(log("Time,CellId,RNTI,BWPId,SINR(dB)", time, cell, 1, 0, SINR_DB))
    assert_allclose(found, SINR_DB.reshape(50, 2, 1), atol=1e-4)


def test_a_handover_in_one_phones_log_makes_no_second_user(log):
    found = read_db(log("time,CellID,SNR", np.arange(100), np.repeat([7, 9], 50), SINR_DB))
    assert_allclose(found, SINR_DB.reshape(100, 1, 1), atol=1e-4)


def test_of_several_kinds_only_the_plain_one_is_read(log):
    path = log("time,speed,mode,SNR,cqi,tbSize", np.arange(100), 30, "5G", SINR_DB, 9, SINR_DB * 99)
    assert_allclose(read_db(path).ravel(), SINR_DB, atol=1e-4)
    assert np.ptp(read_db(path, "cqi")) == 0


@pytest.mark.parametrize("titles", ["samples,sinr,sinr_raw", "speed,quality,kbps"])
def test_several_kinds_without_a_plain_one_get_a_question(log, titles):
    with pytest.raises(ValueError, match=r"different kinds.*--columns"):
        read_db(log(titles, SINR_DB, SINR_DB, SINR_DB))


@pytest.mark.parametrize("mark", ["-", "N/A"])
def test_a_placeholder_is_no_report(log, mark):
    is_missing = np.arange(100) >= 70
    found = read_db(
        log("time,SNR", np.arange(100), np.where(is_missing, mark, SINR_DB.astype(str)))
    )
    assert_allclose(found.ravel(), np.where(is_missing, np.nan, SINR_DB), atol=1e-4)


def test_zeros_in_db_are_missing_if_the_flag_says_so(log, capsys):
    is_idle = np.arange(100) % 3 == 0
    path = log("samples,sinr", 20, np.where(is_idle, 0, SINR_DB))
    for flags in ([], ["--zeros", "missing"]):
        arguments = _parse(["replay", str(path), *AS_DB, *flags])
        found = prepare(inputs.for_replay(arguments), arguments, 1.0)
        assert (np.isnan([found.pilots, found.truth])[..., 0, 0] == is_idle * bool(flags)).all()
        assert ("give --zeros missing" in capsys.readouterr().err) != bool(flags)


def test_an_averaged_cqi_lies_between_its_neighbours(log):
    low, middle, high = read_db(log("cqi", np.array([9, 9.5, 10])), "cqi").ravel()
    assert middle == pytest.approx((low + high) / 2) and high > low + 1
    with pytest.raises(ValueError, match="CQIs from 0 to 15"):
        read_db(log("cqi", np.array([9, 15.5])), "cqi")


@pytest.mark.parametrize(
    ("titles", "columns", "flags"),
    [
        (
            "time,speed,mode,SNR,kbps",
            (np.arange(100), 30, "5G", SINR_DB, SINR_DB),
            "db --columns SNR",
        ),
        ("", (SINR_DB.astype(int) // 2,), "cqi"),
    ],
)
def test_inspect_suggests_a_replay(log, titles, columns, flags, capsys):
    assert main(["inspect", str(log(titles, *columns))]) == 0
    assert f"log.csv --axes time,subcarriers --values {flags}\n" in capsys.readouterr().out


def test_status_lines_are_said_to_be_no_table(tmp_path, capsys):
    lines = "cell 1: quality 9, rank 1\ncell 1: sent 5, lost 0, at 20 dB\ncell 1: idle\n"
    (tmp_path / "a.log").write_text(3 * lines)
    assert main(["inspect", str(tmp_path / "a.log")]) == 1
    assert "this is no table" in capsys.readouterr().err


def test_a_flag_that_changes_nothing_gets_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", SINR_DB[:, None])
    for name, value in {"header": True, "mask_axes": "time", "noise_axes": "time"}.items():
        with pytest.warns(UserWarning, match=f"--{name.replace('_', '-')} is not used"):
            jo.read_recording(
                tmp_path / "a.npy", axes="time,subcarriers", values="db", **{name: value}
            )


@pytest.mark.slow
def test_held_reports_are_replayed_near_the_ber_target_and_a_blockage_has_a_sane_error(log, capsys):
    sinr_db = 14 + held_db(np.random.default_rng(1), 1200)
    sinr_db[800:830] -= 30
    assert main(["replay", str(log("sinr", sinr_db)), *AS_DB, "--no-cache"]) == 0
    lines = capsys.readouterr().out.split("\n")
    ours, last = (next(x for x in lines if x.startswith(y)).split() for y in ("forecast", "last"))
    assert float(ours[-1]) < min(1e-3, float(last[-1])) and float(ours[1]) > 0.7 * float(last[2])
    assert float(next(x for x in lines if x.startswith("0 ")).split()[-1]) < -5
