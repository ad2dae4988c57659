import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import network

COUNT, CELLS, USERS, SUBCARRIERS = 40, 3, 6, 2  # one shape, so that it compiles once
CELL = np.arange(USERS) % CELLS


def problems(error_share=0.0, spread_db=10):
    """Means, estimates, errors and weights. A user's own link is 10 dB stronger on average."""
    rng = np.random.default_rng(0)
    is_own = (np.arange(CELLS)[:, None] == CELL)[..., None]
    mean = 10 ** (1 + is_own + spread_db / 10 * rng.normal(size=(COUNT, CELLS, USERS, 1)))
    cnr = (1 - error_share) * mean * rng.exponential(size=(COUNT, CELLS, USERS, SUBCARRIERS))
    return cnr, error_share * mean + 0 * cnr, rng.uniform(0.5, 2, (COUNT, USERS))


def allocate(cnr, error, weights, budget=1.0, cell=CELL, **options):
    budget, cell = np.broadcast_to(budget, (COUNT, CELLS)), np.broadcast_to(cell, (COUNT, USERS))
    return jo.allocate_network(jo.CSI(cnr, error), cell, budget, weights, **options)


def true_draws(cnr, error, draws=100_000):
    normal = np.random.default_rng(1).normal(size=(2, draws, *cnr.shape)) * np.sqrt(error / 2)
    return (np.sqrt(cnr) + normal[0]) ** 2 + normal[1] ** 2


def test_a_known_channel_gets_the_objective_of_brute_force():
    cnr, error, weights = problems()
    result = allocate(cnr, error, weights)
    best = [network.brute_force(x, CELL, w, 6) for x, w in zip(cnr, weights, strict=True)]
    ratios = np.asarray(result.objective) / best
    assert ratios.mean() > 1 and ratios.min() > 0.95
    assert_allclose(jo.score(result, cnr).rate, result.rate, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("max_snr", [None, pytest.param(30.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("error_share", [0.1, 1.0])
def test_rates_are_the_means_over_true_channels(error_share, max_snr):
    cnr, error, weights = problems(error_share)
    result = jax.device_get(allocate(cnr, error, weights, max_snr=max_snr))
    for i in range(4):
        truth = true_draws(cnr[i], error[i])
        rates = network.rates(result.user[i], result.power[i], truth, max_snr or np.inf)
        assert_allclose(result.rate[i], rates.mean(0), atol=0.04 if max_snr else 0.02)


def test_results_are_feasible_with_links_60_db_apart_and_in_any_unit():
    cnr, error, weights = problems(0.3, spread_db=30)
    cnr[0], error[0], cnr[1, :, 0], error[1, :, 0] = 0, 0, 0, 0
    budget = np.array([1.0, 0.0, 40.0])
    result = jax.device_get(allocate(cnr, error, weights, budget))
    assert (result.status == 0).all() and (result.power >= 0).all()
    assert (result.power.sum(-1) <= budget * (1 + 1e-5)).all()
    assert_array_equal(result.user >= 0, result.power > 0)
    assert ((result.user < 0) | (CELL[result.user] == np.arange(CELLS)[:, None])).all()
    assert result.objective[0] == 0 and result.user_rate[1, 0] == 0
    assert_allclose((weights * result.user_rate).sum(1), result.objective, rtol=1e-5)
    scaled = allocate(cnr * 1e12, error * 1e12, weights * 1e-6, budget * 1e-12)
    assert_allclose(scaled.objective * 1e6, result.objective, rtol=1e-3)


@pytest.mark.slow
def test_cells_that_do_not_hear_each_other_solve_the_problem_of_the_paper():
    cnr, error, weights = problems(0.3)
    is_own = (np.arange(CELLS)[:, None] == CELL)[..., None]
    result = allocate(cnr * is_own, error * is_own, weights)
    alone = jo.allocate_continuous(jo.CSI(cnr * is_own, error * is_own), 1.0, weights[:, None])
    ratios = np.asarray(result.objective / alone.objective.sum(1))
    assert ratios.mean() > 0.9995 and ratios.min() > 0.99 and ratios.max() < 1.0001


def test_a_bad_problem_gets_a_status_and_spoils_no_other():
    cnr, error, weights = problems(0.1)
    clean = allocate(cnr, error, weights)
    budget, cell = np.ones((COUNT, CELLS)), np.tile(CELL, (COUNT, 1))
    cnr[0, 1, 0, 0], error[1, 0, 0, 0], budget[2, 1], weights[3, 0] = np.nan, -1, -1, np.inf
    cnr[4], cell[5, 0], cell[6, 0], cell[7, 0] = 1e31, CELLS, 2**32, -1
    result = allocate(cnr, error, weights, budget, cell)
    assert_array_equal(result.status[:8], [1, 2, 3, 4, 5, 16, 16, 0])
    assert np.isnan(result.objective[:7]).all() and not result.power[:7].any()
    assert result.user_rate[7, 0] == 0
    assert_array_equal(result.power[8:], clean.power[8:])


@pytest.mark.slow
def test_one_cell_equals_allocate_continuous():
    csi = jo.Channel(snr_db=[0, 10, 20]).sample(jax.random.key(0), 50).csi
    weights = [3.0, 1.5, 1.0]
    one = jo.allocate_continuous(csi, 33.0, weights)
    result = jo.allocate_network(jo.CSI(csi.cnr[:, None], csi.error[:, None]), [0] * 3, 33, weights)
    assert_array_equal(result.user[:, 0], one.user)
    assert_allclose(result.power[:, 0], one.power, atol=1e-3)
    assert_allclose(result.objective, one.objective, rtol=1e-5)
    assert_allclose(result.multiplier[:, 0], one.multiplier, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_a_masked_link_carries_nothing_whatever_it_holds():
    cnr, error, weights = problems(0.1)
    mask = np.random.default_rng(2).random(cnr.shape) < 0.8
    masked = jo.CSI(jax.numpy.where(mask, cnr, np.nan), error, mask)
    result = jo.allocate_network(masked, CELL, 1.0, weights, max_snr=np.arange(COUNT) * 1e6)
    assert result.status[0] == jo.Status.BAD_MAX_SNR and not result.status[1:].any()
    plain = jo.CSI(cnr * mask, error * mask, mask | True)
    same = jo.allocate_network(plain, CELL, 1.0, weights, max_snr=np.arange(COUNT) * 1e6)
    assert_allclose(result.objective[1:], same.objective[1:], rtol=1e-3)


@pytest.mark.slow
def test_gradients_of_what_the_true_channel_carries_match_finite_differences(float64):
    arguments = (*problems(0.2), np.ones((COUNT, CELLS)))
    truth = arguments[0] * np.random.default_rng(3).uniform(0.5, 2, arguments[0].shape)

    @jax.jit
    def figures(cnr, error, weights, budget):
        result = jo.allocate_network(jo.CSI(cnr, error), CELL, budget, weights)
        return result.objective + jo.score(result, truth).user_rate.sum(1)

    slopes = jax.grad(lambda *x: figures(*x).sum(), range(4))(*arguments)
    for i, (argument, slope) in enumerate(zip(arguments, slopes, strict=True)):
        move = 1e-3 * argument * np.random.default_rng(i).normal(size=argument.shape)
        up, down = (
            figures(*arguments[:i], argument + x, *arguments[i + 1 :]) for x in (move, -move)
        )
        found, expected = (slope * move).reshape(COUNT, -1).sum(1), (up - down) / 2
        # A step may cross a change of owner, where there is no derivative.
        assert np.isclose(found, expected, rtol=0.01, atol=2e-6).mean() >= 0.9


@pytest.mark.logic
def test_a_score_is_that_of_the_formula_and_has_its_gradient():
    cnr, user = problems()[0][0], np.array([[0, 3], [-1, 1], [5, 2]])
    power = np.array([[0.2, 0.8], [np.nan, 0.5], [0.7, 0.1]], "float32")

    def reference(power):
        return network.rates(user, np.nan_to_num(power), cnr, 20)

    assert_allclose(jo.score_network(user, power, cnr, 20).rate, reference(power), rtol=1e-5)
    slope = jax.grad(lambda x: jo.score_network(user, x, cnr, 20).user_rate.sum())(power)
    moves = 1e-6 * np.eye(6).reshape(6, 3, 2)
    expected = [(reference(power + x) - reference(power - x)).sum() / 2e-6 for x in moves]
    assert_allclose(slope.ravel(), expected, rtol=1e-3, atol=1e-4)
    assert np.isnan(jo.score_network(user + USERS + 1, np.ones((3, 2)), cnr, 20).rate).all()
    for owner in (USERS, -2):
        with_bad_owner = jo.score_network(np.where(user == 5, owner, user), power, cnr, 20)
        assert np.isnan(with_bad_owner.user_rate).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((2, 3)), [0, 0], 1), r"\[..., cells, users, subcarriers\]"),
        ((np.ones((2, 3, 4)), [0, 1], 1), r"cell must hold integers in shape \[..., 3\]"),
        ((np.ones((2, 3, 4)), [0, 0.5, 1], 1), "cell must hold integers"),
        ((np.ones((2, 3, 4)), [0, 1, 1], [1, 1, 1]), r"budget must be one number or \[..., 2\]"),
    ],
)
def test_wrong_shapes_name_their_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jo.allocate_network(jo.CSI(arguments[0]), *arguments[1:])
