"""Studies tune their rivals, and say when a scheme misses its BLER target."""

import dataclasses

import numpy as np
import pytest

import jax_ofdma as jo

pytestmark = pytest.mark.logic

POOR = jo.CellScenario(
    users=2,
    snr_db=15,
    bandwidth_mhz=5,
    sinr_offset_db=-6,
    schemes=["olla_pilot"],
    olla_step_db=0.001,
    warm_up=100,
    slots=100,
    draws=4,
)


def figures(study):
    return study.results[0]["schemes"]["olla_pilot"]


@pytest.mark.slow
def test_tuning_beats_a_poor_setting_and_its_result_can_be_kept(tmp_path):
    scenario = dataclasses.replace(POOR, tune_rivals=True)
    poor, tuned = jo.simulate(POOR), jo.simulate(scenario)
    assert "for a target of 0.1" in str(poor) and "tuned on 4 other drops" in str(tuned)
    assert tuned.user_rates("olla_pilot").mean() > 1.5 * poor.user_rates("olla_pilot").mean()

    best = {x: figures(tuned)[f"tuned_{x}"]["mean"] for x in ("olla_target", "olla_step_db")}
    kept = jo.simulate(dataclasses.replace(POOR, rivals={"olla_pilot": best}))
    np.testing.assert_array_equal(kept.user_rates("olla_pilot"), tuned.user_rates("olla_pilot"))
    rule = scenario.scheduler(scheme="olla_pilot")[0].rule
    assert [rule.target, rule.step_db] == pytest.approx(list(best.values()))
    jo.save_study(tmp_path / "a.csv", tuned)
    jo.save_study(tmp_path / "a.json", kept)
    assert jo.load_study(tmp_path / "a.json").scenario.rivals == {"olla_pilot": best}

    limited = dataclasses.replace(scenario, bler_target=0.02, sweep={"olla_step_db": [0.5]})
    found = figures(jo.simulate(limited))
    assert found["tuned_olla_target"]["mean"] <= 0.02 and "tuned_olla_step_db" not in found


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tune_rivals": "yes"}, "true or false"),
        ({"rivals": {"olla": {}}}, "unknown key 'olla'"),
        ({"rivals": {"olla_pilot": {"users": 3}}}, "unknown key 'users'"),
        ({"rivals": {"olla_pilot": {"olla_target": 3}}}, "olla_target"),
        (
            {"rivals": {"olla_pilot": {"olla_target": 0.2}}, "sweep": {"olla_target": [0.1]}},
            "swept",
        ),
        ({"schemes": ["mmse_pilot"]}, "several antennas"),
        ({"missed_grants": 5}, "missed_grants"),
    ],
)
def test_a_bad_key_is_named(keys, cause):
    with pytest.raises(ValueError, match=cause):
        jo.CellScenario(**keys)


@pytest.mark.parametrize("rule", [jo.OLLA(), jo.ForecastRule(), jo.RobustMMSE()])
def test_a_swept_number_of_a_built_in_rule_is_checked(rule):
    scenario = dataclasses.replace(POOR, sweep={"rule.target": [0.1, 10.0]})
    with pytest.raises(ValueError, match="target"):
        jo.simulate(scenario, rules={"mine": rule})
