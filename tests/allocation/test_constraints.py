"""Problems with more limits, against a float64 dual bound, brute force and HiGHS."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import constraints, reference

pytestmark = pytest.mark.logic

COUNT, USERS, SUBCARRIERS = 4, 4, 16
SHAPE, EVERYTHING = (COUNT, USERS, SUBCARRIERS), "uplink, minimum rates and mask"
FADING = np.random.default_rng(1).exponential(1, SHAPE)
APART = 3 * np.logspace(0, 6, USERS)[:, None]
HARD = {
    "60 dB apart": (FADING * APART, 0.05 * APART),
    "flat": (np.linspace(40, 90, COUNT * USERS).reshape(COUNT, USERS, 1), 1.0),
    "only the mean is known": (0.0, 2000.0),
    "saturated": (1e8 * FADING, 1e6),
}
MIN_RATES = np.array([2.0, 2, 4, 5])


def all_slow_but(*quick):
    marks = {name: [pytest.mark.slow] * (name not in quick) for name in constraints.PROBLEMS}
    return [pytest.param(name, marks=x) for name, x in marks.items()]


def draw(name, objective=None, channel=None, **limits):
    problem = constraints.draw(name, *SHAPE, 0.02, objective)
    if channel is not None:
        cnr, error = (np.broadcast_to(x, SHAPE).astype("float32") for x in channel)
        limits = {"min_rates": MIN_RATES} | limits
        problem = problem._replace(cnr=cnr, error=error)
    return problem._replace(limits={k: limits.get(k, x) for k, x in problem.limits.items()})


def solve_and_check(problem):
    result = jax.device_get(problem.solve())
    jo.raise_for_status(result)
    assert problem.misses(result).max() < 1e-5 and (result.reachable == 1).all()
    assert_allclose(result.objective, problem.objectives(result), rtol=1e-5)
    return result


@pytest.mark.parametrize("name", all_slow_but("least power"))
def test_continuous_rates_are_feasible_and_near_a_true_bound(name):
    for label, channel in ({"usual": None} | HARD).items():
        problem = draw(name, channel=channel)
        result = solve_and_check(problem)
        assert_allclose(result.bound[0], problem.dual_bound(0, result), rtol=5e-5, err_msg=label)
        # A user can miss its share by half of one of only 16 subcarriers.
        assert result.gap.mean() < (0.03 if channel is None else 0.08), label


@pytest.mark.parametrize("name", all_slow_but())
def test_discrete_rates_are_feasible_and_near_the_optimum_of_highs(name):
    for label in ("usual", "60 dB apart"):
        problem = draw(name, "nominal", HARD.get(label), min_rates=MIN_RATES)
        result, sign = solve_and_check(problem), -1 if name == "least power" else 1
        best = np.array([problem.by_highs(index, seconds=60) for index in range(2)])
        assert (sign * (result.bound[:2] / best - 1) > -1e-5).all(), label
        assert -1e-3 < np.mean(sign * (1 - result.objective[:2] / best)) < 0.02, label
    for channel in list(HARD.values())[1:]:
        solve_and_check(draw(name, "nominal", channel))


@pytest.mark.slow
def test_the_least_discrete_power_wastes_little_on_spare_bits():
    problem = constraints.draw("least power", 8, 4, 64, 0.02, "expected")
    hard = 7  # a search with four rounds leaves this problem 6.7% above the optimum
    power = problem.objectives(solve_and_check(problem))[hard]
    assert 1 - 1e-4 < power / problem.by_highs(hard, seconds=120) < 1.03


def test_the_least_power_is_near_that_of_brute_force():
    problem = draw("least power", channel=(50 * FADING * (np.arange(SUBCARRIERS) < 7), 0.0))
    result, best = (
        solve_and_check(problem),
        constraints.least_power(problem.cnr[..., :7], MIN_RATES),
    )
    assert (result.bound < best * (1 + 1e-5)).all() and (best * (1 - 1e-5) < result.objective).all()
    assert (result.objective / best).mean() < 1.01


def test_rates_that_nobody_can_give_get_a_status_and_leave_the_others_served():
    has_channel = np.ones(SHAPE)
    has_channel[1, 0] = has_channel[2] = has_channel[3, :, 3:] = 0
    problem = draw("least power", channel=(50 * FADING * has_channel, has_channel))
    result = jax.device_get(problem.solve())
    assert_array_equal(result.status, [0, *[jo.Status.UNREACHABLE] * 3])
    assert_array_equal(result.reachable, [1, 0, 0, 0])
    assert_allclose(result.user_rate[1, 1:], MIN_RATES[1:], rtol=1e-4)
    assert np.isnan(result.objective[1:]).all() and np.isfinite(result.power).all()
    with pytest.raises(ValueError, match=r"3 of 4 problems.*`reachable`"):
        jo.raise_for_status(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["minimum rates", EVERYTHING])
def test_the_reachable_share_is_delivered_and_is_near_the_limit(name):
    problem = draw(name, min_rates=12 * MIN_RATES)
    first = jax.device_get(problem.solve())
    assert (first.status == jo.Status.UNREACHABLE).all()
    assert_allclose(first.reachable, (problem.rates_of(first) / MIN_RATES).min(1) / 12, rtol=1e-4)
    assert problem._replace(limits=problem.limits | {"min_rates": 0}).misses(first).max() < 1e-5
    for index, share in enumerate(first.reachable):
        just, beyond = (problem.solve(min_rates=12 * x * share * MIN_RATES) for x in (0.999, 1.1))
        assert (just.status[index], beyond.status[index]) == (0, jo.Status.UNREACHABLE)


@pytest.mark.slow
def test_a_user_whose_caps_add_up_to_more_than_its_budget_claims_only_what_it_gets():
    problem = draw(EVERYTHING, min_rates=8 * MIN_RATES)
    result = jax.device_get(problem.solve())
    assert_allclose(result.user_rate, problem.rates_of(result), rtol=1e-4)
    assert (result.status != 0).all() and (result.reachable > 0.85).all()


@pytest.mark.slow
def test_slack_limits_give_the_papers_allocation_in_any_unit():
    problem = draw("minimum rates", min_rates=np.zeros(USERS))
    plain = jo.allocate_continuous(jo.CSI(problem.cnr, problem.error), 16.0)
    for unit in (1, 1e-12):
        found = problem.solve(cnr=problem.cnr / unit, error=problem.error / unit, budget=16 * unit)
        assert_allclose(found.objective, plain.objective, rtol=1e-5)
        assert_allclose(found.multiplier * unit, plain.multiplier, rtol=0.01)
        assert not found.rate_multiplier.any()


@pytest.mark.slow
def test_minimum_goodputs_are_met_with_less_power_than_a_ber_target_takes():
    problem = draw("least power", "goodput")
    result = jax.device_get(problem.solve())
    for index in range(COUNT):
        csi, own = jax.tree.map(
            lambda x, i=index: x[i], (jo.CSI(problem.cnr, problem.error), result)
        )
        active = own.user >= 0
        pairs = (reference.owned(np.asarray(x), own.user)[active] for x in (csi.cnr, csi.error))
        table, row = jo.RateTable.qam(), own.level[active] - 1
        curve = table.bits[row], table.a[row], table.b[row]
        goodput = reference.expected_goodput(*pairs, own.power[active], *curve, 100)
        delivered = np.bincount(own.user[active], goodput, USERS)
        assert (delivered > 0.998 * problem.limits["min_rates"]).all()
    assert (result.bound <= result.objective).all()
    assert result.objective.sum() < problem._replace(objective="nominal").solve().objective.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objective"),
    [(x, None) for x in ("ratios", "least power", "efficiency", EVERYTHING)]
    + [("least power", "expected")],
)
def test_gradients_are_those_of_finite_differences(name, objective, float64):
    problem, rng = draw(name, objective), np.random.default_rng(0)
    given = {"cnr": problem.cnr, "error": problem.error} | problem.limits
    given = {key: np.asarray(x, float) for key, x in given.items()}
    mix = rng.normal(size=(2, COUNT, SUBCARRIERS))

    def outcome(given):
        result = problem.solve(**given)
        return result.objective.sum() + (mix[0] * result.power + mix[1] * result.rate).sum(), result

    gradient, result = jax.grad(outcome, has_aux=True)(given)
    for key, value in given.items():
        step = 1e-6 * value * rng.uniform(0.5, 1, value.shape)
        (up, above), (down, below) = (outcome(given | {key: value + x}) for x in (step, -step))
        assert_array_equal([above.user, below.user], [result.user] * 2)
        slope = (gradient[key] * step).sum()
        assert_allclose(slope, (up - down) / 2, rtol=0.02, atol=1e-9, err_msg=key)


def test_a_bad_value_fails_only_its_own_problem():
    problem = draw("least power")
    assert problem.solve(min_rates=np.array([1, -1.0, 1, 1])).status[0] == jo.Status.BAD_RATES
    cnr = problem.cnr.copy()
    cnr[1, 2, 3] = np.nan
    result = problem.solve(cnr=cnr)
    assert_array_equal(result.status, [0, jo.Status.BAD_CNR, 0, 0])
    assert not result.power[1].any() and np.isnan(result.reachable[1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda csi: jo.minimise_power(csi, [1, 2]), r"min_rates .*\[..., 4\], one per user"),
        (lambda csi: jo.minimise_power(csi, 1, max_power=[1, 2]), "one per subcarrier"),
        (lambda csi: jo.minimise_power(csi, None), "needs min_rates"),
        (lambda csi: jo.allocate_uplink(csi, 1, table=jo.RateTable.qam()), 'rates="discrete"'),
        (lambda csi: jo.allocate_continuous(csi, 1, [1] * 4, ratios=1), "weights or ratios"),
        (lambda csi: jo.allocate_discrete(csi, 1, max_power=1, method="exact"), 'method="fast"'),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(jo.CSI(FADING[0], 0.1))


def test_a_budget_for_each_user_is_pointed_to_the_uplink():
    with pytest.warns(UserWarning, match="solves 3 downlink problems.*allocate_uplink"):
        result = jax.eval_shape(jo.allocate_continuous, jo.CSI(FADING[0, :3], 0.1), [5.0, 10, 18])
    assert result.user.shape == (3, SUBCARRIERS)
