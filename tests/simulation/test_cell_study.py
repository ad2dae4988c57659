import csv
import dataclasses
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from jax_ofdma._cli import EXAMPLES
from jax_ofdma._simulation.cell import batches
from jax_ofdma._simulation.cell.edge import cell_edge, edge_difference

from ..commands import numbers_in
from ..conftest import ROOT

pytestmark = pytest.mark.logic

# OLLA alone, since it compiles quickly; the engine treats every scheme alike.
SMALL = jo.CellScenario(
    users=3,
    site=jo.Site("umi", power_dbm=20),
    bandwidth_mhz=5,
    pilot_period=2,
    load_mbit_per_s=0.5,
    policy="MAX_WEIGHT",
    schemes=["olla_pilot", "olla_mean"],
    warm_up=50,
    slots=400,
    draws=6,
    sweep={"load_mbit_per_s": [0.2, 50]},
)


@pytest.fixture(scope="module")
def study():
    return jo.simulate(SMALL, chunk=4)


@pytest.mark.slow
def test_a_light_load_is_carried_and_a_heavy_one_waits(study):
    light, heavy = (result["schemes"]["olla_pilot"] for result in study.results)
    assert_allclose(light["mbit_per_s"]["mean"], 3 * 0.2, rtol=0.15)
    assert 0.5 <= light["delay_ms"]["mean"] <= light["delay_p99_ms"]["mean"] < 50
    assert (light["overloaded"], heavy["overloaded"]) == (0, 6)
    light_text, heavy_text = str(study).split("load_mbit_per_s = 50\n")
    assert "overloaded" not in light_text and "growing in 6 of 6 drops" in heavy_text
    assert f"{heavy['delay_ms']['mean']:.2f}" not in heavy_text + study.details()
    assert max(map(len, str(study).splitlines())) <= 100
    assert heavy["mbit_per_s"]["mean"] < 2e-3 * int(jo.CodedLink(11).block_size(27, 11))
    assert heavy["edge_mbit_per_s"]["mean"] == heavy["user_mbit_per_s_quantiles"]["0.05"]
    other = study.results[1]["schemes"]["olla_mean"]["mbit_per_s"]
    paired = study.difference("olla_mean", "olla_pilot")[1]
    assert_allclose(paired["mean"], other["mean"] - heavy["mbit_per_s"]["mean"])
    assert paired["ci95"] < other["ci95"]


@pytest.mark.slow
def test_an_interrupted_run_resumes(study, tmp_path, monkeypatch):
    calls, run = [], batches._drops

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(batches, "_drops", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jo.simulate(SMALL, chunk=4, checkpoint=tmp_path / "a")
    assert jo.simulate(SMALL, chunk=4, checkpoint=tmp_path / "a").results == study.results
    assert len(calls) == 10  # eight runs of a scheme, and the chunk that was cut off
    for other in (dataclasses.replace(SMALL, seed=1), jo.Scenario()):
        with pytest.raises(ValueError, match="checkpoint of another"):
            jo.simulate(other, checkpoint=tmp_path / "a")


@pytest.mark.slow
def test_a_saved_study_is_whole(study, tmp_path):
    for name in ("s.json", "s.csv"):
        jo.save_study(tmp_path / name, study)
    loaded = jo.load_study(tmp_path / "s.json")
    assert str(loaded) == str(study) and loaded.scenario == SMALL
    assert numbers_in(loaded.results) == numbers_in(study.results)
    rows = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    delays = [
        float(row["value"])
        for row in rows
        if (row["minus"], row["figure"]) == ("olla_mean", "delay_ms")
    ]
    assert delays == [x["mean"] for x in study.difference("olla_pilot", "olla_mean", "delay_ms")]
    jo.plot_study(tmp_path / "s.svg", study)
    assert "Mbit/s" in (tmp_path / "s.svg").read_text()


def test_the_stored_files_of_version_1_open_and_resume(tmp_path):  # never regenerate them
    folder = ROOT / "tests" / "stored" / "cell_v1"
    stored, scenario = (
        jo.load_study(folder / "study.json"),
        jo.read_scenario(folder / "scenario.toml"),
    )
    assert stored.scenario == scenario and "8 drops" in str(stored)
    checkpoint = shutil.copy(folder / "run.ckpt", tmp_path)
    with pytest.raises(ValueError, match="other transmissions"):
        jo.simulate(dataclasses.replace(scenario, transmissions=4), checkpoint=checkpoint)
    with np.load(checkpoint) as archive:
        earlier = archive["0/throughput"]
    with pytest.warns(UserWarning, match="earlier drops had the old rules") as caught:
        resumed = jo.simulate(scenario, chunk=4, checkpoint=checkpoint)
    assert caught[0].filename == __file__
    for name, figures in stored.results[0]["schemes"].items():
        assert resumed.results[0]["schemes"][name].keys() >= figures.keys()
    found = resumed.results[0]["schemes"]["olla_pilot"]
    fresh = 500 * jo.simulate(scenario, chunk=4).user_rates("olla_pilot")[0, len(earlier) :]
    assert_allclose(found["mbit_per_s"]["mean"], np.vstack([earlier, fresh]).sum() / 8 / 500, 1e-5)


def test_the_examples_are_read():
    kinds = {path.stem: type(jo.read_scenario(path)) for path in EXAMPLES.glob("*.toml")}
    of_cells = dict.fromkeys(("cell", "mimo", "network"), jo.CellScenario)
    assert kinds == of_cells | {"goodput": jo.Scenario, "power": jo.Scenario}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("speed_km = 3", "did you mean 'speed_kmh'"),
        ("bandwidth_mhz = 21", "bandwidth_mhz"),
        ("snr_db = 5\n[site]", "either"),
        ("speed_kmh = 9\nmax_speed_kmh = 3", "max_speed_kmh"),
        ("load_mbit_per_s = [1, 2]", "one for each"),
        ("draws = 1e30", "draws must be a whole number"),
        ("[link]\nprbs = 3", "unknown key 'prbs'"),
        ("[site]\nmodel = 'rural'", "model"),
        ("[sweep]\nbler = [0.1, 2]", "bler"),
        ("profile = {tdl = 'F', delay_spread_ns = 10}", "TDL"),
    ],
)
def test_bad_cells_name_the_key(text, cause, tmp_path):
    (tmp_path / "s.toml").write_text(f'kind = "Cell"\n{text}')
    with pytest.raises(ValueError, match=cause):
        jo.read_scenario(tmp_path / "s.toml")


def test_names_in_a_scenario_ignore_case():
    typed = jo.Scenario(profile="EVA", schemes=["MFI"], sampler="Correlated")
    assert (typed.schemes, typed.sampler) == (["mfi"], "correlated")
    assert np.array_equal(typed.channel().error_variance, jo.Channel(profile="eva").error_variance)


@pytest.mark.parametrize(("drops", "users"), [(10, 8), (20, 8), (20, 32), (100, 4)])
@pytest.mark.parametrize("likeness", [0, 0.5])
def test_the_interval_of_the_cell_edge_covers_or_is_withheld(drops, users, likeness):
    rng = np.random.default_rng(0)
    shared, own = (rng.normal(size=(600, drops, x)) for x in (1, users))
    edges = [cell_edge(x) for x in np.exp(likeness**0.5 * shared + (1 - likeness) ** 0.5 * own)]
    misses = [abs(x["mean"] - np.exp(-1.645)) > x["ci95"] for x in edges if x["ci95"] is not None]
    assert sum(misses) <= 0.05 * len(edges)
    assert len(misses) > 500 or drops * users < 400 or likeness > 0


def test_too_few_users_give_the_cell_edge_no_interval():
    assert cell_edge(np.random.default_rng(0).uniform(size=(4, 8)))["ci95"] is None


@pytest.mark.slow
def test_no_losses_give_a_bound_and_a_slow_rule_is_flagged():
    scenario = dataclasses.replace(
        SMALL,
        site=None,
        snr_db=80,
        load_mbit_per_s=None,
        policy="proportional_fair",
        schemes=["olla_pilot"],
        olla_step_db=0.05,
        warm_up=0,
        sweep={"sinr_offset_db": [0, -6], "snr_db": [80, 15]},
        speed_kmh=0,
    )
    study = jo.simulate(scenario)
    clean, *_, learning = (x["schemes"]["olla_pilot"] for x in study.results)
    assert clean["bler"]["mean"] == 0 and 3 / 7200 < clean["bler"]["ci95"] < 3 / 2000
    assert learning["unsettled"] and not clean["unsettled"]
    assert "0.000 ±0.000" not in str(study) and "not settled" in str(study)


@pytest.mark.parametrize(("drops", "noise"), [(20, 0.02), (20, 0.3), (100, 0.05)])
def test_the_interval_of_a_difference_of_edges_covers_and_is_paired(drops, noise):
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(2, 100, drops, 8))
    first, second = np.exp(shared), 1.05 * np.exp(shared + noise * own)
    found = [edge_difference(*pair) for pair in zip(first, second, strict=True)]
    found = np.array([(x["mean"], x["ci95"]) for x in found if x["ci95"] is not None])
    truth = np.exp(-1.645) - 1.05 * np.exp(-1.645 * np.hypot(1, noise))
    assert len(found) > 80 and np.mean(abs(found[:, 0] - truth) <= found[:, 1]) >= 0.9
    assert np.median(found[:, 1]) < 1.5 * 1.96 * found[:, 0].std()
    assert edge_difference(first[0], first[0]) == {"mean": 0, "ci95": 0}
