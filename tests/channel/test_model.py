import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0

import jax_ofdma as jo
from evaluation import reference

KEY = jax.random.key(1)
SYMBOL_S = 70 / 1.92e6


def correlation(speed_kmh, symbols):
    return j0(2 * np.pi * speed_kmh / 3.6 * 2.6e9 / 299792458 * SYMBOL_S * symbols)


def covariance(profile, subcarriers=33):
    delays, powers = np.array(profile.delays_ns) * 1e-9, 10 ** (np.array(profile.powers_db) / 10)
    dft = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers) * 30e3, delays))
    return dft * (powers / powers.sum()) @ dft.conj().T


@pytest.mark.parametrize(
    ("snr_db", "edge", "centre"),
    [(5, 0.26761, 0.15346), (10, 0.44334, 0.24244), (15, 0.70006, 0.34946)],
)
def test_error_of_table_two(snr_db, edge, centre):
    error = jo.Channel(snr_db=snr_db).sample(KEY).csi.error
    assert_allclose(error[:, np.array([0, 16, 32])], [[edge, centre, edge]] * 2, rtol=2e-3)


@pytest.mark.parametrize("subcarriers", [3, 33])
def test_predictor_equals_the_dense_formulas(subcarriers):
    profiles = [jo.PROFILES["etu"], jo.Profile([0, 500], [0, -3]), jo.PROFILES["pedestrian_a"]]
    snr_db, speeds, ages = [0, 12, 25], [300, 50, 0], np.array([3, 8, 13])
    channel = jo.Channel(
        snr_db=snr_db,
        speed_kmh=speeds,
        profile=profiles,
        numerology=jo.Numerology(subcarriers),
        pilots=jo.Pilots(spacing=5, history=3, feedback_delay=3, boost_db=3),
    )
    observed = np.random.default_rng(0).normal(size=(3, 3, subcarriers, 2)) @ [1, 1j]
    for user, profile in enumerate(profiles):
        sigma, noise = covariance(profile, subcarriers), 10 ** (-(snr_db[user] + 3) / 10)
        pilots = np.kron(correlation(speeds[user], ages[:, None] - ages), sigma)
        cross = np.kron(correlation(speeds[user], ages[None]), sigma)
        gain = cross @ np.linalg.inv(pilots + noise * np.eye(3 * subcarriers))
        error = sigma - gain @ cross.conj().T
        assert_allclose(
            channel.predict(observed)[user], gain @ observed[:, user].ravel(), atol=1e-5
        )
        assert_allclose(channel.error_covariance()[user], error, atol=1e-6)
        assert_allclose(channel.error_variance[user], error.diagonal().real, rtol=1e-6)


def paths(channel, count, slots):
    return jax.vmap(lambda key: channel.sample_path(key, slots))(jax.random.split(KEY, count))


@pytest.mark.logic
@pytest.mark.parametrize("sampler", ["independent", "correlated"])
def test_samples_have_the_predicted_statistics(sampler):
    channel = jo.Channel(snr_db=[5, 25], speed_kmh=[120, 370], pilots=jo.Pilots(feedback_delay=10))
    draw = channel.sample(KEY, (20000, 1)) if sampler == "independent" else paths(channel, 20000, 1)
    h, h_hat = np.asarray(draw.h[:, 0]), np.asarray(draw.h_hat[:, 0])
    assert_allclose((abs(h - h_hat) ** 2).mean(0), channel.error_variance, rtol=0.03)
    assert abs(((h - h_hat) * h_hat.conj()).mean(0)).max() < 0.015
    assert_allclose(
        h[:, 0].T @ h[:, 0].conj() / len(h), covariance(jo.PROFILES["vehicular_a"]), atol=0.03
    )
    assert_allclose((abs(h) ** 4).mean(), 2, rtol=0.03)
    assert_allclose(draw.true_cnr[:, 0], abs(h) ** 2 * 10 ** np.array([[0.5], [2.5]]), rtol=1e-5)


@pytest.mark.logic
def test_paths_follow_clarkes_correlation():
    h = np.asarray(paths(jo.Channel(1), 6000, 25).h[:, :, 0, 16])
    assert_allclose((h[:, :1].conj() * h).mean(0), correlation(120, 7 * np.arange(25)), atol=0.04)


@pytest.mark.slow
def test_both_samplers_at_3300_subcarriers():
    channel = jo.Channel(profile="eva", numerology=jo.Numerology(3300, 4096, 288, 122.88e6, 3.5e9))
    for draw in (channel.sample(KEY, (200, 2)), paths(channel, 200, 2)):
        assert_allclose(
            np.mean(abs(draw.h - draw.h_hat) ** 2), channel.error_variance.mean(), rtol=0.1
        )


def test_least_squares_conversion_gives_the_conditional_mean():
    rng = np.random.default_rng(0)
    old, change, noise = rng.normal(size=(3, 1, 200000, 2)) @ [1, 1j] * 0.5**0.5
    h = 2e-6 * (0.9 * old + 0.19**0.5 * change)
    csi = jo.CSI.from_least_squares(
        2e-6 * old + 1e-6 * noise, 1e-12, 1e-13, channel_power=4e-12, correlation=0.9
    )
    mean, true = np.asarray(csi.cnr + csi.error), abs(h) ** 2 / 1e-13
    for part in (mean < 20, mean > 80):
        assert_allclose(true[part].mean(), mean[part].mean(), rtol=0.02)


@pytest.mark.slow
def test_scores_average_to_what_the_allocators_promise():
    draw = jo.Channel().sample(KEY, 4000)
    continuous, discrete = jo.allocate_continuous(draw.csi, 33), jo.allocate_discrete(draw.csi, 33)
    assert_allclose(
        jo.score(continuous, draw.true_cnr).rate.mean(), continuous.rate.mean(), rtol=3e-3
    )
    scored = jo.score(discrete, draw.true_cnr, packet_bits=50)
    assert_allclose(scored.ber[discrete.user >= 0].mean(), 1e-3, rtol=0.05)
    assert_allclose(
        scored.goodput,
        np.asarray(discrete.bits) * (1 - np.asarray(scored.ber, float)) ** 50,
        rtol=1e-5,
    )
    assert_allclose(
        scored.snr, reference.owned(draw.true_cnr, discrete.user) * discrete.power, rtol=1e-6
    )
    with pytest.raises(ValueError, match="another rate table"):
        jo.score(discrete, draw.true_cnr, table=jo.RateTable.qam([4, 16]))
    with pytest.raises(ValueError, match="true_cnr has shape"):
        jo.score(discrete, draw.true_cnr[:, :1])


@pytest.mark.logic
def test_score_takes_any_allocation():
    own = types.SimpleNamespace(user=[1, -1, 0], power=[1.0, 0.0, 3.0])
    assert_allclose(jo.score(own, [[9, np.nan, 5], [7, 2, 1]]).user_rate, [4, 3], rtol=1e-6)


@pytest.mark.logic
def test_baselines():
    assert_allclose(jo.water_filling([[1, 0.5, 0.1]], 3).power, [2, 1, 0], rtol=1e-3)
    result = jo.fading_inversion([[100, 0.01]], 1.2, backoff_db=3)
    assert_allclose(result.power, [np.log(200) * 15 / 1.6 / 100 * 10**0.3, 0], rtol=1e-5)


@pytest.mark.logic
@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jo.Channel(3, snr_db=[1, 2]), "snr_db has 2 entries for 3 users"),
        (lambda: jax.eval_shape(lambda x: jo.Channel(3, snr_db=x), np.ones(2)), "has 2 entries"),
        (lambda: jo.Channel(speed_kmh=-1), "speed_kmh"),
        (lambda: jo.Channel(profile="urban"), "vehicular_a"),
        (lambda: jo.Numerology(subcarriers=100), "fft_size"),
        (lambda: jo.Pilots(history=0), "history"),
        (lambda: jo.Profile([0, 1], [0]), "one entry per tap"),
    ],
)
def test_impossible_channels_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
