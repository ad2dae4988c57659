import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

pytestmark = pytest.mark.logic
SMALL = jo.CellScenario(
    users=6,
    layout=jo.Layout(sites=1),
    bandwidth_mhz=5,
    schemes=["olla_mean"],
    method="quick",
    warm_up=0,
    slots=30,
    draws=2,
)


@pytest.mark.slow
def test_a_network_is_studied_resumed_saved_and_rebuilt(tmp_path):
    rules = {"pricing": jo.SoftReuse(jo.OLLA(knows="mean"), edge_sinr_db=-100.0)}
    scenario = dataclasses.replace(SMALL, sweep={"rule.boost_db": [0.0, 20.0]})
    options = {"rules": rules, "checkpoint": tmp_path / "saved.npz"}
    study = jo.simulate(scenario, **options)
    rates = study.user_rates("olla_mean")
    # Without a boost, the plan is that of cells that do not coordinate.
    assert_allclose(study.user_rates("pricing")[0], rates[0], rtol=1e-3)
    assert not np.allclose(study.user_rates("pricing")[1], rates[1], rtol=0.05)
    assert_array_equal(study.drops[0]["pricing"]["user_cell"], [[0, 1, 2] * 2] * 2)
    per_cell = study.results[0]["schemes"]["olla_mean"]["mbit_per_s"]["mean"]
    assert per_cell == pytest.approx(rates[0].sum(1).mean() / 3)
    assert "A network of 3 cells" in str(study)
    assert "ours" not in str(study) + study.details()  # though the rule has the name of ours
    assert jo.simulate(scenario, **options).results == study.results
    jo.save_study(tmp_path / "study.json", study)
    assert jo.load_study(tmp_path / "study.json").scenario.layout == SMALL.layout
    cells, key = SMALL.scheduler(1, scheme="olla_mean")
    assert_allclose(cells.run(key, jo.proportional_fair, 30).throughput / 500, rates[0, 1], 1e-3)


def test_a_swept_number_of_the_cells_rule_is_checked():
    scenario = dataclasses.replace(SMALL, sweep={"rule.rule.step_db": [0.1, -1.0]})
    with pytest.raises(ValueError, match="step_db must be"):
        jo.simulate(scenario, rules={"mine": jo.InterferencePricing(jo.OLLA())})


def test_a_layout_of_own_sites_is_written_read_and_swept():
    own = dataclasses.replace(SMALL, layout=jo.Layout(sites=[[0, 0], [400, 0]]))
    assert jo.CellScenario.from_dict(own.to_dict()).layout == own.layout
    swept = dataclasses.replace(SMALL, users=21, sweep={"layout": {"sites": [1, 7]}})
    assert [swept.at(x).layout.cells for x in swept.points()] == [3, 21]


def test_a_map_is_drawn(tmp_path):
    jo.plot_layout(tmp_path / "map.svg", jo.Layout(sites=7))
    assert "21 cells" in (tmp_path / "map.svg").read_text()
    without_places = jo.Layout().from_losses([[100.0]], jo.Numerology.nr())
    with pytest.raises(ValueError, match="has positions"):
        jo.plot_layout(tmp_path / "map.svg", jo.Layout(), without_places)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"users": 8}, "a multiple of 3"),
        ({"sweep": {"layout.sites": [1, 7]}}, "a multiple of 21"),
        ({"antennas": 8}, "one antenna each"),
        ({"snr_db": 10}, "leave out site and snr_db"),
        ({"layout": None, "schemes": ["pricing"]}, "pricing is for a network"),
        ({"layout": None, "exchange_delay": 2}, "exchange_delay is for a network"),
        ({"rivals": {"wmmse": {"rival_memory": 2}}}, "rival_memory must be"),
    ],
)
def test_bad_settings_name_their_cause(changes, cause):
    with pytest.raises(ValueError, match=cause):
        dataclasses.replace(SMALL, **changes)
