"""Rules on a link that differs from the model."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from ..problems import slow_but
from ..rules import Fixed, flat, halves

pytestmark = pytest.mark.logic

KEY, PRBS = jax.random.key(0), 11
LINK = jo.CodedLink(PRBS)


def channel(snr_db=(10, 15, 15, 20)):
    return jo.Channel(
        snr_db=np.float32(snr_db),
        speed_kmh=[3, 10, 20, 30],
        profile=jo.tdl("A", 200),
        numerology=jo.Numerology.nr(5, 30),
        pilots=jo.Pilots(14, feedback_delay=28),
    )


@jax.jit
def measure(channel, rule, offset_db=0.0, interference_db=-200.0):
    receiver = jo.Receiver(offset_db, interference_db)
    cell = jo.CodedScheduler(channel, float(PRBS), LINK, rule=rule, receiver=receiver)
    return cell.measure(KEY, jo.proportional_fair, 3000, warm_up=600)


def goodput(found):
    return np.exp(np.log(found.throughput).mean())


def best_olla(*world):
    settings = [(0.03, 0.1), (0.1, 0.1), (0.1, 0.5), (0.3, 0.3)]
    return max(goodput(measure(channel(), jo.OLLA(*x, "estimate"), *world)) for x in settings)


@pytest.mark.parametrize("method", slow_but(["quick"], ["quick", "full"]))
@pytest.mark.parametrize(
    "world",
    slow_but(
        [(-6.0, -200.0), (0.0, 10.0)], [(-6.0, -200.0), (0.0, -200.0), (6.0, -200.0), (0.0, 10.0)]
    ),
)
def test_our_rule_learns_the_real_link(method, world):
    found = measure(channel(), jo.ForecastRule(method=method), *world)
    assert goodput(found) > 0.99 * best_olla(*world)
    assert_allclose(found.lost.sum(), found.expected_lost.sum(), rtol=0.2)


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
@pytest.mark.parametrize("offset_db", [-3.0, 0.0, 3.0])
def test_a_cap_and_a_target_hold_on_the_real_link(offset_db):
    capped = measure(channel(), jo.ForecastRule(bler=0.02, method="quick"), offset_db)
    assert capped.bler <= 0.02 and (capped.blocks > 0.3).all()
    lost, expected = (2400 * x.sum() for x in (capped.lost, capped.expected_lost))
    assert expected > 1 and abs(lost - expected) < 3 * expected**0.5  # so few that chance counts
    held = measure(channel(), jo.ForecastRule(target=0.02, method="quick"), offset_db)
    assert 0.01 < held.bler < 0.025
    tight = measure(channel(), jo.ForecastRule(target=1e-3, method="quick"), offset_db)
    assert tight.bler < 2e-3 and goodput(tight) > 0.6 * goodput(held)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [jo.OLLA(knows="estimate"), jo.ForecastRule(method="quick")])
@pytest.mark.parametrize("weakest_db", [-3, -45])
def test_a_weak_user_starves_nobody(rule, weakest_db):
    even, uneven = (measure(channel([x, 15, 15, 15]), rule) for x in (15, weakest_db))
    assert (uneven.throughput[1:] > 0.7 * even.throughput[1:]).all() and uneven.failed == 0


@pytest.mark.slow
def test_olla_does_not_wind_up_at_the_highest_mcs():
    cnr = np.repeat([1e5, 30], 500)[:, None, None] * np.ones(PRBS)
    cell = jo.CodedScheduler(jo.Trace(jo.CSI(cnr), cnr, cnr), float(PRBS), LINK, olla=jo.OLLA())
    assert cell.run(KEY, jo.best_cnr, 20, warm_up=500).bler < 0.3


@pytest.mark.slow
def test_salad_finds_its_target():
    assert_allclose(measure(channel(), jo.SALAD(0.2, knows="estimate"), -4.0).bler, 0.2, atol=0.02)


def fixed_cell(rule, **options):
    link = jo.CodedLink(8, rbg_size=2)
    return jo.CodedScheduler(flat([20, 20], 8), 8.0, link, rule=rule, **options)


@pytest.mark.slow
def test_each_way_to_be_wrong_reaches_the_decoder():
    rule = Fixed(halves(8), np.int32([19, 19]))

    def blers(**faults):
        report = fixed_cell(rule, receiver=jo.Receiver(**faults)).run(KEY, jo.best_cnr, 4000)
        return report.lost / report.blocks

    assert_allclose(blers(offset_db=np.array([0, -10.0])), [0, 1], atol=1e-3)
    assert_allclose(blers(interference_db=10.0, interference_slots=2.0), 0.3, atol=0.04)
    assert_allclose(blers(link=jo.CodedLink(8, rbg_size=2, gap_db=8)), 1, atol=1e-3)


@pytest.mark.parametrize(
    ("user", "mcs"),
    [([0, 1] * 4, [5, 5]), ([2] * 8, [5, 5]), ([0] * 8, [28, 5]), ([0] * 8, [np.nan, 5])],
)
def test_an_impossible_decision_fails_its_slot(user, mcs):
    cell = fixed_cell(Fixed(np.int32(user), np.float32(mcs)))
    info = jax.jit(lambda cell: cell.step(KEY, cell.init(KEY), np.ones(2))[1])(cell)
    assert info.allocation.status == jo.Status.BAD_DECISION and (info.served == 0).all()


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (jo.OLLA, "must be an instance"),
        (jo.proportional_fair, "has no `init`"),
        (Fixed(halves(6), np.int32([1, 1])), r"user must be an array of shape \(8,\)"),
        (jo.ForecastRule(method="fast"), "method"),
    ],
)
def test_a_bad_rule_is_named(rule, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(fixed_cell(rule).init, KEY)


@pytest.mark.slow
def test_an_own_rule_runs_in_an_environment():
    pytest.importorskip("gymnasium")
    cell = fixed_cell(Fixed(halves(8), np.int32([3, 9])))
    environment = jo.gymnasium_env(cell)
    environment.reset(seed=0)
    served = environment.step(np.zeros(2))[-1]["served"]
    assert_allclose(served, cell.link.block_size(np.array([3, 9]), 4))


@pytest.mark.slow
def test_own_rules_and_policies_are_paired_in_a_study(tmp_path):
    scenario = jo.CellScenario(
        users=2, snr_db=12, bandwidth_mhz=5, schemes=["olla_pilot"], slots=200, draws=4
    )
    rules = {"same": jo.OLLA(), "greedy": jo.OLLA()}
    options = {"policies": {"greedy": jo.best_cnr}, "checkpoint": tmp_path / "a"}
    study = jo.simulate(scenario, rules=rules, **options)
    assert abs(study.difference("same", "olla_pilot")[0]["mean"]) < 0.01
    assert study.difference("greedy", "olla_pilot", "fairness")[0]["mean"] < 0
    assert "greedy" in str(study)
    other = rules | {"same": dataclasses.replace(rules["same"], target=0.3)}
    with pytest.raises(ValueError, match="own rules"):
        jo.simulate(scenario, rules=other, **options)


@pytest.mark.logic(optimise=True)
@pytest.mark.slow
def test_with_harq_our_rule_foresees_its_losses_and_beats_a_search_for_first_transmissions():
    stale = jo.Pilots(14, feedback_delay=56, period=10)
    fast = jo.Channel(
        snr_db=[3.0, 8, 13, 18],
        speed_kmh=120,
        profile=jo.tdl("C", 100),
        numerology=jo.Numerology.nr(5, 30),
        pilots=stale,
    )

    def run(rule):
        options = {"rule": rule, "harq": jo.HARQ(), "receiver": jo.Receiver(-2.0, 6.0)}
        cell = jo.CodedScheduler(fast, float(PRBS), LINK, **options)
        return cell.measure(KEY, jo.proportional_fair, 8000, warm_up=600)

    found, searched = run(jo.ForecastRule()), run(jo.ForecastRule(target=1.0))
    assert goodput(found) > goodput(searched)
    assert_allclose(found.lost.sum(), found.expected_lost.sum(), rtol=0.05)


@pytest.mark.slow
def test_a_rare_good_slot_is_not_gambled_on_a_retransmission_that_is_as_good():
    is_good = np.arange(2000) % 10 == 0
    cnr = np.float32(np.where(is_good, 20.0, 1.0))[:, None, None] * np.ones((1, PRBS), np.float32)
    options = {"rule": jo.ForecastRule(method="quick"), "harq": jo.HARQ()}
    cell = jo.CodedScheduler(jo.Trace(jo.CSI(cnr), cnr), float(PRBS), LINK, **options)
    assert cell.measure(KEY, jo.proportional_fair, 1400, warm_up=600).bler < 0.03


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("decide", lambda self, *given: Fixed.decide(self, *given)[1], "two values"),
        ("decide", lambda self, *given: (0.0, Fixed.decide(self, *given)[1]), "decide must return"),
        ("learn", lambda *_: None, r"learn must return a state with the shapes \(2,\)"),
    ],
)
def test_a_rule_that_returns_the_wrong_thing_is_told_where(method, wrong, message):
    rule = type("Wrong", (Fixed,), {method: wrong})(halves(12), np.int32([3, 3]))
    cell = jo.CodedScheduler(flat([10, 10], 12), 12.0, jo.CodedLink(12), rule=rule)
    with pytest.raises(ValueError, match=message):
        cell.run(KEY, jo.proportional_fair, 2)


def test_a_grid_of_ollas_settings_can_be_mapped_over():
    grid = jo.OLLA(np.float32([0.1, 0.2]), np.float32([1, 2]))
    assert_allclose(jax.vmap(lambda rule: rule.target * rule.step_db)(grid), [0.1, 0.4])


@pytest.mark.slow
def test_missed_grants_and_lost_acks_are_losses_at_any_mcs():
    rule = Fixed(halves(8), np.int32([3, 3]))
    receiver = jo.Receiver(missed_grants=np.array([0.1, 0]), lost_acks=np.array([0.2, 0.05]))
    cell = fixed_cell(rule, receiver=receiver, harq=jo.HARQ(2))
    found, lost = cell.measure(KEY, jo.best_cnr, 8000), np.array([1 - 0.9 * 0.8, 0.05])
    assert_allclose(found.lost / found.blocks, lost, atol=0.015)
    assert_allclose(found.given_up / found.blocks, lost**2, atol=0.01)
    with pytest.raises(ValueError, match="lost_acks"):
        jax.eval_shape(fixed_cell(rule, receiver=jo.Receiver(lost_acks=5)).init, KEY)


@pytest.mark.slow
def test_our_rule_does_not_back_off_from_missed_grants():
    def run(missed):
        options = {
            "rule": jo.ForecastRule(method="quick"),
            "receiver": jo.Receiver(missed_grants=missed),
        }
        cell = jo.CodedScheduler(flat([10, 15, 20], PRBS), float(PRBS), LINK, **options)
        return cell.run(KEY, jo.proportional_fair, 1500, warm_up=1000)

    clean, faulty = run(0.0), run(0.1)
    assert goodput(faulty) > 0.95 * 0.9 * goodput(clean)
    assert_allclose(faulty.expected_lost.sum(), faulty.lost.sum(), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "most"), [(jo.ForecastRule(method="quick"), 0.05), (jo.OLLA(), 0.3)]
)
def test_a_user_who_is_far_weaker_than_it_seems_holds_no_more_than_its_share(rule, most):
    receiver = jo.Receiver(np.array([-40.0, 0, 0, 0]))  # as when CQI 0 hides how weak it is
    options = {"rule": rule, "harq": jo.HARQ(), "receiver": receiver}
    cell = jo.CodedScheduler(flat([-4, 15, 15, 15], PRBS), float(PRBS), LINK, **options)
    assert cell.measure(KEY, jo.proportional_fair, 1500, warm_up=500).prb_share[0] < most


def test_ollas_offset_can_cover_nulls_that_miss():
    cell = jo.CodedScheduler(
        flat([45], 8), 8.0, jo.CodedLink(8), olla=jo.OLLA(), receiver=jo.Receiver(-35.0)
    )
    assert cell.run(KEY, jo.best_cnr, 300, warm_up=100).bler < 0.15
