"""The fading of an array against formulas, its learned forecasts, and Sionna's axes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import jax_ofdma as jo
from jax_ofdma._channel import array_geometry

KEY, CARRIER = jax.random.key(0), jo.Numerology.nr(5, 30)
PILOTS = jo.Pilots(14, feedback_delay=28, period=2)


def channel(antennas=(2, 3), **options):
    options = {"profile": "eva", "speed_kmh": 40, "snr_db": 10} | options
    return jo.ArrayChannel(antennas, [-40.0, 10], numerology=CARRIER, pilots=PILOTS, **options)


@pytest.fixture(scope="module")
def paths():
    """`[1500 paths, 6 slots, M, K, A]`."""
    source = channel(spread_deg=[25, 8], elevation_deg=-20, elevation_spread_deg=10)
    found = jax.vmap(lambda key: source.sample_path(key, 6))(jax.random.split(KEY, 1500))
    return jax.tree.map(np.asarray, found)


def covariance(x):
    rows = x.reshape(-1, x.shape[-1])
    return rows.T @ rows.conj() / len(rows)


@pytest.mark.parametrize(("user", "azimuth", "spread"), [(0, -40, 25), (1, 10, 8)])
def test_spatial_correlation_is_the_integral_over_angles(paths, user, azimuth, spread):
    row, column = np.indices((2, 3)).reshape(2, -1)
    z = np.linspace(-6, 6, 241)
    across, up = np.meshgrid(np.deg2rad(azimuth + spread * z), np.deg2rad(-20 + 10 * z))
    waves = np.exp(
        1j
        * np.pi
        * (np.multiply.outer(np.sin(across) * np.cos(up), column) + np.sin(up)[..., None] * row)
    )
    density = np.outer(stats.norm.pdf(z), stats.norm.pdf(z))[..., None, None]
    expected = density * waves[..., None] * waves[..., None, :].conj()
    expected = integrate.simpson(integrate.simpson(expected, x=z, axis=0), x=z, axis=0)
    assert_allclose(covariance(paths.h[:, :, user]), expected, atol=0.04)


@pytest.mark.parametrize("spread", [0.02, 0.3, 1.0])
def test_the_correlation_along_64_antennas_is_a_series_of_bessel_functions(spread):
    order, lag = np.arange(-260, 261), np.pi * np.arange(64)[:, None]
    expected = special.jv(order, lag) @ np.exp(0.6j * order - (spread * order) ** 2 / 2)
    found = jax.jit(array_geometry.covariance, static_argnums=0)((1, 64), 0.6, 0.0, spread, 0.0)
    assert_allclose(found[:, 0], expected, atol=2e-3)


def test_correlation_in_time_and_frequency(paths):
    turn = 2 * np.pi * CARRIER.doppler_hz(40) * 14 * CARRIER.symbol_duration_s
    assert_allclose(
        covariance(np.moveaxis(paths.h, 1, -1))[0], special.j0(turn * np.arange(6)), atol=0.03
    )
    profile, offsets = jo.PROFILES["eva"], CARRIER.frequencies_hz - CARRIER.frequencies_hz[0]
    expected = np.exp(-2e-9j * np.pi * np.outer(offsets, profile.delays_ns)) @ profile.powers
    assert_allclose(covariance(paths.h.mT)[:, 0], expected, atol=0.03)


def test_the_forecast_reports_its_error_at_each_age(paths):
    error, forecast = paths.h - paths.forecast.h_hat, paths.forecast
    reported = np.asarray(forecast.error_variance)[0].mean((2, 3))
    assert_allclose((np.abs(error) ** 2).mean((0, 3, 4)), reported, rtol=0.06)
    assert reported[1, 0] > 1.3 * reported[0, 0] and reported[0, 1] > 1.3 * reported[1, 1]
    assert abs((error * forecast.h_hat.conj()).mean()) < 0.01
    assert (np.abs(paths.h - paths.last_pilot) ** 2).mean() > 1.5 * reported.mean()
    drawn = np.asarray(forecast[0, 0].sample(KEY, 1500)) - forecast.h_hat[0, 0]
    for user in range(2):
        real, ours = (x[:, user] / reported[0, user] ** 0.5 for x in (error[:, 0], drawn))
        assert_allclose(covariance(ours), covariance(real), atol=0.07)


def test_a_trace_replays_and_starts_over(paths):
    trace = jax.tree.map(lambda x: x[0], paths)
    following, slot = trace.step(KEY, trace.init(KEY) + 5)
    assert following == 0
    assert_array_equal(slot.h, trace.h[5])
    assert_array_equal(slot.forecast.antenna_factor, trace.forecast.antenna_factor[5])
    with pytest.raises(ValueError, match="slots, M, K, A"):
        jo.ArrayTrace(trace.forecast, trace.h[1:]).init(KEY)


@pytest.mark.slow
def test_a_line_of_sight_points_at_a_dropped_user():
    site = jo.Site("uma")

    @jax.jit
    def sample(key):
        found = jo.ArrayChannel.from_site(
            key, site, 5, (4, 2), numerology=CARRIER, profile=jo.tdl("E", 30)
        )
        return found.sample_path(key, 200), found.noise_power

    (trace, noise_power), drop = sample(KEY), site.drop(KEY, 5, CARRIER)
    assert_allclose(-10 * np.log10(noise_power[:, 0]), drop.snr_db, atol=1e-3)
    h = np.asarray(trace.h)
    assert_allclose((np.abs(h) ** 2).mean(), 1, atol=0.1)
    sine = np.angle((h[..., 2:] * h[..., :-2].conj()).mean((0, 2, 3))) / np.pi
    assert_allclose(sine, -23.5 / np.hypot(23.5, drop.distance_m), atol=0.01)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("antennas", {"antennas": 0}),
        ("number of antennas", {"antennas": (9, 8)}),
        ("rows, columns", {"antennas": (2, 2, 2)}),
        ("spread_deg", {"spread_deg": -1}),
        ("elevation_deg", {"elevation_deg": [0, 1, 2]}),
        ("snr_db", {"snr_db": [0, 1, 2]}),
    ],
)
def test_bad_arguments_are_named(text, options):
    with pytest.raises(ValueError, match=text):
        channel(**options)


@pytest.mark.slow
def test_learned_forecasts_are_causal_accurate_and_know_their_error():
    path = channel(4, speed_kmh=[10, 60], spread_deg=8).sample_path(KEY, 602)
    h, rng = np.asarray(path.h) * 1e-6, np.random.default_rng(0)
    pilots = h + rng.normal(size=(*h.shape, 2)) @ [1, 1j] * 0.05**0.5 * 1e-6
    pilots[1::2], pilots[:, 0, 3, 1] = np.nan, np.nan
    trace = jo.array_trace_from_pilots(pilots, h, 1e-13, 2)
    assert_array_equal(trace.last_pilot[11, 1], pilots[10, 1].astype(np.complex64))
    assert not trace.forecast.mask[:, 0, 3].any() and trace.forecast.mask[:, 1].all()
    pilots[300:] = 0
    cut = jo.array_forecast_from_pilots(pilots, 1e-13, 2)
    assert_array_equal(cut.h_hat[:300], trace.forecast.h_hat[:300])

    forecast = trace.forecast[300:]
    error, drawn = (
        np.asarray(x - forecast.h_hat)[:, :, 4:]
        for x in (trace.h[300:], forecast.sample(KEY, 1)[0])
    )
    ideal = np.asarray(path.forecast.error_variance).mean((0, 2, 3)) * 1e-12
    for user in range(2):
        real, ours = (covariance(x[:, user]) / ideal[user] for x in (error, drawn))
        assert np.trace(real).real / 4 < 2
        assert np.linalg.norm(ours - real) < 0.4 * np.linalg.norm(real)

    # Pilots with a phase of their own are found, and forecast as well, up to such a phase.
    pilots = h + rng.normal(size=(*h.shape, 2)) @ [1, 1j] * 0.05**0.5 * 1e-6
    pilots[1::2] = np.nan
    pilots *= np.exp(2j * np.pi * rng.random((len(h), 2, 1, 1)))
    forecast = jo.array_forecast_from_pilots(pilots, 1e-13, 2)[300:-2]
    mean, true = np.asarray(forecast.h_hat), h[302:]
    mean = mean * np.exp(1j * np.angle((true * mean.conj()).sum((2, 3), keepdims=True)))
    error, reported = (
        np.mean(x, (0, 2, 3)) for x in (abs(true - mean) ** 2, forecast.error_variance)
    )
    assert (error < 2.5 * ideal).all() and (error < 1.5 * reported).all()


def test_sionnas_panel_is_put_in_rows():
    column, row_from_top = np.indices((4, 2)).reshape(2, -1)
    h = np.exp(1j * np.pi * (0.5 * column - 0.2 * row_from_top)).reshape(1, 1, 1, 8, 1, 1)
    found = np.asarray(jo.array_from_sionna(h, tones_per_prb=1, panel=(2, 4))).ravel()
    row, column = np.indices((2, 4)).reshape(2, -1)
    assert_allclose(found / found[0], np.exp(1j * np.pi * (0.5 * column + 0.2 * row)), atol=1e-6)
    with pytest.raises(ValueError, match="8 antennas"):
        jo.array_from_sionna(h, tones_per_prb=1, panel=(2, 2))


def test_sionnas_axes():
    h = np.random.default_rng(0).normal(size=(2, 3, 1, 1, 4, 5, 24, 2)) @ [1, 1j]
    found = jo.array_from_sionna(h, tones_per_prb=12)
    assert found.shape == (2, 5, 3, 2, 4)
    assert_allclose(found[1, 4, 2, 1, 3], h[1, 2, 0, 0, 3, 4, 18])
    uplink = h[0].transpose(2, 3, 0, 1, 4, 5)
    assert_array_equal(jo.array_from_sionna(uplink, tones_per_prb=12, direction="uplink"), found[0])
    for text, wrong in {
        "direction": uplink,
        "whole PRBs": h[..., 1:],
        "tuple": (h, h),
        "rx_ant": h[0, 0],
    }.items():
        with pytest.raises(ValueError, match=text):
            jo.array_from_sionna(wrong, tones_per_prb=12)
