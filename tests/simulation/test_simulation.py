import csv
import dataclasses
import json
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jax_ofdma as jo
from jax_ofdma._simulation import checkpoint, slots, statistics

from ..commands import numbers_in

pytestmark = pytest.mark.logic

OWN = jo.Scenario(schemes=[], draws=1000, seed=3, weights=[0.3, 0.7], sweep={"snr_db": [0, 10]})


def equal_power(csi, budget, weights):
    user = csi.cnr.argmax(-2)
    return types.SimpleNamespace(user=user, power=jnp.full(user.shape, budget / 33))


def fussy(csi, budget, weights):
    """Serves user 0, and fails when its first subcarrier is weak."""
    power = jnp.where(csi.cnr[:, 0, :1] > 1, jnp.full((len(csi.cnr), 33), budget / 33), jnp.nan)
    return types.SimpleNamespace(user=jnp.zeros(power.shape, int), power=power)


def simulate(scenario=OWN, **options):
    return jo.simulate(
        scenario, allocators={"equal": equal_power, "=fussy": fussy}, **{"chunk": 250} | options
    )


@pytest.fixture(scope="module")
def study():
    return simulate()


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
def test_table_two_has_the_known_bits_and_bers():
    results = jo.simulate().results
    known = [
        (1.06, 1.02, 0.91, 1.8e-3, 2.5e-3),
        (2.11, 2.08, 1.96, 1.5e-3, 2.1e-3),
        (3.48, 3.46, 3.38, 1.3e-3, 1.7e-3),
    ]
    for result, (*bits, lowest, highest) in zip(results, known, strict=True):
        schemes = result["schemes"]
        sent = [schemes[name]["rate"]["mean"] for name in ("mfi_perfect", "mfi", "discrete")]
        assert_allclose(sent, bits, atol=0.06)
        assert lowest < schemes["mfi"]["ber"]["mean"] < highest
        assert_allclose(schemes["discrete"]["ber"]["mean"], 1e-3, rtol=0.04)
        assert all(figures["failed"] == 0 for figures in schemes.values())


@pytest.mark.slow
def test_nominal_schemes_are_the_same_when_they_share_the_program_of_discrete():
    nominal = ["mfi", "discrete_nominal"]
    alone, shared = (
        jo.simulate(jo.Scenario(schemes=names)).results[0]["schemes"]
        for names in (nominal, [*nominal, "discrete"])
    )
    for name in nominal:
        for figure in ("rate", "objective", "goodput", "ber", "power_used"):
            assert_allclose(shared[name][figure]["mean"], alone[name][figure]["mean"], rtol=1e-5)


def test_statistics_equal_those_of_the_same_draws_kept_whole(study):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), jnp.arange(1000))
    draw = jax.vmap(jo.Channel().sample)(keys)
    rates = np.log2(1 + np.asarray(draw.true_cnr, float))
    mine = rates * (np.asarray(draw.csi.cnr).argmax(1)[:, None] == np.arange(2)[:, None])
    user_rate, solved = mine.mean(-1), np.asarray(draw.csi.cnr[:, 0, 0] > 1)

    def assert_estimate(found, samples):
        low, high = stats.ttest_1samp(samples, 0).confidence_interval()
        assert_allclose(
            [found["mean"], found["ci95"]], [(low + high) / 2, (high - low) / 2], rtol=1e-5
        )

    equal, failing = study.results[1]["schemes"].values()
    assert_estimate(equal["user_rate"], user_rate)
    assert_estimate(equal["weighted_rate"], user_rate @ [0.3, 0.7])
    assert failing["failed"] == (~solved).sum() > 0
    assert_estimate(failing["rate"], rates[solved, 0].mean(-1))
    assert_estimate(
        study.difference("=fussy", "equal")[1], (rates[:, 0].mean(-1) - user_rate.sum(1))[solved]
    )
    assert_allclose(
        list(equal["pooled_user_rate_quantiles"].values()),
        np.quantile(user_rate, [0.05, 0.5, 0.95]),
        rtol=5e-3,
    )
    assert_allclose(equal["rate_quantiles"]["0.05"], np.sort(user_rate.sum(1))[49], rtol=4e-3)


def test_the_chunk_size_changes_only_rounding(study):
    assert_allclose(numbers_in(simulate(chunk=333).results), numbers_in(study.results), rtol=1e-5)


def test_means_stay_accurate_over_a_billion_float32_draws():
    values = (1000 + np.random.default_rng(0).normal(size=100_000)).astype("float32")
    sums, tally = {"x": np.asarray(statistics.chunk_sums(jnp.asarray(values), True))}, {}
    for _ in range(10_000):
        tally = statistics.merge(tally, sums)
    found = statistics.estimate(tally["x"])
    assert_allclose(found["mean"], values.mean(dtype=float), rtol=1e-9)
    assert_allclose(found["ci95"], 1.96 * values.std(dtype=float) / 1e9**0.5, rtol=1e-3)


def test_a_run_stops_at_the_requested_precision_whatever_the_chunk():
    scenario = dataclasses.replace(OWN, sweep={}, draws=10**6, precision=0.01)
    result, again = (simulate(scenario, chunk=chunk).results[0] for chunk in (250, 333))
    assert 1024 < result["draws"] == again["draws"] < 20_000
    worst = max(
        s["weighted_rate"]["ci95"] / s["weighted_rate"]["mean"] for s in result["schemes"].values()
    )
    assert 0.008 < worst <= 0.01


def test_an_own_sampler():
    def constant(key, channel):
        cnr = jnp.full((channel.users, channel.subcarriers), 7.0)
        return jo.Draw(jo.CSI(cnr), cnr)

    assert simulate(sampler=constant).results[0]["schemes"]["equal"]["rate"][
        "mean"
    ] == pytest.approx(3)
    with pytest.raises(ValueError, match="one Draw"):
        simulate(sampler=lambda key, channel: channel.sample(key, 2))


def test_an_interrupted_run_resumes_to_the_same_result(study, tmp_path, monkeypatch):
    path, calls, run_chunk = tmp_path / "run.ckpt", [], slots.run_chunk

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return run_chunk(*arguments)

    monkeypatch.setattr(slots, "run_chunk", interrupted)
    with pytest.raises(KeyboardInterrupt):
        simulate(checkpoint=path)
    assert simulate(checkpoint=path).results == study.results
    assert len(calls) == 9  # eight chunks, and the one that was cut off


def test_wrong_checkpoints_are_refused_and_left_alone(tmp_path, monkeypatch):
    path = tmp_path / "run.ckpt"
    simulate(checkpoint=path)
    good = path.read_bytes()
    with pytest.raises(ValueError, match=r"run\.ckpt.*another scenario, with other seed"):
        simulate(dataclasses.replace(OWN, seed=4), checkpoint=path)
    flipped = bytes(byte ^ (index == 300) for index, byte in enumerate(good))
    for damaged in (good[:-40], flipped, b"", b"notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"run\.ckpt is damaged"):
            simulate(checkpoint=path)
        assert path.read_bytes() == damaged
    path.write_bytes(good)
    monkeypatch.setattr(checkpoint, "_VERSION", 0)
    with pytest.raises(ValueError, match="version 1"):
        simulate(checkpoint=path)


def test_saved_studies_are_whole(study, tmp_path):
    for name in ("s.json", "s.csv"):
        jo.save_study(tmp_path / name, study)
    loaded = jo.load_study(tmp_path / "s.json")
    assert (loaded.results, loaded.scenario.to_dict()) == (study.results, OWN.to_dict())
    assert loaded.versions["jax"] == jax.__version__ and str(loaded) == str(study)
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert json.loads(rows[0]["scenario"]) == OWN.to_dict()
    values = [
        float(row["value"]) for row in rows if (row["scheme"], row["figure"]) == ("'=fussy", "rate")
    ]
    assert values == [result["schemes"]["=fussy"]["rate"]["mean"] for result in study.results]
    jo.plot_study(tmp_path / "s.svg", study)
    assert "SNR (dB)" in (tmp_path / "s.svg").read_text()


def test_sweeps_reach_the_channel_and_the_table():
    scenario = jo.Scenario(
        sweep={"feedback_delay": [1, 20], "ber": [1e-3, 1e-5], "weights": [[1, 2]]}
    )
    first, *_, last = map(scenario.at, scenario.points())
    assert len(scenario.points()) == 4
    assert last.channel().error_variance.mean() > 2 * first.channel().error_variance.mean()
    assert (last.table.ber, list(last.user_weights())) == (1e-5, [1, 2])


def test_a_study_resolves_each_point_once(study, tmp_path, monkeypatch):
    resolved, at = [], jo.Scenario.at
    monkeypatch.setattr(jo.Scenario, "at", lambda self, x: resolved.append(x) or at(self, x))
    assert simulate(checkpoint=tmp_path / "run.ckpt").results == study.results
    assert resolved == OWN.points()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_scenario_file(encoding, tmp_path):
    text = "snr_db = [0, 5, 9]  # café\r\nprofile = {delays_ns = [0], powers_db = [0]}\r\n"
    text += "[table]\r\norders = [4]\r\n"
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    scenario = jo.read_scenario(tmp_path / "s.toml")
    assert (scenario.channel().users, scenario.table.bits, scenario.profile) == (
        3,
        [2],
        jo.Profile([0], [0]),
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bandwidth_mhz = 10", "'bandwidth_mhz' is a key of a 5G cell.*kind = .cell."),
        ("[sweep]\nload_mbit_per_s = [1]", "kind = .cell."),
        ("snr = 3", "unknown key 'snr'.*snr_db"),
        ("[pilots]\nlag = 3", "unknown key 'lag' in pilots"),
        ("[sweep]\nusers = [2]", "unknown key 'users' in sweep"),
        ("[sweep]\nsnr_db = 3", "sweep.snr_db"),
        ("[sweep]\nspeed_kmh = [3, -3]", "speed_kmh"),
        ("[sweep]\nweights = [0.5, 0.5]", "weights"),
        ("[table]\nbits = [2]", "lacks the key 'a'"),
        ("[table]\norders = 4", "orders"),
        ("numerology = 3", "numerology"),
        ("users = 0", "users"),
        ("users = 10000000000", "users"),
        ("users = 3\nweights = [1, 2]", "weights"),
        ("draws = 1.5", "draws"),
        ("seed = -1", "seed"),
        ("weights = [1e-60, 1e-60]", "weights"),
        ("speed_kmh = 1e300", "speed_kmh"),
        ("[pilots]\nhistory = 1000000000000", "history"),
        ('snr_db = "10"', "snr_db"),
        ("snr_db = true", "snr_db"),
        ("snr_db = nan", "snr_db"),
        ("snr_db = []", "snr_db"),
        ('schemes = ["best"]', "schemes"),
        ("format_version = 2", "format_version"),
        ("snr_db = 1,5", "TOML.*line 1"),
    ],
)
def test_bad_scenarios_name_the_key(text, cause, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        jo.read_scenario(tmp_path / "s.toml")
