"""Files of every released format version keep opening. Never regenerate these."""

import copy
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from .commands import numbers_in
from .conftest import ROOT

pytestmark = pytest.mark.logic

VERSION_1 = ROOT / "tests" / "stored" / "v1"


@pytest.mark.parametrize("name", ["allocation.npz", "allocation.mat"])
def test_an_allocation(name):
    result = jo.load_allocation(VERSION_1 / name)
    assert (result.user.tolist(), result.bits.tolist()) == ([0, 1, 0], [4, 4, 4])
    assert result.objective.shape == ()
    assert_allclose(result.power, jo.required_power([40, 80, 90], 0.1)[:, 1], rtol=1e-5)


def test_a_study_its_scenario_and_its_unfinished_checkpoint(tmp_path):
    study, scenario = (
        jo.load_study(VERSION_1 / "study.json"),
        jo.read_scenario(VERSION_1 / "scenario.toml"),
    )
    assert study.scenario.to_dict() == scenario.to_dict()
    assert "speed_kmh = 120, 600 draws" in study.details()
    resumed = jo.simulate(
        scenario, chunk=200, checkpoint=shutil.copy(VERSION_1 / "run.ckpt", tmp_path)
    )
    assert jax.tree.structure(resumed.results) == jax.tree.structure(study.results)
    found, stored = (copy.deepcopy(x.results) for x in (resumed, study))
    for point in (*found, *stored):  # which draws need an extra step depends on the search
        del point["schemes"]["continuous"]["iterations"]["ci95"]
    assert_allclose(np.array(numbers_in(found)), numbers_in(stored), rtol=5e-3, atol=1e-5)
