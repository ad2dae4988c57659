"""What every allocator promises, whatever its method."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

from ..problems import ALLOCATORS, slow_but, spent, wild_problems

COUNT, USERS, SUBCARRIERS = 12, 3, 20  # one shape, so that each allocator compiles once
QUICK = ("continuous", "discrete", "soft-continuous", "soft-discrete")


@pytest.fixture(params=slow_but(QUICK, ALLOCATORS))
def allocate(request):
    def run(cnr, error, budget, weights):
        return ALLOCATORS[request.param](jo.CSI(cnr, error), budget, weights)

    run.is_goodput = request.param.endswith("goodput")
    run.is_soft = request.param.startswith("soft")
    return run


def arguments():
    csi, weights = wild_problems(COUNT, USERS, SUBCARRIERS)
    return np.array(csi.cnr), np.array(csi.error), np.full(COUNT, 20, "float32"), weights


def assert_consistent(result, budget, weights):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    assert (result.status == 0).all() and (result.power >= 0).all()
    assert (spent(result) <= np.asarray(budget, float) * (1 + 1e-6)).all()
    assert_allclose(result.user_rate.sum(-1), result.rate.sum(-1), rtol=1e-5)
    assert_allclose((weights * np.asarray(result.user_rate)).sum(-1), result.objective, rtol=1e-5)
    assert_allclose(result.objective * (1 + result.gap), result.bound, rtol=1e-5)
    assert (result.gap >= 0).all()


def test_degenerate_problems_are_ordinary(allocate):
    cnr, error, budget, weights = arguments()
    error[0] = 0  # perfect CSI
    cnr[1] = 0  # no estimate
    cnr[2, 0] = error[2, 0] = 0  # a user with no channel
    weights[3, 1] = 0
    cnr[4], error[4], weights[4] = 30, 1, 0.5  # everything tied
    cnr[5, :, 1:] = error[5, :, 1:] = 0  # one live subcarrier
    cnr[6] = error[6] = 0
    weights[7], budget[7] = 0, 1e12
    budget[9] = 1e12
    budget[8] = 0
    cnr[9, 0] = error[9, 0] = weights[9, 1:] = 0  # the only weighted user has no channel
    result = allocate(cnr, error, budget, weights)
    assert_consistent(result, budget, weights)
    assert (result.objective[np.array([0, 2, 3, 4, 5])] > 0).all()
    assert result.user_rate[2, 0] == 0
    assert (result.power[5, 1:] == 0).all()
    for field in (result.objective[6:10], result.bound[6:10], result.gap[6:10], result.power[6:9]):
        assert (field == 0).all()
    if not allocate.is_soft:
        assert result.user_rate[3, 1] == 0
        assert_array_equal(result.user == -1, result.power == 0)
        assert (result.user[6:10] == -1).all()


@pytest.mark.parametrize(("gain", "weight"), [(1e14, 1), (1e-14, 1), (1, 1e-9), (1e-14, 1e9)])
def test_units_change_no_decision(allocate, gain, weight):
    cnr, error, budget, weights = arguments()
    plain = allocate(cnr, error, budget, weights)
    scaled = allocate(cnr * gain, error * gain, budget / gain, weights * weight)
    assert_allclose(scaled.objective, plain.objective * weight, rtol=1e-5)
    assert_allclose(scaled.power * gain, plain.power, rtol=1e-3, atol=1e-3)
    assert_allclose(scaled.multiplier, plain.multiplier * gain * weight, rtol=5e-3)
    if not allocate.is_soft:
        assert_array_equal(scaled.user, plain.user)


def test_a_bad_value_spoils_only_its_own_problem(allocate):
    cnr, error, budget, weights = arguments()
    clean = allocate(cnr, error, budget, weights)
    cnr[0, 1, 2], cnr[1, 0, 0], cnr[2, 2, 19] = np.nan, -1e-3, np.inf
    error[3, 1, 1], error[4, 0, 5], budget[5], budget[6] = -1, np.nan, -1, np.inf
    weights[7, 0], weights[8, 2], cnr[9, 0, 0] = np.nan, -1, 1e37
    result = allocate(cnr, error, budget, weights)
    assert_array_equal(result.status, [1, 1, 1, 2, 2, 3, 3, 4, 4, 5, 0, 0])
    assert np.isnan(result.objective[:10]).all()
    assert (result.power[:10] == 0).all() and (result.user_rate[:10] == 0).all()
    assert_allclose(result.power[10:], clean.power[10:], rtol=1e-6)
    with pytest.raises(ValueError, match=r"3 of 12 problems, first at index \[0\].*dB to linear"):
        jo.raise_for_status(result)
    jo.raise_for_status(clean)


def test_budgets_of_every_size_are_kept(allocate):
    cnr, error, _, weights = arguments()
    for seed in range(10):
        budget = (10 ** np.random.default_rng(seed).uniform(-8, 8, COUNT)).astype("float32")
        result = allocate(cnr, error, budget, weights)
        assert (spent(result) <= budget.astype(float) * (1 + 1e-6)).all()
        assert np.isfinite(result.objective).all() and (result.bound >= result.objective).all()


@pytest.mark.slow
@pytest.mark.logic
def test_one_user_on_one_subcarrier(allocate):
    result = allocate([[100]], 0, 1, None)
    assert_consistent(result, 1, 1)
    assert result.power.shape == result.user_rate.shape == (1,) and result.objective.shape == ()
    if allocate.is_goodput:  # 16-QAM at full power; a soft result adds some 64-QAM
        alone = 4 * (1 - 0.2 * np.exp(-100 * 1.6 / 15)) ** 100
        assert (
            alone * (1 - 1e-5)
            <= result.objective
            <= (4.9 if allocate.is_soft else alone * (1 + 1e-5))
        )
        return
    # 16-QAM needs an SNR of 49.7 and 64-QAM 208.6; a soft result shares time between the two.
    assert min(abs(result.objective - x) for x in (np.log2(101), 4, 4.6333)) < 1e-3


SOFT = [name for name in ALLOCATORS if name.startswith("soft")]


@pytest.mark.parametrize("name", slow_but(QUICK, SOFT))
def test_the_soft_rate_of_a_user_60_db_down_follows_its_weight(name):
    cnr, error, budget, weights = arguments()
    cnr[:, 0], error[:, 0] = 1e-6 * cnr[:, 0], 1e-6 * error[:, 0]
    before, after = (
        np.asarray(ALLOCATORS[name](jo.CSI(cnr, error), budget, w).user_rate)[:, 0]
        for w in (weights, weights * np.float32([2, 1, 1]))
    )
    assert (before > 0).all() and (after > 1.3 * before).all()


@pytest.mark.parametrize("name", slow_but(QUICK, SOFT))
@pytest.mark.parametrize(("weight", "gain"), [(0, 1), (1e-12, 1), (1e4, 0)])
def test_users_without_weight_or_channel_take_no_soft_share(name, weight, gain):
    cnr, error, budget, weights = arguments()

    def with_last_user(weight, gain):
        gains, scales = np.float32([[1], [1], [gain]]), np.float32([1, 1, weight])
        return ALLOCATORS[name](jo.CSI(cnr * gains, error * gains), budget, weights * scales)

    result, without = with_last_user(weight, gain), with_last_user(0, 0)
    assert (np.asarray(without.share)[:, 2] == 0).all()
    assert_allclose(result.objective, without.objective, rtol=1e-4)
    assert_allclose(result.user_rate[:, :2], without.user_rate[:, :2], rtol=1e-3, atol=1e-3)
    assert weight * gain > 0 or (np.asarray(result.share)[:, 2] == 0).all()


@pytest.mark.parametrize("name", slow_but(QUICK, SOFT))
def test_soft_scores_average_to_what_was_expected(name):
    cnr, error, budget, weights = arguments()
    result = ALLOCATORS[name](jo.CSI(cnr, error), budget, weights)
    noise = np.random.default_rng(0).normal(size=(1000, *cnr.shape, 2)) @ [1, 1j]
    true_cnr = abs(np.sqrt(cnr) + np.sqrt(error / 2) * noise) ** 2
    repeated = jax.tree.map(lambda x: np.broadcast_to(x, (1000, *x.shape)), result)
    scored = jax.device_get(jo.score(repeated, true_cnr))
    if name == "soft-discrete":
        assert_allclose((scored.ber * scored.rate).sum() / scored.rate.sum(), 1e-3, rtol=0.05)
        with pytest.raises(ValueError, match="another rate table"):
            jo.score(result, cnr, table=jo.RateTable.qam([16, 64, 256]))
    else:
        assert_allclose(scored.user_goodput.mean(0), result.user_rate, rtol=0.01, atol=0.1)
