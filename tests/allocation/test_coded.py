import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jax_ofdma as jo

from ..problems import slow_but

COUNT, USERS, PRBS = 24, 3, 7  # one shape, so that each allocator compiles once
LINK = jo.CodedLink(PRBS, rbg_size=2)
KEY = jax.random.key(0)


def arrays(unknown, seed=0):
    """Users from 0 to 25 dB on four taps, of whose power the part `unknown` is error."""
    rng = np.random.default_rng(seed)
    taps = np.exp(-1j * np.outer(np.arange(PRBS), [0, 0.3, 0.8, 1.7])) * np.sqrt(
        [0.4, 0.3, 0.2, 0.1]
    )
    gain = 10 ** rng.uniform(0, 1.25, (COUNT, USERS, 1))
    h_hat = (
        gain
        * (rng.normal(size=(COUNT, USERS, 4, 2)) @ [1, 1j] @ taps.T)
        * np.sqrt((1 - unknown) / 2)
    )
    weights = rng.uniform(0.8, 1.2, (COUNT, USERS)) / np.log2(1 + gain[..., 0] ** 2)
    factor = taps * (gain * np.sqrt(unknown))[..., None]
    return h_hat, factor, np.ones(h_hat.shape, bool), np.full(COUNT, float(PRBS)), weights


def allocate(h_hat, factor, mask, budget, weights, noise=1.0, bler=None, max_bits=np.inf):
    forecast = jo.Forecast(h_hat, factor, noise, mask)
    return jax.device_get(
        jo.allocate_coded(
            forecast,
            budget,
            weights,
            link=LINK,
            bler=bler,
            max_bits=np.full((COUNT, USERS), max_bits),
        )
    )


def owned(grant):
    return grant.user[:, None] == np.arange(USERS)[:, None]


@pytest.mark.parametrize("cap", slow_but([None], [None, 0.1, 0.01]))
@pytest.mark.parametrize("unknown", [1e-3, 0.1, 1.0])
def test_the_bler_holds_on_fresh_draws(unknown, cap):
    problems = arrays(unknown)
    grant = allocate(*problems, bler=cap)
    snr = jo.Forecast(*problems[:2], 1.0).sample(KEY, 6000)
    realised, sent = np.asarray(LINK.bler(grant.mcs, snr, owned(grant))).mean(0), grant.mcs >= 0
    assert sent.sum() >= COUNT / 2
    assert_allclose(realised[sent].mean(), grant.bler[sent].mean(), rtol=0.1)
    assert grant.bler.max() <= (cap or 1) and realised[sent].mean() <= (cap or 1)
    assert_array_equal(sent, owned(grant).any(-1))
    assert_array_equal(grant.user[:, :-1:2], grant.user[:, 1::2])
    assert_array_equal(grant.block_size, LINK.block_size(grant.mcs, owned(grant).sum(-1)))
    assert_allclose(
        grant.objective, (problems[-1] * grant.block_size * (1 - grant.bler)).sum(-1), rtol=1e-5
    )


def test_against_brute_force():
    h_hat, factor, *_, weights = problems = arrays(
        10 ** np.linspace(-3, 0, COUNT)[:, None, None], seed=1
    )
    grant = allocate(*problems)
    sets = np.repeat(list(itertools.product([False, True], repeat=4)), 2, 1)[:, :PRBS]
    snr = jo.Forecast(h_hat, factor, 1.0).sample(KEY, 1000)[..., None, :]
    bler = np.asarray(jax.lax.map(lambda mcs: LINK.bler(mcs, snr, sets).mean(0), np.arange(28)))
    size = np.asarray(LINK.block_size(np.arange(28)[:, None], sets.sum(1)))
    value = size[:, None, None] * (1 - bler) * weights[..., None]
    owners, bits = (
        np.array(list(itertools.product(range(-1, USERS), repeat=4))),
        2 ** np.arange(4)[::-1],
    )
    optimum = sum(value.max(0)[:, m, (owners == m) @ bits] for m in range(USERS)).max(1)
    ours = value[
        grant.mcs, np.arange(COUNT)[:, None], np.arange(USERS), owned(grant)[..., ::2] @ bits
    ]
    assert 1 - (ours.sum(1) / optimum).mean() < 5e-3


@pytest.mark.parametrize("cap", [None, 0.01])
def test_hard_and_bad_problems(cap):
    h_hat, factor, mask, budget, weights = arrays(0.1)
    clean = allocate(h_hat, factor, mask, budget, weights, bler=cap)
    h_hat[0, 0, 0], factor[1, 1, 1, 1], budget[2], weights[3, 0] = np.nan, np.inf, -1, np.nan
    budget[4], weights[5], h_hat[6], factor[6] = 0, 0, 0, 0
    h_hat[7], factor[7] = np.array([[1e-3], [1], [1e3]]), 0
    h_hat[8, :, 2], mask[8, :, 2], mask[8, 0] = np.nan, False, False
    h_hat[9], factor[9] = 0, 0.3  # flat Rayleigh fading at -4 dB
    grant = allocate(h_hat, factor, mask, budget, weights, bler=cap)
    assert_array_equal(grant.status[:10], [1, 2, 3, 4, 0, 0, 0, 0, 0, 0])
    assert np.isnan(grant.objective[:4]).all() and (grant.objective[4:7] == 0).all()
    assert (grant.user[:7] == -1).all() and (grant.mcs[:7] == -1).all()
    assert np.isfinite([grant.bler, grant.goodput]).all()
    assert grant.mcs[7, 0] == -1 and grant.mcs[7, 2] in (-1, 27) and grant.objective[7] > 0
    assert grant.user[8, 2] == -1 and grant.user[8, 3] > 0 and grant.mcs[8, 0] == -1
    assert (grant.mcs[9] >= 0).any() == (cap is None)
    assert_array_equal(grant.mcs[10:], clean.mcs[10:])


def test_units_change_no_decision():
    h_hat, factor, mask, budget, weights = problems = arrays(0.1)
    plain, scaled = (
        allocate(*problems),
        allocate(h_hat * 1e-7, factor * 1e-7, mask, budget * 1e3, weights * 1e-6, 1e-11),
    )
    assert_array_equal([scaled.mcs, scaled.block_size], [plain.mcs, plain.block_size])


def test_short_queues_leave_groups_to_others():
    problems = arrays(0.01)
    full, short = allocate(*problems), allocate(*problems, max_bits=300)
    assert short.goodput.max() <= 300
    assert short.objective.sum() > 1.2 * (np.minimum(full.goodput, 300) * problems[-1]).sum()


@pytest.mark.slow
def test_many_short_queues_are_all_served_and_an_absent_users_limit_is_ignored():
    present = np.arange(9) < 8
    forecast = jo.Forecast(np.full((9, 24), 18.0), [[[0.0]]], 1.0, present[:, None])
    grant = jo.allocate_coded(forecast, 24.0, max_bits=np.where(present, 1000, np.nan))
    assert_allclose(grant.goodput, 1000 * present, rtol=1e-3)


@pytest.mark.slow
def test_the_hard_gradient_holds_the_decision():
    h_hat, factor, _, budget, weights = arrays(0.1)

    def objective(budget, weights):
        grant = jo.allocate_coded(jo.Forecast(h_hat, factor, 1.0), budget, weights, link=LINK)
        return grant.objective.sum(), grant

    gradients, grant = jax.device_get(
        jax.jit(jax.grad(objective, (0, 1), has_aux=True))(budget, weights)
    )
    assert_allclose(gradients[1], grant.goodput, rtol=1e-4)
    snr = jo.Forecast(h_hat, factor, 1.0).sample(KEY, 6000)
    more, less = (
        np.asarray(LINK.bler(grant.mcs, x * snr, owned(grant))).mean(0) for x in (1.02, 0.98)
    )
    assert_allclose(
        gradients[0] @ budget, (weights * grant.block_size * (less - more)).sum() / 0.04, rtol=0.1
    )


@pytest.mark.slow
def test_soft_gradients_match_finite_differences_and_the_hard_value(float64):
    h_hat, factor, mask, budget, weights = (x[:6] for x in arrays(0.1))
    h_hat[0, 0], factor[1, 0], weights[2, 0], mask[3, 1] = 0, 0, 0, False
    h_hat[4, 0], factor[4, 0] = h_hat[4, 0] / 1e3, factor[4, 0] / 1e3

    def solve(h_hat, factor, weights, temperature):
        forecast = jo.Forecast(h_hat, factor, 1.0, mask)
        grant = jo.soft_allocate_coded(
            forecast, budget, weights, link=LINK, temperature=temperature
        )
        return (grant.goodput * np.arange(1.0, 4)[None]).sum(), grant

    both = jax.jit(jax.value_and_grad(solve, (0, 1, 2), has_aux=True))
    point, rng = [h_hat, factor, weights], np.random.default_rng(0)
    (_, grant), gradients = both(*point, 0.1)
    assert_allclose(grant.share.sum(1), 1)
    assert grant.goodput[2, 0] == grant.goodput[3, 1] == 0
    for index, gradient in enumerate(gradients):
        direction = point[index] * rng.normal(size=point[index].shape)
        ahead, behind = (
            both(*point[:index], point[index] + x * direction, *point[index + 1 :], 0.1)[0][0]
            for x in (1e-6, -1e-6)
        )
        assert_allclose(
            (np.asarray(gradient) * direction).real.sum(), (ahead - behind) / 2e-6, rtol=1e-3
        )
    cold = np.asarray(both(*point, 1e-3)[0][1].objective[5])
    with jax.enable_x64(False):
        assert_allclose(cold, allocate(*arrays(0.1)).objective[5], rtol=0.06)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"link": jo.CodedLink(51)}, "one gain per PRB"),
        ({"bler": 10}, "bler"),
        ({"max_bits": np.ones(2)}, "max_bits"),
        ({"weights": np.ones(2)}, "one per user"),
        ({"forecast": jo.CSI(np.ones((3, 7)))}, "must be a Forecast"),
    ],
)
def test_wrong_arguments_are_named(options, cause):
    call = functools.partial(
        jo.allocate_coded, forecast=jo.Forecast(*arrays(0.1)[:2], 1.0), budget=1
    )
    with pytest.raises(ValueError, match=cause):
        call(**options)


@pytest.mark.slow
def test_a_cap_has_no_holes():
    snr = 10 ** (np.arange(24, 40, 2) / 10)[:, None, None]
    forecast = jo.Forecast(np.sqrt(0.8 * snr) * np.ones(PRBS), np.sqrt(0.2 * snr)[..., None], 1.0)
    grant = jo.allocate_coded(forecast, float(PRBS), link=LINK, bler=1e-3)
    # The same BLERs by quadrature, over the quantiles of the Rician power.
    edges = np.concatenate([[0], np.geomspace(1e-7, 1, 2000)])
    power = 0.1 * stats.ncx2.ppf((edges[1:] + edges[:-1]) / 2, 2, 8)
    blers = LINK.bler(np.arange(28)[:, None, None], snr * power[:, None] * np.ones(PRBS))
    blers = np.asarray(blers) @ np.diff(edges)
    lowest, highest = ((blers <= x * 1e-3).sum(0) - 1 for x in (0.8, 1.2))
    assert (lowest <= grant.mcs[:, 0]).all() and (grant.mcs[:, 0] <= highest).all()


@pytest.mark.slow
def test_a_refused_users_prbs_go_to_others():
    h_hat, factor = np.array([[0.0], [5.0]]) * np.ones(PRBS), np.array([[[10.0]], [[0.0]]])
    forecast = jo.Forecast(h_hat, factor, 1.0)
    grant = jo.allocate_coded(forecast, float(PRBS), [100.0, 1.0], link=LINK, bler=1e-3)
    assert grant.mcs[0] == -1 and (grant.user == 1).all()
