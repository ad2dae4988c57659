import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import reference


def random_options(seed=0):
    """Some are free, worthless or harmful."""
    rng = np.random.default_rng(seed)
    power = rng.exponential(size=(8, 7, 12)) * (rng.random((8, 7, 12)) > 0.03)
    return power, np.log1p(3 * power) * rng.uniform(0.5, 1.5, power.shape) + rng.normal(
        0, 0.3, power.shape
    )


@pytest.mark.parametrize(
    ("method", "allowed"), [("fast", 3e-3), pytest.param("exact", 1e-5, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("budget", [0.0, 0.4, 5.0, 1e3])
def test_against_highs(method, allowed, budget):
    power, value = random_options()
    optimum = np.array(
        [reference.knapsack_optimum(*one, budget) for one in zip(power, value, strict=True)]
    )
    result = jo.allocate_options(power * 1e-12, value * 1e7, budget * 1e-12, method=method)
    taken = [
        reference.owned(x, result.choice) * (np.asarray(result.choice) >= 0) for x in (power, value)
    ]
    assert_allclose([result.power * 1e12, result.value / 1e7], taken, rtol=1e-5)
    assert (taken[0].sum(-1) <= budget * (1 + 1e-6)).all()
    assert_allclose(result.objective, result.value.sum(-1), rtol=1e-5)
    assert (optimum - taken[1].sum(-1)).sum() <= allowed * optimum.sum()
    assert (result.bound / 1e7 >= optimum * (1 - 1e-5)).all()
    assert method == "fast" or (result.gap == 0).all()


@pytest.mark.slow
@pytest.mark.logic
def test_bad_values_spoil_only_their_own_problem_unless_masked():
    power, value = random_options()
    power[0, 0, 0], power[1, 0, 0], value[2, 0, 0], value[3, 0, 0] = -1, np.nan, np.nan, np.inf
    power[4, 0, 0], value[5, 0, 0] = np.inf, -np.inf
    budget = np.array([3, 3, 3, 3, 3, 3, 3, -1])
    result = jo.allocate_options(power, value, budget)
    assert_array_equal(result.status, [*[jo.Status.BAD_OPTION] * 4, 0, 0, 0, jo.Status.BAD_BUDGET])
    assert_array_equal(np.isnan(result.objective), result.status != 0)
    assert (result.choice[:4] == -1).all()
    with pytest.raises(ValueError, match="option's power"):
        jo.raise_for_status(result)
    masked = jo.allocate_options(power, value, budget, mask=np.arange(7)[:, None] > 0)
    assert (masked.status[:7] == 0).all() and (masked.choice != 0).all()


@pytest.mark.slow
def test_the_gradient_marks_what_was_taken():
    power, value = random_options()

    def objective(value):
        result = jo.allocate_options(power[0, :, :1], value, 5.0)
        return result.objective.sum(), result.choice

    gradient, choice = jax.grad(objective, has_aux=True)(value)
    assert_array_equal(gradient, np.array(choice)[:, None] == np.arange(7)[:, None])


@pytest.mark.parametrize(
    ("shapes", "cause"), [([(3,), (3,)], "options, subcarriers"), ([(2, 3), (2, 4)], "broadcast")]
)
def test_wrong_shapes_are_refused(shapes, cause):
    with pytest.raises(ValueError, match=cause):
        jo.allocate_options(*map(np.ones, shapes), 1)


def test_a_mask_may_add_a_batch_axis():
    power, value = (x[0] for x in random_options())
    mask = power < np.array([0.5, 1, 2])[:, None, None]
    assert jax.eval_shape(lambda: jo.allocate_options(power, value, 5, mask=mask)).choice.shape == (
        3,
        12,
    )
