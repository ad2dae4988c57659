"""A cell's study can be taken apart, swept, and run on parts of a user's own."""

import dataclasses
import io
import json
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._simulation.cell import batches, sizes
from jax_ofdma._simulation.cell.report import describe
from jax_ofdma._support.progress import progress_bar

from ..conftest import ROOT
from ..rules import flat

pytestmark = pytest.mark.logic

PRBS = 11
CELL = jo.CellScenario(users=2, bandwidth_mhz=5, schemes=[], warm_up=10, slots=120, draws=3)
RADII = dataclasses.replace(
    CELL, site=jo.Site(power_dbm=10), sweep={"site.radius_m": [50, 400], "rule.mcs": [2, 9.0]}
)


class Halves(NamedTuple):
    """Each of two users gets about half of the band, at one MCS."""

    mcs: float = 5.0

    def init(self, slot):
        return None

    def decide(self, state, slot):
        user = jnp.asarray(np.arange(PRBS) >= 6, jnp.int32)
        return None, jo.Decision(user, self.mcs + 0 * slot.weights)

    def learn(self, state, feedback):
        return None


def full_rates(mcs):
    """Mbit/s `[2]` of `Halves`, if no block is lost."""
    return np.asarray(jo.CodedLink(PRBS).block_size(mcs, np.array([6, 5]))) / 500


@pytest.fixture(scope="module")
def study():
    return jo.simulate(RADII, rules={"mine": Halves(), "twin": Halves()})


def test_a_sweep_reaches_the_site_and_the_rule(study):
    rates, table = study.user_rates("mine"), study.to_xarray().sel(scheme="mine")
    assert rates.shape == (4, 3, 2) and rates[3].mean() < 0.9 * full_rates(9).mean()
    assert_allclose(rates[:2].max(1), [full_rates(2), full_rates(9)], rtol=1e-5)
    assert_allclose(
        rates.sum(2).mean(1), [x["schemes"]["mine"]["mbit_per_s"]["mean"] for x in study.results]
    )
    assert_array_equal(table.user_mbit_per_s.sel({"site.radius_m": 400, "rule.mcs": 2}), rates[2])
    farthest = table.user_distance_m.max(["rule.mcs", "drop", "user"]).values
    assert 35 < farthest[0] < 50 < farthest[1] < 400
    assert_allclose(table.user_mbit_per_s[1, 1], full_rates(9) * (1 - table.user_bler[1, 1]), 1e-5)


def test_a_table_has_a_row_for_each_user_of_each_drop(study):
    table = study.to_pandas()
    assert len(table) == 4 * 2 * 3 * 2
    (row,) = table.query("point == 3 and scheme == 'twin' and drop == 2 and user == 1").to_dict(
        "records"
    )
    assert (row["site.radius_m"], row["rule.mcs"]) == (400, 9)
    assert row["user_mbit_per_s"] == study.user_rates("twin")[3, 2, 1]


def test_a_drop_run_by_hand_is_the_studys(study):
    rates = study.user_rates("mine")[3]
    drop = int(rates.min(1).argmin())
    cell, key = RADII.scheduler(drop, rule=Halves(), point=3)
    log = jax.jit(lambda: cell.log(key, jo.proportional_fair, 120, warm_up=10))()
    assert cell.rule.mcs == 9 and 0 < np.mean(log.decoded) < 1
    assert_allclose(log.served.mean(0) / 500, rates[drop], rtol=1e-5)


def test_a_built_in_scheme_is_rebuilt_with_settings_that_pass_its_checks():
    scenario = dataclasses.replace(CELL, olla_target=0.25)
    cell, key = scenario.scheduler(scheme="OLLA_mean", channel=flat([1, 2], PRBS))
    assert (cell.rule.knows, cell.rule.target) == ("mean", 0.25)
    assert jax.eval_shape(lambda: cell.log(key, jo.proportional_fair, 7)).mcs.shape == (7, 2)


@pytest.mark.parametrize("name", ["s.json", "s.npz"])
def test_a_saved_study_keeps_its_drops_and_device(study, name, tmp_path):
    jo.save_study(tmp_path / name, study.with_gains_of("twin"))
    loaded = jo.load_study(tmp_path / name)
    assert loaded == study.with_gains_of("twin") and "gain of twin" in str(loaded)
    assert "lead of twin" in loaded.details() and "gain of mine" in str(study)
    assert loaded.to_pandas().equals(study.to_pandas())
    assert jax.devices()[0].device_kind in loaded.device


def test_a_damaged_or_older_study_says_what_it_lacks(study, tmp_path):
    jo.save_study(tmp_path / "s.npz", study)
    (tmp_path / "s.npz").write_bytes((tmp_path / "s.npz").read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        jo.load_study(tmp_path / "s.npz")
    older = jo.load_study(ROOT / "tests" / "stored" / "cell_v1" / "study.json")
    assert older.device is None
    with pytest.raises(ValueError, match="run its scenario again"):
        older.user_rates("olla_pilot")


def test_points_share_a_batch_and_keep_their_own_results(study, monkeypatch):
    runs, run = [], batches.Batches._run
    monkeypatch.setattr(batches.Batches, "_run", lambda *x: runs.append(x[1].tolist()) or run(*x))
    three = dataclasses.replace(RADII, sweep={"site.radius_m": [400], "rule.mcs": [2, 30, 9]})
    found = jo.simulate(three, rules={"mine": Halves()}, chunk=7)
    assert runs == [[0, 1], [2, 2]]
    assert_allclose(found.user_rates("mine")[::2], study.user_rates("mine")[2:], rtol=1e-5)
    assert np.isnan(found.user_rates("mine")[1]).all() and "had a failed slot" in str(found)
    assert np.isfinite(found.drops[1]["mine"]["user_snr_db"]).all()


def test_an_edited_rule_does_not_resume_a_checkpoint(tmp_path):
    path, settings, channel = tmp_path / "run.ckpt", {"step": 0}, flat([30, 30], PRBS)

    class Edited(Halves):
        def decide(self, state, slot):
            return Halves(self.mcs + settings["step"]).decide(state, slot)

    def run():
        return jo.simulate(CELL, rules={"mine": Edited()}, channel=channel, checkpoint=path)

    first = run()
    assert "the same Trace in every drop" in " ".join(str(first).split()) and "km/h" not in str(
        first
    )
    assert_allclose(first.user_rates("mine")[0], [full_rates(5)] * 3, rtol=1e-5)
    assert run().to_pandas().equals(first.to_pandas())
    settings["step"] = 1
    with pytest.raises(ValueError, match="your code"):
        run()
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    header["identity"]["own code"]["traced by"][1] = "0.1"
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "uint8")})
    with pytest.warns(UserWarning, match="cannot be noticed") as caught:
        assert run().results == first.results
    assert caught[0].filename == __file__


class NeverRetransmits(Halves):
    def decide(self, state, slot):
        return None, jo.Decision(jnp.full(PRBS, slot.weights.argmax()), jnp.full(2, 27))


def blocked_at_random(key):
    return flat(jnp.where(jax.random.bernoulli(key), jnp.array([40.0, 0]), 40), PRBS)


def test_a_rule_that_never_retransmits_is_told_so_on_a_channel_of_its_own():
    scenario = dataclasses.replace(CELL, transmissions=4, draws=8)
    study = jo.simulate(scenario, rules={"mine": NeverRetransmits()}, channel=blocked_at_random)
    blocked = int((study.user_rates("mine")[0, :, 1] == 0).sum())
    figures, text = study.results[0]["schemes"]["mine"], " ".join(str(study).split())
    assert 0 < blocked < 8 and figures["stalled"] == figures["unserved"] == blocked
    assert f"very late or never in {blocked} of 8 drops" in text and "SlotView.assign" in text
    assert "on the channels of blocked_at_random" in text


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: RADII.scheduler(), "4 points: say which"),
        (lambda: RADII.scheduler(point=4), "point must be"),
        (lambda: CELL.scheduler(-1), "drop must be"),
        (lambda: CELL.scheduler(scheme="mine"), "'olla_pilot'"),
        (lambda: CELL.scheduler(scheme="coded", rule=Halves()), "either scheme or rule"),
        (lambda: CELL.scheduler(channel=flat([1, 2, 3], 4)), r"\(3, 4, 1\), but .* \(2, 11, 1\)"),
        (lambda: CELL.scheduler(channel=lambda key: 3), "a function from a key to one"),
        (lambda: jo.simulate(RADII, rules={"mine": jo.OLLA()}), "has the field 'mcs'"),
        (lambda: jo.simulate(RADII, rules={"a": Halves()}, channel=flat([1, 2], PRBS)), "radius_m"),
        (lambda: jo.simulate(channel=flat([1, 2], PRBS)), "as `sampler`"),
        (lambda: jo.CellScenario(sweep={"site.radius": [99]}), "did you mean 'site.radius_m'"),
        (lambda: jo.CellScenario(sweep={"site.radius_m": [99, 1]}), "radius_m must be"),
        (lambda: jo.CellScenario(snr_db=3, sweep={"site.power_dbm": [9]}), "either a Site"),
        (lambda: jo.CellScenario(sweep={"link": {"symbols": [9]}, "link.symbols": [8]}), "twice"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_file_sweeps_nested_keys_and_profiles(tmp_path):
    (tmp_path / "s.toml").write_text(
        'kind = "cell"\n[site]\nmodel = "umi"\n[link]\nsymbols = 10\n[sweep]\n'
        'site.radius_m = [50, 99]\n"link.mcs_table" = [1]\n'
        'profile = ["epa", {tdl = "A", delay_spread_ns = 30}]'
    )
    scenario = jo.read_scenario(tmp_path / "s.toml")
    last = scenario.at(scenario.points()[-1])
    assert (last.site, last.link) == (jo.Site("umi", 99), {"symbols": 10, "mcs_table": 1})
    assert last.profile == jo.tdl("A", 30)
    assert jo.CellScenario.from_dict(scenario.to_dict()).points() == scenario.points()


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"antennas": [4, [2, 2]]}, ", 4 antennas"),
        ({"antennas": [[2, 2], [4, 8]]}, "4 to 32 antennas"),
        ({"snr_db": [5, [1, 9]]}, "1 to 9 dB"),
        ({"max_speed_kmh": [40, 90]}, "30 to 90 km/h"),
        ({"load_mbit_per_s": [None, 3]}, "3 Mbit/s offered"),
        ({"interference_db": [0]}, "bursts of 0 dB"),
    ],
)
def test_swept_values_are_described(sweep, words):
    assert words in describe(dataclasses.replace(CELL, sweep=sweep), None)


@pytest.mark.slow
def test_a_drop_that_cannot_fit_is_refused_before_compiling(monkeypatch):
    monkeypatch.setattr(sizes, "_device_bytes", lambda: 8 * 2**30)
    with pytest.raises(ValueError, match=r"4,096 users, 51 PRBs and 64 antennas needs .* has 8"):
        jo.simulate(jo.CellScenario(users=4096, antennas=64, schemes=["olla_pilot"]))


def test_the_bar_says_when_it_is_compiling(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    function = jax.jit(lambda x: jax.jit(jnp.sin)(x) + 1)
    with progress_bar(2, "drops"):
        function(1.0)
        *earlier, shown = terminal.getvalue().split("\r")
        assert "compiling" in "".join(earlier) and "compiling" not in shown
