"""The slot loop with several antennas: its receiver, HARQ, baselines and studies."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import mimo as reference

pytestmark = pytest.mark.logic

KEY, CARRIER = jax.random.key(0), jo.Numerology.nr(5, 30)
M, K, A, SLOTS = 4, 11, 4, 600
LINK, EVEN = jo.CodedLink(K), np.ones((SLOTS, M), np.float32)


@pytest.fixture(scope="module")
def trace():
    channel = jo.ArrayChannel(
        A,
        [-50.0, -15, 10, 45],
        snr_db=[5, 10, 15, 20],
        speed_kmh=[3, 10, 20, 30],
        numerology=CARRIER,
        pilots=jo.Pilots(14, feedback_delay=56, period=5),
    )
    return channel.sample_path(KEY, SLOTS)


@jax.jit
def history(cell, favour=EVEN):
    """Each slot's `SlotInfo`, and who was waiting for a retransmission."""

    def step(state, slot):
        following, info = cell.step(slot[0], state, slot[1] * jo.proportional_fair(state))
        return following, (info, state.retransmitting > 0)

    return jax.lax.scan(step, cell.init(KEY), (jax.random.split(KEY, SLOTS), favour))[1]


def run(trace, offset_db=0.0, favour=EVEN, **options):
    options = {"harq": jo.HARQ(), "receiver": jo.Receiver(np.full(M, offset_db, float))} | options
    cell = jo.CodedScheduler(trace, 1.0 * K, LINK, **options)
    return jax.tree.map(np.asarray, history(cell, favour))


def over_noise(trace, gains):
    return np.asarray(gains) / np.sqrt(np.asarray(trace.forecast.noise_power))[..., None]


def geometric_mean(info):
    return np.exp(np.log(info.served[200:].mean(0)).mean())


@pytest.mark.parametrize("offset_db", [0, -4])
def test_losses_follow_the_true_sinr_and_acks_correct_the_forecast(trace, offset_db):
    info, is_waiting = run(trace, offset_db)
    grant, h = info.allocation, over_noise(trace, trace.h) * 10 ** (offset_db / 20)
    assert not grant.status.any() and grant.served.sum(1).mean() > 1.5
    sinr = np.stack([reference.sinr(*x) for x in zip(h, grant.precoder, strict=True)])
    chance, is_lost = np.asarray(LINK.bler(grant.mcs, sinr, grant.served)), info.served == 0
    is_new = (grant.mcs >= 0) & ~is_waiting
    assert is_lost[is_new & (chance > 0.9999)].all() and not is_lost[is_new & (chance < 1e-4)].any()
    is_new[:200] = False
    assert is_lost[is_new].sum() > 100
    assert_allclose(grant.bler[is_new].sum(), is_lost[is_new].sum(), rtol=0.2)


def test_retransmissions_go_first_and_share_their_prbs(trace):
    info, is_waiting = run(trace)
    grant = info.allocation
    is_repeated = is_waiting & (grant.mcs >= 0)
    assert is_repeated.sum() > 0.95 * is_waiting.sum() > 100
    assert (info.served[is_repeated] > 0).mean() > 0.5
    layers = np.broadcast_to(grant.served.sum(1, keepdims=True), grant.served.shape)
    assert layers[grant.served & is_repeated[..., None]].mean() > 1.5
    slot, user = np.nonzero(is_repeated)
    groups = grant.served[..., :: LINK.rbg_size].sum(-1)
    is_prompt = ~is_waiting[slot - 4, user] & ~is_waiting[slot - 1, user]
    slot, user = slot[is_prompt], user[is_prompt]
    assert_array_equal(grant.block_size[slot, user], grant.block_size[slot - 4, user])
    assert (groups[slot, user] <= groups[slot - 4, user]).all()


def test_a_user_who_hears_nothing_does_not_starve_the_others(trace):
    def weakened(factor):
        known = trace.forecast
        noise = np.asarray(known.noise_power) * np.array([factor, 1, 1, 1], np.float32)[:, None]
        known = jo.ArrayForecast(known.h_hat, known.frequency_factor, known.antenna_factor, noise)
        return run(dataclasses.replace(trace, forecast=known))[0].served[300:, 1:].mean()

    assert weakened(1e3) > weakened(1)


@pytest.mark.slow
@pytest.mark.parametrize("user", range(M))
@pytest.mark.parametrize("low", [1e-2, 1e-4])
def test_a_user_whose_weight_was_low_is_served_again(trace, user, low):
    favour = EVEN.copy()
    favour[50:150, user] = low
    usual, after = (run(trace, favour=x)[0].served[300:, user].mean() for x in (EVEN, favour))
    assert after > 0.8 * usual


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, 0.4])
def test_a_baseline_forces_zeros_on_the_pilot_and_loses(trace, correlation):
    grouping = jo.Grouping(max_layers=3, regulariser=2.0, correlation=correlation)
    link = jo.CodedLink(K, rbg_size=1)
    cell = jo.CodedScheduler(trace, 1.0 * K, link, harq=jo.HARQ())
    rule = jo.OLLA(0.3, 0.5, grouping=grouping)
    info, is_waiting = jax.tree.map(np.asarray, history(dataclasses.replace(cell, rule=rule)))
    grant, pilots = info.allocation, over_noise(trace, trace.last_pilot)
    assert grant.served.sum(1).max() == 3
    for slot in range(300, 340):
        members = grant.served[slot, :, 5]
        rows, count = pilots[slot, members, 5], members.sum()
        beams = np.linalg.solve(rows.conj().T @ rows + 2 * count * np.eye(A), rows.conj().T)
        beams /= np.linalg.norm(beams, axis=0) * count**0.5
        found = grant.precoder[slot, members, 5]
        assert_allclose(np.abs((found * beams.T.conj()).sum(1)), 1 / count, rtol=1e-3)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        assert np.abs(np.triu(rows @ rows.conj().T, 1)).max() <= (correlation or 1) + 1e-3
    is_new = ((grant.mcs >= 0) & ~is_waiting)[200:]
    assert_allclose((info.served[200:] == 0)[is_new].mean(), 0.3, atol=0.05)
    assert geometric_mean(run(trace)[0]) > 1.1 * geometric_mean(info)


class Own(NamedTuple):
    power: Any

    def init(self, slot):
        return ()

    def decide(self, state, slot):
        precoder, sinr = slot.beams(max_layers=2)
        mcs = slot.highest_mcs(sinr > 0, sinr / 2)
        return state, jo.Decision(None, mcs, precoder=precoder * self.power**0.5)

    def learn(self, state, feedback):
        return state


@pytest.mark.slow
def test_an_own_rule_carries_traffic_and_must_keep_to_the_budget(trace):
    traffic = jo.Traffic(300.0, activity=0.5)
    info, _ = run(trace, rule=Own(1.0), traffic=traffic)
    assert info.allocation.served.sum(1).max() == 2
    assert info.allocation.served.any(1).mean() < 0.7
    assert_allclose(info.served.sum(0), info.arrived.sum(0), rtol=0.03)
    info, _ = run(trace, rule=Own(1.1), traffic=traffic)
    assert info.allocation.status[-1] == jo.Status.BAD_DECISION and not info.served.any()


def test_bad_settings_are_named(trace):
    class OneAntenna(Own):
        def decide(self, state, slot):
            return state, jo.Decision(slot.assign(slot.snr), jnp.zeros(M))

    for text, options in {
        "needs a precoder": {"rule": OneAntenna(1.0)},
        "max_layers": {"rule": jo.ForecastRule(max_layers=0)},
        "correlation": {"rule": jo.OLLA(grouping=jo.Grouping(correlation=2))},
        "error_scale": {"rule": jo.RobustMMSE(error_scale=-1)},
        "temperature": {"temperature": 0.1},
    }.items():
        with pytest.raises(ValueError, match=text):
            jax.eval_shape(jo.CodedScheduler(trace, K, LINK, **options).init, KEY)
    for name, value in {"antennas": 65, "spread_deg": 90, "rival_layers": 0}.items():
        with pytest.raises(ValueError, match=name):
            jo.CellScenario(**{name: value})


@pytest.mark.slow
def test_a_study_meets_a_cap_reports_layers_and_resumes(tmp_path):
    scenario = jo.CellScenario(
        users=3, antennas=(2, 2), bandwidth_mhz=5, speed_kmh=3, schemes=["coded"], bler=0.05
    )
    scenario = dataclasses.replace(scenario, draws=2, warm_up=20, slots=100)
    study = jo.simulate(scenario, checkpoint=tmp_path / "state")
    own = study.results[0]["schemes"]["coded"]
    assert 1 < own["layers"]["mean"] <= 3 and own["bler"]["mean"] < 0.05
    assert "4 antennas" in str(study) and "layers per PRB" in str(study)
    assert jo.simulate(scenario, checkpoint=tmp_path / "state").results == study.results
    with pytest.raises(ValueError, match="antennas"):
        jo.simulate(dataclasses.replace(scenario, antennas=4), checkpoint=tmp_path / "state")
    jo.save_study(tmp_path / "study.json", study)
    assert jo.load_study(tmp_path / "study.json").scenario.antenna_count == 4


@pytest.mark.slow
def test_robust_mmse_has_the_textbooks_beams_and_comes_near_our_rule(trace):
    link, rule = jo.CodedLink(K, rbg_size=1), jo.RobustMMSE(error_scale=0.7)
    cell = jo.CodedScheduler(trace, 1.0 * K, link, rule=rule, harq=jo.HARQ())
    info, known = jax.tree.map(np.asarray, history(cell)[0]), trace.forecast
    mean, noise = over_noise(trace, known.h_hat), np.asarray(known.noise_power)
    over_prbs, over_antennas = np.asarray(known.frequency_factor), np.asarray(known.antenna_factor)
    overlaps = []
    for slot in range(300, 340):
        beams, rows = info.allocation.precoder[slot, :, 5], mean[slot, :, 5]
        error = 0.7 * (abs(over_prbs[slot, :, 5]) ** 2).sum(1) / noise[slot, :, 5]
        moment = rows.conj()[..., None] * rows[:, None]
        moment += error[:, None, None] * over_antennas[slot].conj() @ over_antennas[slot].mT
        power = (abs(beams) ** 2).sum(1)
        main = np.linalg.eigh(moment)[1][..., -1]
        wanted = np.linalg.solve(np.eye(A) + np.tensordot(power, moment, 1), main.T).T
        wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
        overlaps += list(abs((beams * wanted.conj()).sum(1))[power > 0] / power[power > 0] ** 0.5)
    assert len(overlaps) > 60 and min(overlaps) > 0.99
    assert geometric_mean(info) > 0.93 * geometric_mean(run(trace)[0])


@pytest.mark.slow
def test_an_aged_pilot_is_the_forecast_from_one_pilot_of_the_same_fading():
    pilots = jo.Pilots(14, feedback_delay=56, period=5)
    channel = jo.ArrayChannel(A, [-50.0, 10], speed_kmh=15, numerology=CARRIER, pilots=pilots)
    usual, aged = (x.sample_path(KEY, SLOTS) for x in (channel, channel.on_aged_pilot()))
    assert_array_equal(aged.h, usual.h)
    errors = [np.mean(abs(np.asarray(x.h - x.forecast.h_hat)) ** 2) for x in (usual, aged)]
    assert errors[1] > 3 * errors[0]
    assert_allclose(np.mean(aged.forecast.error_variance), errors[1], rtol=0.15)
