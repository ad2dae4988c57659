"""CQI reports: their quantisation, a cell that hears only them, and recordings of them."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._cli.main import main

pytestmark = pytest.mark.logic

LINK = jo.CodedLink(24)
PERIOD, DELAY, SLOTS = 5, 3, 2000
CQI = jo.CQI(LINK, PERIOD, DELAY)
# The bits per symbol of CQIs 2 to 15, as TS 38.214 prints them.
EFFICIENCIES = {
    1: [0.2344, 0.377, 0.6016, 0.877, 1.1758, 1.4766, 1.9141, 2.4063,
        2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547],
    2: [0.377, 0.877, 1.4766, 1.9141, 2.4063, 2.7305, 3.3223, 3.9023,
        4.5234, 5.1152, 5.5547, 6.2266, 6.9141, 7.4063],
}  # fmt: skip


def fading(seed, doppler, mean_db=12.0, slots=SLOTS):
    """`[slots, 24]` linear SINRs of 24 paths. `doppler` is in cycles a slot."""
    angle, phase, delay = np.random.default_rng(seed).uniform(0, 2 * np.pi, (3, 24))
    paths = np.exp(1j * (2 * np.pi * doppler * np.cos(angle) * np.arange(slots)[:, None] + phase))
    h = paths @ np.exp(-0.04j * delay[:, None] * np.arange(24))
    return np.float32(abs(h) ** 2 / 24 * 10 ** (mean_db / 10))


@jax.jit
def _follow(cqi, sinr):
    channel, key = jo.ReportedChannel(jo.Trace(jo.CSI(0 * sinr), sinr), cqi), jax.random.key(0)
    return jax.lax.scan(lambda x, _: channel.step(key, x), channel.init(key), length=len(sinr))[1]


def known_of(*users):
    return jax.device_get(_follow(CQI, np.stack(users, 1)).csi)


@pytest.mark.parametrize("table", [1, 2])
def test_a_cqi_is_the_highest_whose_block_meets_the_bler(table):
    link, sinr = (
        jo.CodedLink(24, table),
        fading(0, 0.3, 0, 400) * np.float32(np.logspace(0, 3, 400))[:, None],
    )
    efficiency = link.bits_per_symbol * link.code_rate
    mcs = np.array([abs(efficiency - x).argmin() for x in EFFICIENCIES[table]])
    wideband, subbands = jax.jit(jo.CQI.report)(jo.CQI(link, subbands="absolute"), sinr)
    for found, used in ((wideband, np.arange(24) >= 0), (subbands[:, 1], np.arange(24) // 4 == 1)):
        bler = np.asarray(jax.jit(jo.CodedLink.bler)(link, mcs[None], sinr[:, None], used))
        least, most = (np.where(bler <= x, np.arange(2, 16), 1).max(1) for x in (0.09, 0.11))
        found = np.maximum(np.asarray(found), 1)
        assert ((least <= found) & (found <= most)).all()
        assert len(set(found)) > 12


def test_differential_reports_have_four_offsets_and_their_error_is_as_stated():
    sinr = np.repeat(fading(1, 0.3)[:, ::4], 4, 1)  # flat on each subband
    wideband, subbands = jax.device_get(jax.jit(jo.CQI.report)(CQI, sinr))
    assert set((subbands - wideband[:, None]).ravel()) == {-1, 0, 1, 2}
    mean_db, deviation_db = jax.device_get(jax.jit(jo.CQI.sinr_db)(CQI, wideband, subbands))
    error = 10 * np.log10(sinr[:, ::4]) - mean_db
    assert abs(np.median(error)) < 0.3
    assert 0.85 < np.mean(abs(error) < 2 * deviation_db) < 0.99


def test_only_periodic_late_reports_reach_the_base_station():
    users = [fading(seed, 0.01) for seed in range(3)]
    turn = [0, 1, 3]
    changed = [x.copy() for x in users]
    for own, first in zip(changed, turn, strict=True):
        own[np.arange(SLOTS) % PERIOD != first] *= 10  # nobody measures then
        own[500 + first] *= 0.05
    before, after = known_of(*users), known_of(*changed)
    assert_array_equal((before.cnr != after.cnr).any(2).argmax(0), np.add(turn, 500 + DELAY))
    assert_array_equal(before.mask.all(2).argmax(0), np.add(turn, DELAY))


def test_the_error_covers_the_quantisation_and_the_fading():
    users = [np.full((SLOTS, 24), 17.0, "float32"), fading(2, 0.003), fading(3, 0.2)]
    known = known_of(*users)
    fixed, unknown, true = (x[500:] for x in (known.cnr, known.error, np.stack(users, 1)))
    mean, variance = fixed + unknown, unknown * (unknown + 2 * fixed)
    assert 0.1 < np.sqrt(variance[:, 0]).mean() / 17 < 0.2  # about 2 dB / √12
    assert_allclose(mean.mean((0, 2)), true.mean((0, 2)), rtol=0.25)
    missed = ((true - mean) ** 2).mean((0, 2))
    assert_allclose(np.log2(missed / variance.mean((0, 2)))[1:], 0, atol=1.5)
    assert missed[1] < 0.5 * true[:, 1].var()


def test_a_wideband_report_says_more_of_the_band_than_of_a_part():
    sinr, key = np.full((1, 1, 24), 17.0, "float32"), jax.random.key(0)
    channel = jo.ReportedChannel(jo.Trace(jo.CSI(sinr), sinr), jo.CQI(LINK, 1, 0, "none"))
    forecast = channel.observe_slot(key, channel.init(key))[1].forecast
    drawn_db = 10 * np.log10(forecast.sample(key, 2000)).reshape(2000, 24)
    assert abs(drawn_db.mean() - 10 * np.log10(17)) < 1
    assert drawn_db[:, :4].mean(1).std() > 2 * drawn_db.mean(1).std()


def test_users_far_apart_or_without_a_channel_and_a_blockage():
    blocked, gaps = fading(4, 0.2, 22), fading(5, 0.01, 60)
    blocked[1000:] /= 100
    gaps[300:600] = np.nan
    known = known_of(blocked, gaps, np.zeros_like(gaps))
    believed = known.cnr + known.error
    assert np.isfinite(believed).all()
    assert believed[1100:1200, 0].mean() < 1.5 * blocked[1100:1200].mean()
    assert believed[DELAY + 1 :, 1].min() > 100
    assert believed[:, 2].max() < 0.15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jo.CQI(LINK, period=0), "period must"),
        (lambda: jo.CQI(LINK, subbands="all"), "subbands must"),
        (lambda: jo.CQI(LINK, subbands="none", subband_prbs=4), "no meaning"),
        (lambda: CQI.report(np.ones(25)), "24 PRBs"),
        (lambda: CQI.report(-np.ones(24)), "not in dB"),
        (lambda: CQI.sinr_db(16), "from 0 to 15"),
        (lambda: CQI.sinr_db(7, [7, 7]), r"shape \(6,\)"),
        (lambda: jo.ReportedChannel(CQI, CQI).init(None), "a Channel or a Trace"),
        (lambda: _follow(CQI, np.ones((3, 2, 25), "float32")), "has 25 PRBs"),
        (lambda: jo.CellScenario(reports="wideband_cqi", antennas=4), "one antenna"),
        (lambda: jo.CellScenario(reports="wideband_cqi", feedback_slots=0.5), "whole number"),
        (lambda: jo.CellScenario(reports="sinr"), "reports"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_scenario_selects_reports_and_subbands_beat_one_cqi():
    sweep = {"reports": ["wideband_cqi", "differential_cqi"]}
    scenario = jo.CellScenario(
        users=4, snr_db=12, speed_kmh=3, profile=jo.tdl("C", 250), bandwidth_mhz=10,
        schemes=["olla_estimate"], sweep=sweep, draws=2, slots=400,
    )  # fmt: skip
    results = jo.simulate(scenario).results
    one, several = (x["schemes"]["olla_estimate"]["mbit_per_s"]["mean"] for x in results)
    assert several > 1.05 * one > 10


def test_sinrs_and_cqis_are_read_as_amplitudes(tmp_path):
    path, axes = tmp_path / "reports.npz", "time,subcarriers"
    cqi = np.array([[0, 7], [15, -1]], "int8")
    np.savez(path, db=[[20.0, -20], [0, np.nan]], linear=[[100, 0.01], [1, np.nan]], cqi=cqi)
    for values in ("db", "linear"):
        found = jo.read_recording(path, variable=values, values=values, axes=axes)
        assert_allclose(found.pilots[:, 0], [[10, 0.1], [1, np.nan]])
        assert found.noise_power == 1
    for table in (1, 2):
        found = jo.read_recording(path, variable="cqi", values="cqi", cqi_table=table, axes=axes)
        again = jo.CQI(jo.CodedLink(8, table), subbands="none").report(
            np.repeat(abs(found.pilots[:, 0, :, None]) ** 2, 8, -1)
        )
        assert_array_equal(again[0], cqi)
    for options, message in (
        ({"variable": "db", "values": "linear"}, "use --values db"),
        ({"variable": "db", "values": "cqi"}, "CQIs from 0 to 15"),
        ({"variable": "db", "cqi_table": 1}, "needs --values cqi"),
        ({"variable": "cqi", "values": "cqi", "cqi_table": 4}, "1, 2 or 3"),
        ({"variable": "cqi", "values": "cqi", "noise_power": 1.0}, "leave out --noise-power"),
    ):
        with pytest.raises(ValueError, match=message):
            jo.read_recording(path, axes=axes, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("values", "least"), [("db", 93), ("cqi", 88)])
def test_a_replay_of_reports_beats_the_last_report(values, least, tmp_path, capsys):
    sinr = np.stack([fading(seed, 0.03, 15, 600)[:, ::4] for seed in (6, 7)], 1)
    cqi = jo.CQI(jo.CodedLink(8), subbands="none").report(np.repeat(sinr[..., None], 8, -1))[0]
    np.savez(tmp_path / "x.npz", db=10 * np.log10(sinr), cqi=cqi, true=10 * np.log10(sinr))
    flags = f"--variable {values} --values {values} --truth true --horizon 2 --no-cache"
    main(["replay", str(tmp_path / "x.npz"), "--axes", "time,users,subcarriers", *flags.split()])
    output = capsys.readouterr().out
    (ours, our_ber), (last, last_ber) = (
        map(float, re.search(rf"^{name} .* ([\d.]+)% .* (\S+)$", output, re.M).groups())
        for name in ("forecast", "last pilot")
    )
    assert ours > max(least, last + 2) and our_ber < 1e-3 < last_ber, output
