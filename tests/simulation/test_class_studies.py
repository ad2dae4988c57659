"""Classes of users in a cell's scenario."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

pytestmark = pytest.mark.logic

TEXT = """
kind = "cell"
users = 3
snr_db = 15
bandwidth_mhz = 5
policy = "exp_pf"
schemes = ["olla_mean"]
warm_up = 100
slots = 400
draws = 4

[classes.video]
users = 1
load_mbit_per_s = 1
deadline_slots = 10

[classes.data]
users = 2
guaranteed_mbit_per_s = 0.5

[sweep]
classes.data.guaranteed_mbit_per_s = [0.5, 40]
"""


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("classes") / "s.toml"
    path.write_text(TEXT, encoding="utf-8")
    return jo.read_scenario(path)


@pytest.mark.slow
def test_a_study_reports_each_class_and_a_guarantee_that_it_missed(scenario, tmp_path):
    study = jo.simulate(scenario)
    easy, hard = (result["schemes"]["olla_mean"] for result in study.results)
    rates = study.user_rates("olla_mean")[0]
    assert_allclose(easy["data.mbit_per_s"]["mean"], rates[:, 1:].mean(), rtol=1e-5)
    assert_allclose(easy["video.mbit_per_s"]["mean"], 1, rtol=0.3)
    assert easy["video.dropped_share"]["mean"] < 0.3 < 0.9 < hard["video.dropped_share"]["mean"]
    assert "data.delay_ms" not in easy
    assert str(study).count("for a guarantee of") == 1 and "video.bler" in study.details()
    assert np.array_equal(study.to_pandas().user_class[:3], [0, 1, 1])
    for suffix in ("json", "csv", "npz"):
        jo.save_study(tmp_path / f"s.{suffix}", study)
    assert str(jo.load_study(tmp_path / "s.json")) == str(study)
    assert "video.dropped_share" in (tmp_path / "s.csv").read_text(encoding="utf-8")


def test_a_scenario_with_classes_is_written_as_it_was_read(scenario):
    assert jo.CellScenario.from_dict(scenario.to_dict()) == scenario


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"users": 8}, "3 users in all, but users is 8"),
        ({"load_mbit_per_s": 1}, "move load_mbit_per_s into the classes"),
        ({"classes": {"all": {"users": 3, "prio": 2}}}, "prio"),
        ({"classes": {"all": {"users": 3, "deadline_slots": 5}}}, "needs load_mbit_per_s"),
        ({"classes": {"all": {"users": 3, "min_share": 30}}}, "classes.all.min_share"),
        ({"classes": {"all": {"users": 3}}}, "exp_pf needs traffic with deadline_slots"),
        ({"policy": "round_robin"}, "cannot follow guaranteed_mbit_per_s"),
    ],
)
def test_bad_classes_are_refused(scenario, changes, cause):
    with pytest.raises(ValueError, match=cause):
        dataclasses.replace(scenario, sweep={}, **changes)
