import math

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import jax_ofdma as jo
from evaluation import reference

from ..problems import slow_but

SLOTS, USERS, SUBCARRIERS, BUDGET = 250, 3, 8, 8.0
CHANNEL = jo.Channel(
    snr_db=[5, 12, 22], profile="vehicular_b", numerology=jo.Numerology(SUBCARRIERS)
)
GOALS = {
    "average power": {"weights": [3, 2, 1]},
    "minimum rates": {"min_rates": [3, 5, 0]},
    "proportional": {"alpha": 1},
    "alpha 2 with a floor": {"alpha": 2, "min_rates": [0, 0, 17]},
    "max-min": {"alpha": math.inf},
    "ratios": {"ratios": [1, 3, 2]},
}


def time_shared_optimum(csi, rates, weights=(1, 1, 1), min_rates=0, alpha=0, ratios=(1, 1, 1)):
    """Mean user rates from CVXPY, where users may share a subcarrier in time."""
    cnr, error = (
        np.moveaxis(np.asarray(x, float), 1, 0).reshape(USERS, -1) for x in (csi.cnr, csi.error)
    )
    if rates == "continuous":  # with perfect CSI
        share, power = cp.Variable(cnr.shape, nonneg=True), cp.Variable(cnr.shape, nonneg=True)
        carried = -cp.rel_entr(share, share + cp.multiply(cnr, power)) / np.log(2)
    else:
        needed, credit = reference.discrete_options(cnr, error)
        levels = [cp.Variable(cnr.shape, nonneg=True) for _ in range(3)]
        share = sum(levels)
        power, carried = (
            sum(cp.multiply(x[..., i], levels[i]) for i in range(3)) for x in (needed, credit)
        )
    rate = cp.Variable(USERS)
    limits = [cp.sum(share, 0) <= 1, cp.sum(power) / SLOTS <= BUDGET, rate >= np.array(min_rates)]
    utility = {
        0: np.array(weights) @ rate,
        1: cp.geo_mean(rate),
        2: -100 * cp.sum(cp.inv_pos(rate)),
    }
    goal = (
        cp.min(rate / np.array(ratios))
        if alpha == math.inf or len(set(ratios)) > 1
        else utility[alpha]
    )
    cp.Problem(cp.Maximize(goal), [*limits, rate <= cp.sum(carried, 1) / SLOTS]).solve(
        cp.CLARABEL, max_step_fraction=0.9
    )
    return rate.value


def draws(rates):
    csi = CHANNEL.sample(jax.random.key(0), SLOTS).csi
    return jo.CSI(csi.cnr) if rates == "continuous" else csi


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("rates", slow_but(["continuous"], ["continuous", "discrete"]))
def test_against_cvxpy(rates, goal):
    plan = jo.plan_long_run(draws(rates), BUDGET, rates=rates, **GOALS[goal])
    assert plan.status == "met"
    assert_allclose(plan.power, BUDGET, rtol=1e-2)
    assert_allclose(
        plan.user_rate, time_shared_optimum(draws(rates), rates, **GOALS[goal]), rtol=1e-2
    )


@pytest.mark.parametrize("rates", slow_but(["continuous"], ["continuous", "discrete"]))
def test_an_unreachable_demand_says_how_much_can_be_had(rates):
    demand = np.array([10.0, 30, 20])
    plan = jo.plan_long_run(draws(rates), BUDGET, min_rates=demand, rates=rates)
    assert plan.status == "unreachable"
    best = time_shared_optimum(draws(rates), rates, ratios=demand)
    assert_allclose(plan.reachable * demand, best, rtol=1e-2)


def max_min_bits(csi, budget):
    """The most bits per slot that all users with a channel can have at once, from HiGHS."""
    cnr, error = (np.moveaxis(np.asarray(x, float), 1, 0) for x in (csi.cnr, csi.error))
    heard, slots = (cnr + error).any((1, 2)), cnr.shape[1]
    power, _ = reference.discrete_options(
        *(x[heard].reshape(heard.sum(), -1) for x in (cnr, error))
    )
    user, tone, level = np.nonzero(power < 1e3 * budget)
    option = np.arange(len(user))
    rows = [
        [sparse.coo_array((np.ones(len(user)), (tone, option))), None],
        [power[user, tone, level][None] / (slots * budget), None],
        [
            sparse.coo_array((-reference.BITS[level] / slots, (user, option))),
            np.ones((len(power), 1)),
        ],
    ]
    matrix = sparse.block_array(rows)
    limits = np.arange(matrix.shape[0]) < matrix.shape[0] - len(power)
    return -optimize.linprog(
        -np.append(0 * option, 1), matrix, 1.0 * limits, method="highs-ipm"
    ).fun


def saturating_draws(seed):
    channel = jo.Channel(snr_db=[40, 50, 100], numerology=jo.Numerology(SUBCARRIERS))
    return channel.sample(jax.random.key(seed), SLOTS).csi


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "parts"),
    [
        ({"alpha": math.inf}, [1, 1, 1]),
        ({"alpha": 1, "weights": [3, 2, 1]}, [3, 2, 1]),
        ({"ratios": [1, 3, 2]}, [1, 3, 2]),
        ({"weights": [1, 1, 2], "min_rates": [12, 12, 0]}, [1, 1, 2]),
    ],
)
def test_users_who_saturate_the_table_share_its_bits(goal, parts):
    plan = jo.plan_long_run(
        saturating_draws(0), BUDGET, rates="discrete", objective="nominal", **goal
    )
    best = 6 * SUBCARRIERS * np.array(parts) / sum(parts)
    assert plan.status == "met" and plan.power <= BUDGET
    assert_allclose(plan.user_rate, best, rtol=1e-2)
    assert_allclose(plan.allocate(saturating_draws(0)).user_rate.mean(0), plan.user_rate, rtol=1e-5)
    assert_allclose(plan.allocate(saturating_draws(1)).user_rate.mean(0), best, rtol=0.2)


@pytest.mark.slow
def test_identical_users_split_their_ties_and_bad_values_keep_their_status():
    cnr = np.full((SLOTS, USERS, SUBCARRIERS), 1e4, "float32")
    csi = jo.CSI(cnr, 0 * cnr)
    plan = jo.plan_long_run(csi, BUDGET, [1, 1, 2], alpha=1, rates="discrete", objective="nominal")
    assert_allclose(plan.user_rate, [12, 12, 24], rtol=1e-2)
    cnr[3, 1, 2] = np.nan
    assert np.flatnonzero(plan.allocate(jo.CSI(cnr, np.zeros_like(cnr))).status).tolist() == [3]


@pytest.mark.slow
def test_max_min_bits_of_users_60_db_apart():
    channel = jo.Channel(snr_db=[0, 30, 60], numerology=jo.Numerology(SUBCARRIERS))
    csi = channel.sample(jax.random.key(0), SLOTS).csi
    plan = jo.plan_long_run(csi, BUDGET, alpha=math.inf, rates="discrete", objective="nominal")
    assert_allclose(plan.user_rate, max_min_bits(csi, BUDGET), rtol=2e-2)


def test_a_user_without_a_channel():
    csi = jo.CSI(draws("continuous").cnr.at[:, 0].set(0))
    fair = jo.plan_long_run(csi, BUDGET, alpha=math.inf)
    assert fair.status == "met" and fair.weights[0] == 0
    assert_allclose(fair.user_rate[1], fair.user_rate[2], rtol=1e-2)
    assert jo.plan_long_run(csi, BUDGET, min_rates=1).status == "unreachable"


@pytest.mark.slow
def test_a_saturated_table_leaves_power_unspent():
    plan = jo.plan_long_run(draws("discrete"), 1e9, alpha=1, rates="discrete")
    assert plan.status == "met" and plan.power < 1e9
    assert plan.user_rate.sum() > 5 * SUBCARRIERS


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["continuous", "discrete"])
def test_constraints_hold_on_fresh_draws_in_any_units(rates):
    # Enough independent fading that the means are known to about 0.2%.
    fading = np.random.default_rng(0).exponential(size=(2, 50_000, USERS, SUBCARRIERS))
    seen, fresh = (jo.CSI(x * [[1e14], [2e14], [9e14]], 3e12) for x in fading)
    plan = jo.plan_long_run(seen, 8e-12, min_rates=[14, 16, 0], rates=rates)
    assert plan.status == "met"
    result = plan.allocate(fresh)
    assert_allclose(result.user_rate.mean(0)[:2], [14, 16], rtol=1e-2)
    assert_allclose(result.power.sum(-1).mean(), 8e-12, rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alpha": -1}, "alpha"),
        ({"min_rates": [1, 2]}, "min_rates"),
        ({"ratios": [1, 2, 3], "alpha": 1}, "neither weights nor alpha"),
        ({"weights": [0, 0, 0]}, "no user"),
        ({"table": jo.RateTable.qam()}, "discrete"),
    ],
)
def test_bad_goals_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jo.plan_long_run(draws("continuous"), BUDGET, **options)


def nearness_to_the_optimum(csi, budget, plan, users, alpha=0, ratios=1, min_rates=0):
    """The plan's utility over an upper bound on any policy's, from weak duality at its prices."""
    cnr, error = (np.asarray(x, float)[:, users] for x in (csi.cnr, csi.error))
    weights, rate = (np.asarray(x, float)[users] for x in (plan.weights, plan.user_rate))
    power, bits = reference.discrete_options(cnr, error, objective="nominal")
    surplus = weights[:, None, None] * bits - float(plan.multiplier) * power
    most = float(plan.multiplier) * budget + surplus.max((1, 3), initial=0).sum(1).mean()
    if alpha == 0:
        return rate.sum() * weights.min() / (most - ((weights - weights.min()) * min_rates).sum())
    if alpha == math.inf:
        return (rate / ratios).min() * (weights * ratios).sum() / most
    return stats.pmean(rate, 1 - alpha) * stats.pmean(weights, 1 - 1 / alpha) * len(rate) / most


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1, math.inf])
def test_fair_plans_on_the_street_channel(alpha, real_data):
    csi = jo.read_channel(real_data / "street_raytraced.npz").csi
    plan = jo.plan_long_run(csi, 1.0, alpha=alpha, rates="discrete", objective="nominal")
    heard = np.asarray(csi.cnr + csi.error).any((0, 2))
    assert plan.power < 1.01 and 0.98 < nearness_to_the_optimum(csi, 1.0, plan, heard, alpha) < 1.01
