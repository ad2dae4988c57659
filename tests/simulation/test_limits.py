"""Problems with more limits on the command line, in files and in studies."""

import csv
import dataclasses
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._cli.main import main

from ..conftest import ROOT

pytestmark = pytest.mark.logic

CNR = np.random.default_rng(0).exponential(30, (2, 3, 8))
POWER = jo.Scenario(
    minimise_power=True, min_rates=[30, 40], speed_kmh=400, schemes=["continuous"], draws=2000
)


@pytest.fixture
def allocate(tmp_path, capsys):
    np.savez(tmp_path / "x.npz", cnr=CNR, error=0.5 + 0 * CNR)

    def run(flags):
        try:
            code = main(["allocate", str(tmp_path / "x.npz"), "--no-cache", *flags.split()])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_an_uplink_keeps_each_budget_and_says_what_it_cannot_reach(allocate, tmp_path):
    flags = f"--budgets 1W,33dBm,3 --max-power 1.5 --out {tmp_path}/out.mat --min-rates"
    assert allocate(f"{flags} 2,3,4")[0] == 0
    saved = jo.load_allocation(tmp_path / "out.mat")
    spent = [np.bincount(*x, 3) for x in zip(saved.user.clip(0), saved.power, strict=True)]
    assert (np.array(spent) < [1.0001, 1.9954, 3.0001]).all() and saved.power.max() < 1.5001
    assert (saved.user_rate > np.array([2, 3, 4]) - 1e-4).all()

    code, output, error = allocate(f"{flags} 20,30,40")
    saved = jo.load_allocation(tmp_path / "out.mat")
    assert code == 1 and "`reachable`" in error
    assert f"{(saved.user_rate / [20, 30, 40]).min():.1%} at worst" in output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--budget 5,10,18", "use --budgets"),
        ("--budgets 1,2", "--budgets must give one number, or 3"),
        ("--budget 1 --max-power 1,2", "one per subcarrier"),
        ("--budget 1 --min-rates -1", "--min-rates must be at least 0"),
        ("--minimise-power", "--minimise-power needs --min-rates"),
        ("--budgets 1 --circuit-power 1", "either --budgets or --circuit-power"),
        ("--budget 1 --max-power 1 --method paper", 'method="fast"'),
    ],
)
def test_flags_that_make_no_problem_are_refused(allocate, flags, cause):
    code, _, error = allocate(flags)
    assert code and cause in error


@pytest.mark.parametrize("rates", ["continuous", "discrete"])
@pytest.mark.parametrize("users", [1, 3])
def test_a_saved_uplink_is_whole(tmp_path, rates, users):
    kinds = jax.eval_shape(lambda: jo.allocate_uplink(jo.CSI(CNR[:, :users]), 1.0, rates=rates))
    result = jax.tree.map(lambda x: np.arange(x.size, dtype=x.dtype).reshape(x.shape), kinds)
    result = dataclasses.replace(result, user=result.user % (users + 1) - 1)
    for suffix in ("npz", "mat", "csv"):
        jo.save_allocation(tmp_path / f"x.{suffix}", result)
    for suffix in ("npz", "mat"):
        saved = jo.load_allocation(tmp_path / f"x.{suffix}")
        jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), saved, result)
    last = list(csv.DictReader((tmp_path / "x.csv").read_text().splitlines()))[-1]
    assert float(last["multiplier"]) == result.multiplier[-1, int(last["user"])]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"min_rates": [1, 2], "budgets": [1, 2, 3]}, "one for each of 2 users"),
        ({"max_power": [1, 2]}, "each of 33 subcarriers"),
        ({"minimise_power": "yes"}, "true or false"),
        ({"minimise_power": True}, "needs min_rates"),
        ({"ratios": [0, 0]}, "must not all be 0"),
        ({"ratios": [1, 2], "weights": [1, 2]}, "either ratios or weights"),
        ({"sweep": {"circuit_power": [1, 0]}}, "circuit_power must be"),
        ({"min_rates": 1, "schemes": ["discrete_exact"]}, "takes no min_rates"),
    ],
)
def test_keys_that_make_no_problem_are_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        jo.Scenario.from_dict(keys)


@pytest.mark.slow
@pytest.mark.logic(optimise=True)
def test_a_study_tells_what_the_true_channel_delivers(tmp_path):
    scenario = dataclasses.replace(POWER, schemes=["continuous", "mwf_tuned", "mwf_perfect"])
    study = jo.simulate(scenario)
    ours, tuned, perfect = study.results[0]["schemes"].values()
    assert_allclose([x["user_share"]["mean"] for x in (ours, perfect)], 1, atol=0.015)
    assert min(tuned["user_share"]["mean"]) == pytest.approx(1, abs=0.015)
    assert perfect["rate_met"]["mean"] == 1 and 0.45 < ours["rate_met"]["mean"] < 0.6
    assert study.difference("continuous", "mwf_tuned", "achieved")[0]["mean"] < 0
    assert ours["achieved"]["mean"] == pytest.approx(ours["objective"]["mean"])
    jo.save_study(tmp_path / "s.json", study)
    assert str(jo.load_study(tmp_path / "s.json")) == str(study) and "rate met" in str(study)
    jo.plot_study(tmp_path / "s.png", study)


def test_a_checkpoint_from_before_limits_is_not_resumed_with_them(tmp_path):
    stored = ROOT / "tests" / "stored" / "v1"
    (checkpoint,) = stored.glob("*.ckpt")
    shutil.copy(checkpoint, tmp_path)
    scenario = dataclasses.replace(jo.read_scenario(next(stored.glob("*.toml"))), max_power=2)
    with pytest.raises(ValueError, match=r"with other .*max_power"):
        jo.simulate(scenario, checkpoint=tmp_path / checkpoint.name)


def test_an_own_allocator_is_given_the_limits_and_held_to_them():
    def at_the_mask(excess):
        def allocate(csi, budget, weights, max_power, circuit_power):
            user = csi.cnr.argmax(1)
            power = jax.numpy.broadcast_to(excess * max_power, user.shape)
            return type("Own", (), {"user": user, "power": power})

        return allocate

    scenario = jo.Scenario(max_power=0.5, circuit_power=10, schemes=[], draws=50)
    study = jo.simulate(scenario, allocators={"kept": at_the_mask(1), "over": at_the_mask(1.01)})
    kept, over = study.results[0]["schemes"].values()
    assert (kept["failed"], over["failed"]) == (0, 50)
    assert_allclose(kept["achieved"]["mean"], 33 * kept["weighted_rate"]["mean"] / 26.5, rtol=1e-5)
