import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import reference
from jax_ofdma._simulation import tuning

from ..problems import each_problem, paper_problems, spent, wild_problems

allocate = functools.partial(jo.allocate_discrete, objective="goodput")


def loss(csi, budget, weights, table=None, method="fast", packet_bits=100):
    """The true loss against dynamic programming on a power grid, after checking every claim."""
    result = allocate(csi, budget, weights, table=table, method=method, packet_bits=packet_bits)
    model = {"table": reference.QAM if table is None else vars(table), "packet_bits": packet_bits}
    optimum = np.array(
        [
            reference.goodput_optimum(c, e, budget, w, 400, **model)
            for c, e, w in each_problem(csi, weights)
        ]
    )
    assert_allclose(result.rate, reference.goodput_outcome(csi, result, **model), atol=1e-4)
    assert (spent(result) <= budget * (1 + 1e-6)).all()
    assert (result.bound >= optimum * (1 - 1e-5)).all()
    return 1 - np.asarray(result.objective) / optimum


@pytest.mark.parametrize(
    ("snr_db", "speed_kmh"),
    [(0, 120), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(10, 360), (15, 3)])],
)
def test_the_papers_channel_is_solved_to_a_tenth_of_a_percent(snr_db, speed_kmh):
    csi, weights = paper_problems(4, snr_db, speed_kmh)
    assert loss(csi, 33.0, weights).max() < 1e-3


@pytest.mark.slow
def test_the_papers_method_loses_little():
    csi, weights = paper_problems(4, 5)
    assert loss(csi, 33.0, weights, method="paper").mean() < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "packet_bits"), [(0.3, 100), (3.0, 2000), (1e3, 40)])
def test_few_subcarriers_and_a_table_of_ones_own(budget, packet_bits):
    csi, weights = wild_problems(12, 3, 4)
    table = jo.RateTable([1, 2.5], [0.5, 0.2], [1.5, 0.3])
    assert loss(csi, budget, weights, table, packet_bits=packet_bits).mean() < 3e-3


def test_the_reference_agrees_with_highs():
    csi, weights = wild_problems(1, 2, 4)
    ((cnr, error, weight),) = each_problem(csi, weights)
    powers = np.arange(1, 61) / 20
    value = reference.goodput_options(cnr, error, weight, powers)
    by_highs = reference.knapsack_optimum(powers[:, None] + 0 * value, value, 3 + 1e-9)
    assert_allclose(reference.goodput_optimum(cnr, error, 3, weight, 60), by_highs, rtol=1e-5)


def test_the_expected_goodput_is_what_the_true_channel_carries():
    csi, weights = paper_problems(4, 10, 360)
    result = allocate(csi, 33.0, weights)
    noise = np.random.default_rng(0).normal(size=(3000, *csi.cnr.shape, 2)) @ [1, 1j]
    true_cnr = abs(np.sqrt(np.asarray(csi.cnr)) + np.sqrt(np.asarray(csi.error) / 2) * noise) ** 2
    carried = jax.vmap(lambda cnr: jo.score(result, cnr).goodput)(true_cnr.astype("float32"))
    assert_allclose(carried.mean(), result.rate.mean(), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_a_traced_packet_length_gives_the_same_and_a_bad_one_a_status():
    csi, weights = paper_problems(4)
    traced = jax.jit(lambda bits: allocate(csi, 33.0, weights, packet_bits=bits))
    expected = allocate(csi, 33.0, weights, packet_bits=500)
    assert_allclose(traced(500.0).objective, expected.objective, rtol=1e-5)
    assert_array_equal(traced(np.nan).status, jo.Status.BAD_PACKET_BITS)
    with pytest.raises(ValueError, match="packet_bits"):
        allocate(csi, 33.0, packet_bits=0)


def test_the_multiplier_as_a_price_gives_the_same_allocation():
    csi, weights = paper_problems(4, 15)
    hard = allocate(csi, 33.0, weights)
    priced = jo.allocate_at_price(
        csi, hard.multiplier, weights, rates="discrete", objective="goodput"
    )
    assert_allclose(priced.rate, reference.goodput_outcome(csi, priced), atol=1e-4)
    surplus = [x.objective - hard.multiplier * x.power.sum(-1) for x in (priced, hard)]
    assert (surplus[0] >= surplus[1] * (1 - 1e-4)).all()
    assert_allclose(*surplus, rtol=1e-2)


@pytest.mark.slow
def test_it_beats_the_tuned_back_off(monkeypatch):
    monkeypatch.setattr(tuning, "_DRAWS", 500)
    schemes = ["mfi_tuned", "discrete_goodput", "mfi"]
    study = jo.simulate(
        jo.Scenario(speed_kmh=360, schemes=schemes, backoff_db=2, draws=1500), chunk=500
    )
    tuned = study.results[0]["schemes"]["mfi_tuned"]
    assert_allclose(tuned["goodput"]["mean"], 1.541, rtol=0.03)
    assert study.difference("mfi_tuned", "mfi", "goodput")[0]["mean"] > 0
    gain = study.difference("discrete_goodput", "mfi_tuned", "goodput")[0]["mean"]
    assert gain > 0.03 * tuned["goodput"]["mean"]
    assert f"{100 * gain / tuned['goodput']['mean']:+.1f}%" in str(study)
