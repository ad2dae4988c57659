import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jax_ofdma as jo

KEY, CARRIER = jax.random.key(0), jo.Numerology.nr(5, 30)
SET_UP = {
    "profile": [jo.tdl("D", 100), jo.tdl("A", 100)],
    "numerology": CARRIER,
    "pilots": jo.Pilots(14, feedback_delay=28, period=4),
}


@pytest.mark.parametrize("model", "ABCDE")
def test_a_tdl_has_its_delay_spread(model):
    profile = jo.tdl(model.lower(), 300)
    delays, powers = np.append(profile.delays_ns, 0), np.append(profile.powers, profile.fixed_power)
    assert_allclose(powers.sum(), 1)
    assert_allclose(np.cov(delays, aweights=powers, ddof=0) ** 0.5, 300, rtol=0.01)
    assert_allclose(
        profile.fixed_power / profile.powers[0], {"D": 10**1.33, "E": 10**2.2}.get(model, 0)
    )


def test_nr_carriers():
    carrier = jo.Numerology.nr(20, 30)
    assert_allclose([carrier.bandwidth_hz, np.diff(carrier.frequencies_hz)[0]], [18.36e6, 360e3])
    assert_allclose(14 * carrier.symbol_duration_s, 0.5e-3, rtol=2e-3)
    with pytest.raises(ValueError, match="bandwidth_mhz must be one of"):
        jo.Numerology.nr(100, 15)


def test_the_carrier_chooses_between_the_tables_of_fr1_and_fr2():
    for carrier_hz, prbs in ((3.5e9, [24, 65, 135, 264]), (28e9, [24, 66, 132, 264])):
        assert [jo.Numerology.nr(x, 60, carrier_hz).subcarriers for x in (20, 50, 100, 200)] == prbs


def test_a_profile_that_outlasts_the_prefix_warns():
    with pytest.warns(UserWarning, match="prefix of 2344 ns, with -30 dB"):
        jo.Channel(profile=jo.tdl("C", 300), numerology=CARRIER)
    with warnings.catch_warnings(action="error"):
        jo.Channel(profile=jo.tdl("C", 250), numerology=CARRIER)


@pytest.mark.slow
def test_the_error_follows_the_pilots_age_and_a_line_of_sight_does_not_fade():
    channel = jo.Channel(snr_db=15, speed_kmh=30, **SET_UP)
    paths = jax.vmap(lambda key: channel.sample_path(key, 8))(jax.random.split(KEY, 1500))
    reported = np.asarray(channel.forecast(paths.h_hat[0], np.arange(8)).error_variance)
    assert_allclose(paths.csi.error[0], reported / channel.noise_power, rtol=1e-4)
    assert_allclose((abs(paths.h - paths.h_hat) ** 2).mean((0, 3)), reported.mean(-1), rtol=0.1)
    assert reported[:4].mean(-1).argmin(0).tolist() == [0, 2]
    assert (reported.max(0) > 2 * reported.min(0)).all()
    fixed = SET_UP["profile"][0].fixed_power
    law = stats.ncx2(2, 2 * fixed / (1 - fixed), scale=(1 - fixed) / 2)
    independent = channel.sample(KEY, 1500)
    for h in (paths.h[:, 7, 0, 0], independent.h[:, 0, 0]):
        assert stats.kstest(abs(np.asarray(h)) ** 2, law.cdf).pvalue > 0.01
    assert_allclose(
        (abs(independent.h - independent.h_hat) ** 2).mean((0, 2)),
        channel.error_variance.mean(1),
        rtol=0.1,
    )


def test_traced_snrs_and_speeds_give_the_same_predictor():
    snr_db, speed_kmh = (
        np.float32([[-20, 5], [15, 25], [20, 70]]),
        np.float32([[0, 3], [30, 120], [500, 3]]),
    )
    build = jax.jit(jax.vmap(lambda snr, speed: jo.Channel(snr_db=snr, speed_kmh=speed, **SET_UP)))
    expected = [
        jo.Channel(snr_db=snr, speed_kmh=speed, **SET_UP).error_variance
        for snr, speed in zip(snr_db, speed_kmh, strict=True)
    ]
    assert_allclose(build(snr_db, speed_kmh).error_variance, expected, rtol=0.03, atol=3e-4)


@pytest.mark.parametrize(
    ("model", "height", "near", "far", "blocked"),
    [
        ("uma", 25, (28, 22), 9, (13.54, 39.08, 20)),
        ("UMi", 10, (32.4, 21), 9.5, (22.4, 35.3, 21.3)),
    ],
)
def test_path_loss_as_the_report_prints_it(model, height, near, far, blocked):
    ground = np.array([40.0, 200, 900])
    decades, carrier = np.log10(np.hypot(ground, height - 1.5)), np.log10(3.5)
    breakpoint_m = 4 * (height - 1) * 0.5 * 3.5e9 / 3e8
    in_sight = (
        near[0]
        + 20 * carrier
        + np.where(
            ground < breakpoint_m,
            near[1] * decades,
            40 * decades - far * np.log10(breakpoint_m**2 + (height - 1.5) ** 2),
        )
    )
    expected = [in_sight, blocked[0] + blocked[1] * decades + blocked[2] * carrier]
    assert_allclose(
        jo.Site(model).path_loss_db(ground, [[True], [False]], 3.5e9), expected, atol=1e-3
    )


def test_drops_cover_the_ring_with_their_shadowing():
    site = jo.Site("uma", power_dbm=40, extra_loss_db=5)
    drop = jax.device_get(jax.jit(lambda key: site.drop(key, 20_000, CARRIER))(KEY))
    assert stats.kstest(drop.distance_m**2, stats.uniform(35**2, 289**2 - 35**2).cdf).pvalue > 0.01
    assert_allclose(drop.line_of_sight[abs(drop.distance_m - 100) < 10].mean(), 0.348, atol=0.04)
    shadowing = (
        drop.loss_db - 5 - np.asarray(site.path_loss_db(drop.distance_m, drop.line_of_sight, 3.5e9))
    )
    assert_allclose(
        [shadowing[x].std() for x in (drop.line_of_sight, ~drop.line_of_sight)], [4, 6], rtol=0.04
    )
    assert_allclose(drop.snr_db + drop.loss_db, 40 + 174 - 10 * np.log10(3.96e6) - 7, atol=1e-3)
