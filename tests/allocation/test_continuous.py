import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_ofdma as jo
from evaluation import reference
from jax_ofdma._numerics import surplus

from ..problems import each_problem, paper_problems, spent, wild_problems


def checked_gaps(csi, budget, weights, method="fast"):
    """Each problem's true gap to the true dual optimum, after checking what the result claims."""
    result = jo.allocate_continuous(csi, budget, weights, method=method)
    dual = np.array(
        [reference.continuous_dual(c, e, budget, w) for c, e, w in each_problem(csi, weights)]
    )
    achieved = reference.continuous_objective(csi, weights, result)
    assert_allclose(result.objective, achieved, rtol=1e-5)
    assert_allclose(spent(result), budget, rtol=1e-6)
    assert (result.bound >= dual * (1 - 1e-5)).all()
    assert_allclose(result.bound, dual, rtol=1e-5 if method == "fast" else 1e-3)
    return dual / achieved - 1


@pytest.mark.parametrize("snr_db", [0, 10, 20, 35])
@pytest.mark.parametrize("speed_kmh", [120, 374])  # 289 and 900 Hz
def test_mean_gap_to_the_dual_optimum(snr_db, speed_kmh):
    csi, weights = paper_problems(100, snr_db, speed_kmh)
    assert checked_gaps(csi, 33.0, weights).mean() < 1e-6


@pytest.mark.slow
def test_paper_method_has_the_papers_gap():
    csi, weights = paper_problems(100)
    assert checked_gaps(csi, 33.0, weights, "paper").mean() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("budget", [1e-3, 1.0, 1e3])
def test_many_unlike_users(budget):
    csi, weights = wild_problems(6, 70, 20)
    assert checked_gaps(csi, budget, weights).max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("users", "subcarriers"), [(3, 1), (3, 4)])
def test_brute_force_agrees(users, subcarriers):
    # The problems with the largest duality gaps are the ones where the dual alone goes wrong.
    csi, weights = wild_problems(1500, users, subcarriers)
    result = jo.allocate_continuous(csi, 2.0, weights)
    problems = list(each_problem(csi, weights))
    for index in [*np.argsort(result.gap)[-20:], *range(3)]:
        cnr, error, own_weights = problems[index]
        best = reference.continuous_brute_force(cnr, error, 2.0, own_weights)
        assert_allclose(result.objective[index], best, rtol=1e-5)
        assert result.bound[index] >= best * (1 - 1e-5)


@pytest.mark.slow
def test_a_flat_channel_is_split_between_tied_users():
    subcarriers = 3300
    cnr, error, weights = np.array([[100.0], [3.0]]), np.array([[1.0], [0.5]]), np.array([1, 2.5])
    per_subcarrier = np.geomspace(0.5, 30, 24)
    csi = jo.CSI(np.tile(cnr, subcarriers), error)
    result = jo.allocate_continuous(csi, per_subcarrier * subcarriers, weights)
    dual = subcarriers * np.array(
        [reference.continuous_dual(cnr, error, p, weights) for p in per_subcarrier]
    )
    assert (np.ptp(result.user, axis=1) == 1).sum() >= 3
    assert_allclose(result.objective, dual, rtol=1e-5)
    assert_allclose(result.bound, dual, rtol=1e-5)
    assert_allclose(spent(result), per_subcarrier * subcarriers, rtol=1e-6)


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_from_the_faintest_to_the_strongest_signal(method):
    csi, weights = paper_problems(100)
    faint = jo.allocate_continuous(csi, 1e-12, weights, method=method)
    strongest = (weights[..., None] * np.asarray(csi.cnr + csi.error)).max((1, 2))
    assert_allclose(faint.objective, 1e-12 * strongest / np.log(2), rtol=1e-5)
    loud = jo.allocate_continuous(csi, 1e20, weights, method=method)
    assert_allclose(loud.objective, reference.continuous_objective(csi, weights, loud), rtol=1e-5)
    assert loud.gap.max() < 1e-5


def test_the_cheap_bound_is_never_under_the_surplus(float64):
    headroom, spread = np.meshgrid(np.geomspace(1e-6, 1e12, 4001), np.linspace(0, 1, 101) ** 2)
    exact = np.asarray(surplus.surplus_and_snr(headroom, spread)[0])
    bound = np.asarray(surplus.surplus_bound((1 + headroom) * (1 + 1e-6), spread * (1 + headroom)))
    assert (bound >= exact * (1 - 1e-6)).all()
    for most, slack in [(0.03, 2e-4), (0.1, 3.5e-3), (1, 0.21)]:
        assert (bound - exact)[spread <= most].max() < slack


@pytest.mark.slow
def test_a_wide_band_is_solved_and_checked_like_a_narrow_one():
    csi, weights = wild_problems(6, 20, 520)
    assert checked_gaps(csi, 520.0, weights).max() < 1e-6
    cnr = np.random.default_rng(0).exponential(10, csi.cnr.shape).astype("float32")
    error = np.full_like(cnr, 0.01)
    # Each fault is in a pair that would never be chosen, and that the first guess does not see.
    cnr[:2, :, 301] = error[:2, :, 301] = 0  # nobody else wants that subcarrier
    cnr[:4, 7, 301], error[:4, 7, 301] = [np.nan, -1e-9, 0, 1e29], [0, 1e-8, -1e-9, 0]
    weights = np.where(np.arange(20) == 7, 0, np.ones_like(weights))
    result = jo.allocate_continuous(jo.CSI(cnr, error), 520.0, weights)
    expected = ["BAD_CNR", "BAD_CNR", "BAD_ERROR", "OUT_OF_RANGE", "SOLVED", "SOLVED"]
    assert [jo.Status(int(code)).name for code in result.status] == expected
    assert (result.iterations[4:] == 2).all()  # without a fault, the first attempt settles them
