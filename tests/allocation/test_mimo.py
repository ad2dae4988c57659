"""`allocate_mimo` against NumPy's weighted MMSE, fresh draws and `allocate_coded`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation import mimo as reference

B, M, K, A = 12, 5, 11, 4  # most tests share these shapes, and so one compiled program
LINK = jo.CodedLink(K, rbg_size=2)


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def fields(seed=0, snr_db=(0, 20), unknown=0.1, shape=(B, M, K, A), spread=0.25):
    """The mean and the two factors of channels that come in cones, with the noise at 1."""
    rng, (*users, prbs, antennas) = np.random.default_rng(seed), shape
    size = 10 ** (rng.uniform(*snr_db, (*users, 1, 1)) / 20)
    taps = np.exp(-2j * np.pi * np.outer(np.arange(prbs), [0, 0.02, 0.05])) / 3**0.5
    sines = rng.uniform(-1, 1, (*users, 1, 1)) + spread * rng.normal(size=(*users, 1, 4))
    paths = np.exp(1j * np.pi * np.arange(antennas)[:, None] * sines) / 2
    mean = taps @ gaussian(rng, *users, 3, 4) @ paths.mT
    return mean * size * (1 - unknown) ** 0.5, taps * size * unknown**0.5, paths


def allocate(mean, over_prbs, over_antennas, *, noise=1.0, mask=True, weights=1.0, **options):
    forecast = jo.ArrayForecast(mean, over_prbs, over_antennas, noise, np.full((B, M, K), mask))
    options = {"budget": K, "max_bits": np.inf} | options
    options["max_bits"] = np.full((B, M), options["max_bits"], float)
    budget = np.full(B, options.pop("budget"), float)
    grant = jo.allocate_mimo(forecast, budget, np.full((B, M), weights), link=LINK, **options)
    return jax.tree.map(np.asarray, grant)


def realised_bler(parts, grant, draws=1500):
    mean, over_prbs, over_antennas = parts
    z = gaussian(np.random.default_rng(9), draws, *mean.shape[:2], 3, 4)
    h = (mean + over_prbs @ z @ over_antennas.mT).swapaxes(0, 1)
    sinr = np.stack([reference.sinr(*x) for x in zip(h, grant.precoder, strict=True)], 1)
    return np.asarray(LINK.bler(grant.mcs, sinr, grant.served)).mean(0)


def shannon(mean, precoder, weights):
    return weights @ np.log2(1 + reference.sinr(mean, precoder)).mean(1)


def assert_sound(grant, budget=K):
    assert_array_equal(grant.status, 0)
    power = (np.abs(grant.precoder) ** 2).sum((1, 3))
    assert_allclose(power, budget / K * grant.served.any(1), rtol=1e-5)
    assert_array_equal(grant.served.any(2), grant.mcs >= 0)
    assert_array_equal(grant.block_size, LINK.block_size(grant.mcs, grant.served.sum(2)))
    assert np.isfinite(grant.objective).all() and grant.served.sum(1).max() <= A


@pytest.mark.parametrize("snr_db", [(-5, -5), (-5, 20), (15, 15)])
def test_perfect_knowledge_comes_near_weighted_mmse(snr_db):
    parts, weights = fields(1, snr_db, unknown=0), np.linspace(0.5, 1, M)
    grant = allocate(*parts, weights=weights)
    assert_sound(grant)
    ours, best = np.transpose(
        [
            [shannon(h, x, weights) for x in (own, reference.weighted_mmse(h, weights, 100))]
            for h, own in zip(parts[0], grant.precoder, strict=True)
        ]
    )
    assert ours.sum() > 0.97 * best.sum() and (ours > 0.95 * best).all()


@pytest.mark.parametrize("unknown", [0.01, 0.2, 1.0])
def test_the_reported_bler_is_realised_on_fresh_draws(unknown):
    parts = fields(2, unknown=unknown)
    grant = allocate(*parts)
    assert_sound(grant)
    assert_array_equal(grant.served[..., 0:-1:2], grant.served[..., 1::2])
    realised = realised_bler(parts, grant)
    assert_allclose(realised.sum(), grant.bler.sum(), rtol=0.15)
    assert_allclose((grant.block_size * (1 - realised)).sum(), grant.goodput.sum(), rtol=0.02)


def test_poor_forecasts_get_fewer_layers_and_statistical_beams():
    good, fair, poor = (
        allocate(*fields(3, (20, 20), x, spread=1)).served.sum(1).mean() for x in (0, 0.1, 1)
    )
    assert good > 3 > fair > poor and poor < 2
    parts = fields(3, unknown=1)
    beam = allocate(*parts, weights=np.eye(M)[0]).precoder[:, 0, 0]
    gain = (np.abs(beam[:, None] @ parts[2][:, 0]) ** 2).sum((1, 2))
    assert (gain / np.linalg.svd(parts[2][:, 0])[1][:, 0] ** 2).mean() > 0.97


def test_knowing_the_error_pays():
    parts = fields(4, (15, 25), 0.2)
    aware, naive = allocate(*parts), allocate(parts[0], 0.3 * parts[1], parts[2])
    ours, theirs = (
        (x.block_size * (1 - realised_bler(parts, x, 300))).sum() for x in (aware, naive)
    )
    assert ours > 1.3 * theirs


def test_users_in_one_direction_take_turns():
    mean, over_prbs, paths = fields(5, (10, 10), 0.05, spread=0)
    paths = np.broadcast_to(paths[:, :1], paths.shape)
    grant = allocate(2 * mean[..., :1] * paths[:, :, None, :, 0], over_prbs, paths)
    assert_sound(grant)
    assert_array_equal(grant.served.sum(1), 1)


def test_users_without_a_channel_weight_or_bits_get_nothing():
    mean, over_prbs, paths = fields(6)
    mean[:, 0] = over_prbs[:, 0] = mean[0] = over_prbs[0] = 0
    mask = np.random.default_rng(0).random((B, M, K)) < 0.7
    mean[~mask] = np.nan
    grant = allocate(
        mean,
        over_prbs,
        paths,
        mask=mask,
        weights=[1.0, 0, 1, 1, 1],
        max_bits=[1e9, 1e9, 0, 1e9, 1e9],
    )
    assert_sound(grant)
    assert not (grant.served & ~mask).any() and not grant.served[:, :3].any()
    assert grant.objective[0] == 0 and (grant.objective[1:] > 0).all()


def test_a_short_queue_leaves_room_for_the_others():
    parts, weights = fields(7, (15, 15)), [10.0, 1, 1, 1, 1]
    full, short = (allocate(*parts, weights=weights, max_bits=[x] + [1e9] * 4) for x in (1e9, 500))
    assert short.goodput[:, 0].max() <= 500 < short.goodput[:, 0].mean() / 0.9
    assert short.goodput[:, 1:].sum() > 1.5 * full.goodput[:, 1:].sum()


def test_users_60_db_apart_are_both_served():
    mean, over_prbs, paths = fields(8, (0, 0), 0)
    mean[:, 0] *= 1000
    grant = allocate(mean, over_prbs, paths, weights=[1.0, 3, 0, 0, 0])
    assert_sound(grant)
    # At best, the weak user has all of the power, on a beam with a null at the strong one.
    nulled = np.linalg.pinv(mean[:, :2].swapaxes(1, 2))[..., 1]
    best = np.log2(1 + 1 / (np.abs(nulled) ** 2).sum(-1)).mean()
    weak = np.mean([shannon(*x, np.eye(M)[1]) for x in zip(mean, grant.precoder, strict=True)])
    assert (grant.mcs[:, 0] >= 25).all() and weak > 0.95 * best


def test_a_user_who_can_decode_nothing_holds_no_beam():
    mean, over_prbs, paths = fields(9, (10, 10), 0)
    mean[:, 0] *= 1e-3
    grant, without = (allocate(mean, over_prbs, paths, weights=[x, 1, 1, 1, 1]) for x in (1e7, 0.0))
    assert_allclose(grant.goodput, without.goodput, rtol=1e-4)


def test_float32_places_nulls_at_50_db():
    mean = gaussian(np.random.default_rng(0), B, M, 1, A) * np.full((K, 1), 10**2.5)
    parts = (mean, *fields(unknown=0)[1:])
    grant = allocate(*parts, weights=[1.0, 1, 1, 1, 0])
    assert_sound(grant)
    assert (grant.mcs[:, :4] == 27).mean() > 0.95
    assert_allclose(realised_bler(parts, grant, 1), grant.bler, atol=2e-3)


@pytest.mark.slow
@pytest.mark.logic
def test_float64_serves_two_strong_users_whose_channels_nearly_agree(float64):
    first, change = gaussian(np.random.default_rng(0), 2, A)
    h = np.stack([first, first + 0.01 * change])[:, None].repeat(4, 1)
    grant = jo.allocate_mimo(jo.ArrayForecast(h, np.zeros((4, 1)), np.eye(A), 1e-8), 4.0)
    assert grant.served.all() and (grant.mcs > 10).all()


def test_the_users_order_does_not_matter_when_they_saturate():
    parts = fields(snr_db=(30, 60), unknown=0)
    grant, mirrored = allocate(*parts), allocate(*(x[:, ::-1] for x in parts))
    assert_array_equal(grant.block_size, mirrored.block_size[:, ::-1])


def test_any_units():
    mean, over_prbs, paths = fields(10)
    scaled = allocate(mean * 1e-9, over_prbs * 1e-15, paths * 1e6, noise=1e-15, budget=K * 1e3)
    assert_sound(scaled, K * 1e3)
    assert_allclose(scaled.objective, allocate(mean, over_prbs, paths).objective, rtol=1e-3)


def test_a_fault_stays_in_its_own_problem():
    mean, over_prbs, paths = fields(11)
    sound, weights, budget = allocate(mean, over_prbs, paths), np.ones((B, M)), np.full(B, 1.0 * K)
    mean[0, 1, 2, 3], over_prbs[1, 0, 0, 0], paths[2, 4, 1, 1] = np.nan, np.inf, np.nan
    weights[3, 0] = budget[4] = -1
    grant = allocate(mean, over_prbs, paths, weights=weights, budget=budget)
    names = ["BAD_CNR", "BAD_ERROR", "BAD_ERROR", "BAD_WEIGHTS", "BAD_BUDGET"]
    assert [jo.Status(x).name for x in grant.status[:5]] == names
    assert np.isnan(grant.objective[:5]).all() and not grant.served[:5].any()
    assert_array_equal(grant.precoder[5:], sound.precoder[5:])
    with pytest.raises(ValueError):
        jo.raise_for_status(grant)


@pytest.mark.slow
def test_a_result_does_not_depend_on_the_other_problems_in_its_batch():
    forecast = jo.ArrayForecast(
        *fields(11, snr_db=(20, 30), unknown=1e-3, shape=(4, 16, K, 12)), 1.0
    )
    weights = np.ones((2, 4, 16))
    weights[:, 0, 3:] = 0  # this problem's search ends early
    weights[1, 1:] = 0  # and now the others' do too
    found, expected = (jo.allocate_mimo(forecast, K, x, link=LINK) for x in weights)
    assert found.served[1:].sum(1).max() > 8
    assert_allclose(found.precoder[0], expected.precoder[0], atol=1e-6)


def test_bad_arguments_are_named():
    forecast = jo.ArrayForecast(*fields(), 1.0)
    for text, call in {
        "must be an ArrayForecast": lambda: jo.allocate_mimo(jo.Forecast([[1]], [[[1]]], 1), 1),
        "max_layers": lambda: jo.allocate_mimo(forecast, 1, max_layers=0),
        "the link has 51": lambda: jo.allocate_mimo(forecast, 1, link=jo.CodedLink(51)),
        "weights": lambda: jo.allocate_mimo(forecast, 1, np.ones(M + 1)),
        "antenna_factor": lambda: jo.ArrayForecast(forecast.h_hat, [[1]], [[1]], 1),
        "frequency_factor": lambda: jo.ArrayForecast(forecast.h_hat, np.eye(2), np.eye(A), 1),
        "users, PRBs, antennas": lambda: jo.ArrayForecast(np.ones((2, 3), complex), 1, 1, 1),
    }.items():
        with pytest.raises(ValueError, match=text):
            call()


@pytest.mark.slow
def test_a_cap_is_met():
    parts = fields(12, (10, 25), 0.05)
    grant = allocate(*parts, bler=0.01)
    realised = realised_bler(parts, grant, 6000)
    assert_sound(grant)
    assert grant.bler.max() <= 0.01 and realised.max() < 0.015
    assert_allclose(realised.sum(), grant.bler.sum(), rtol=0.15)


@pytest.mark.slow
def test_one_antenna_is_the_coded_problem():
    mean, over_prbs, paths = fields(13, shape=(B, M, K, 1))
    size = np.linalg.norm(paths, axis=-1, keepdims=True)
    coded = jo.allocate_coded(jo.Forecast(mean[..., 0], over_prbs * size, 1.0), K, link=LINK)
    grant = jo.allocate_mimo(jo.ArrayForecast(mean, over_prbs, paths, 1.0), K, link=LINK)
    assert_sound(jax.tree.map(np.asarray, grant))
    assert_allclose(grant.objective, coded.objective, rtol=0.01)


@pytest.mark.slow
@pytest.mark.logic
def test_more_antennas_than_users_under_vmap_with_a_limit_on_layers(float64):
    parts = fields(14, (10, 10), 0.01, shape=(B, 3, K, 20))
    allocate_one = jax.vmap(lambda x: jo.allocate_mimo(x, K, link=LINK, max_layers=2))
    grant = jax.tree.map(np.asarray, allocate_one(jo.ArrayForecast(*parts, 1.0)))
    assert_sound(grant)
    assert grant.precoder.dtype == np.complex128 and (grant.served.sum(1) == 2).all()
    assert_allclose(realised_bler(parts, grant, 300), grant.bler, atol=0.04)


@pytest.mark.slow
def test_gradients_match_differences_with_the_beams_held():
    parts, weights = fields(15, shape=(2, 3, K, A)), jnp.ones((2, 3))

    def objective(scales, weights):
        forecast = jo.ArrayForecast(*(s * x for s, x in zip(scales, parts, strict=True)), 1.0)
        grant = jo.allocate_mimo(forecast, K, weights, link=LINK)
        return grant.objective.sum(), grant

    ones = [jnp.ones((), jnp.complex64)] * 3
    (by_scale, by_weight), grant = jax.jit(jax.grad(objective, (0, 1), has_aux=True))(ones, weights)
    assert_allclose(by_weight, grant.goodput, rtol=1e-5)
    grant = jax.tree.map(np.asarray, grant)
    for index, slope in enumerate(by_scale):
        low, high = (
            realised_bler(
                [x * (1 + step * (i == index)) for i, x in enumerate(parts)], grant, 20000
            )
            for step in (-0.02, 0.02)
        )
        assert_allclose(slope.real, (grant.block_size * (low - high)).sum() / 0.04, rtol=0.2)
