import itertools
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import reference
from jax_ofdma._allocation.discrete.pareto import proof

from ..problems import each_problem, paper_problems, slow_but, spent, wild_problems


def checked(csi, budget, weights, optimum, table=None, **options):
    """The result and its true loss against `optimum`, after checking what it claims."""
    result = jo.allocate_discrete(csi, budget, weights, table=table, **options)
    values = reference.QAM if table is None else vars(table)
    achieved, ber = reference.discrete_outcome(
        csi, weights, result, values, options.get("objective", "expected")
    )
    assert_allclose(result.objective, achieved, rtol=1e-5)
    assert_allclose(ber[result.user >= 0], values["ber"], rtol=1e-3)
    assert_array_equal(result.bits, np.r_[0, values["bits"]][np.asarray(result.level)])
    assert (spent(result) <= budget * (1 + 1e-6)).all()
    assert (result.bound >= optimum * (1 - 1e-5)).all()
    return result, (optimum - achieved) / np.maximum(optimum, 1e-30)


@pytest.mark.parametrize("objective", slow_but(["expected"], ["expected", "nominal"]))
@pytest.mark.parametrize("snr_db", [5, 10, 15])
def test_against_highs(snr_db, objective):
    csi, weights = paper_problems(10, snr_db, seed=snr_db)
    optimum = np.array(
        [
            reference.discrete_optimum(c, e, 33, w, objective=objective)
            for c, e, w in each_problem(csi, weights)
        ]
    )

    def loss(**options):
        return checked(csi, 33.0, weights, optimum, objective=objective, **options)

    exact, exact_loss = loss(method="exact")
    assert np.abs(exact_loss).max() < 1e-5
    assert (exact.gap == 0).all()
    assert loss()[1].mean() < 2e-3
    # The dual solution falls short by at most one subcarrier's value.
    assert (loss(method="paper")[1] * optimum <= 6 * weights.max(1)).all()


@pytest.mark.slow
def test_a_small_state_limit_leaves_an_honest_gap():
    csi, weights = paper_problems(10, 5)
    optimum = np.asarray(jo.allocate_discrete(csi, 33.0, weights, method="exact").objective)
    fast = jo.allocate_discrete(csi, 33.0, weights)
    result, loss = checked(csi, 33.0, weights, optimum, method="exact", max_states=3)
    assert (result.gap > 0).any()
    assert (loss[result.gap == 0] < 1e-5).all()
    assert (result.objective >= fast.objective * (1 - 1e-6)).all()
    assert (result.bound <= fast.bound * (1 + 1e-6)).all()


@pytest.mark.slow
def test_the_search_for_accelerators_proves_the_same_optimum(monkeypatch):
    csi, weights = paper_problems(10, 5)
    expected = jo.allocate_discrete(csi, 33.0, weights, method="exact")
    as_on_a_gpu = types.SimpleNamespace(platform_dependent=lambda *x, cpu, default: default(*x))
    monkeypatch.setattr(proof, "lax", as_on_a_gpu)
    # No other test has this limit, so no compiled program is shared with one.
    result = jo.allocate_discrete(csi, 33.0, weights, method="exact", max_states=2047)
    assert (result.gap == 0).all()
    assert_allclose(result.objective, expected.objective, rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.02, 0.5, 10.0, 1e5])
def test_brute_force_agrees_with_an_own_table(budget):
    table = jo.RateTable([1, 2.5], [0.5, 0.2], [1.5, 0.3], ber=1e-4)
    csi, weights = wild_problems(200, 2, 4)
    power, rate = reference.discrete_options(csi.cnr, csi.error, vars(table))
    rows = np.array(list(itertools.product(range(5), repeat=4)))

    def totals(options):
        options = np.pad(options.transpose(0, 1, 3, 2).reshape(200, 4, 4), ((0, 0), (1, 0), (0, 0)))
        return options[:, rows, np.arange(4)].sum(-1)

    optimum = np.where(totals(power) <= budget, totals(rate * weights[..., None, None]), 0).max(1)
    exact, loss = checked(csi, budget, weights, optimum, table, method="exact")
    assert np.abs(loss).max() < 1e-5
    assert (exact.gap == 0).all()
    assert checked(csi, budget, weights, optimum, table)[1].mean() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fast", "paper", "exact"])
def test_a_flat_channel_fills_the_budget(method):
    # Every subcarrier switches at the same price, and exactly `affordable` of them fit.
    affordable = np.array([1, 7, 500, 699])
    budget = affordable * jo.RateTable.qam().threshold[0] / 10
    result = jo.allocate_discrete(jo.CSI(np.full((2, 700), 10.0)), budget, method=method)
    assert_array_equal(result.bits.sum(-1), 2 * affordable)
    assert (spent(result) <= budget * (1 + 1e-6)).all()


@pytest.mark.slow
def test_many_users_and_subcarriers():
    csi, weights = wild_problems(2, 24, 300)
    relaxed = np.array(
        [
            reference.discrete_optimum(c, e, 30, w, integer=False)
            for c, e, w in each_problem(csi, weights)
        ]
    )
    result, loss = checked(csi, 30.0, weights, relaxed)
    assert loss.max() < 2e-4
    assert_allclose(result.bound, relaxed, rtol=1e-5)


@pytest.mark.slow
def test_a_slack_budget_goes_to_the_user_who_needs_least():
    csi, _ = paper_problems(10)
    result = jo.allocate_discrete(
        jo.CSI(csi.cnr, 0 * csi.cnr), 1e9, np.ones((10, 2)), objective="nominal"
    )
    assert_array_equal(result.user, csi.cnr.argmax(1))
    assert (result.bits == 6).all()
    assert (result.multiplier == 0).all()


@pytest.mark.slow
@pytest.mark.logic
def test_a_ber_target_can_be_traced():
    csi, weights = paper_problems(10)

    def allocate(ber):
        return jo.allocate_discrete(csi, 33.0, weights, table=jo.RateTable.qam(ber=ber))

    traced = jax.vmap(allocate)(np.array([1e-5, 0.3], "float32"))
    assert_allclose(traced.objective[0], allocate(1e-5).objective, rtol=1e-5)
    assert_array_equal(traced.status[:, 0], [0, jo.Status.BAD_TABLE])
    assert (traced.power[1] == 0).all()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jo.RateTable.qam([16, 4]), "bits must rise"),
        (lambda: jo.RateTable.qam([2, 4, 6]), "power of 2"),
        (lambda: jo.RateTable.qam(ber=0.2), "under every a"),
        (lambda: jo.RateTable.qam(ber=0), "ber must be finite and positive"),
        (lambda: jo.RateTable.qam([]), "needs bits"),
        (lambda: jo.RateTable([2, 4], 0.2, [0.1, 0.5]), "more SNR"),
        (lambda: jo.RateTable([2, 4], [0.2, 0.2, 0.2], [0.5, 0.1]), "shapes"),
    ],
)
def test_bad_tables_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
