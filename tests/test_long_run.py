import math

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo

from . import reference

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
@pytest.mark.parametrize("rates", ["continuous", "discrete"])
def test_against_cvxpy(rates, goal):
    plan = jo.plan_long_run(draws(rates), BUDGET, rates=rates, **GOALS[goal])
    assert plan.status == "met"
    assert_allclose(plan.power, BUDGET, rtol=1e-2)
    assert_allclose(
        plan.user_rate, time_shared_optimum(draws(rates), rates, **GOALS[goal]), rtol=1e-2
    )


@pytest.mark.parametrize("rates", ["continuous", "discrete"])
def test_an_unreachable_demand_says_how_much_can_be_had(rates):
    demand = np.array([10.0, 30, 20])
    plan = jo.plan_long_run(draws(rates), BUDGET, min_rates=demand, rates=rates)
    assert plan.status == "unreachable"
    best = time_shared_optimum(draws(rates), rates, ratios=demand)
    assert_allclose(plan.reachable * demand, best, rtol=1e-2)


def test_a_user_without_a_channel():
    csi = jo.CSI(draws("continuous").cnr.at[:, 0].set(0))
    fair = jo.plan_long_run(csi, BUDGET, alpha=math.inf)
    assert fair.status == "met" and fair.weights[0] == 0
    assert_allclose(fair.user_rate[1], fair.user_rate[2], rtol=1e-2)
    assert jo.plan_long_run(csi, BUDGET, min_rates=1).status == "unreachable"


def test_a_saturated_table_leaves_power_unspent():
    plan = jo.plan_long_run(draws("discrete"), 1e9, alpha=1, rates="discrete")
    assert plan.status == "met" and plan.power < 1e9
    assert plan.user_rate.sum() > 5 * SUBCARRIERS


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
