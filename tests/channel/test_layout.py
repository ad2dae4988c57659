import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from evaluation.network import CALIBRATION, CALIBRATION_CARRIER, calibration_figures
from jax_ofdma._channel import hexagons, propagation

pytestmark = pytest.mark.logic
KEY, CARRIER = jax.random.key(0), jo.Numerology.nr()


@pytest.mark.parametrize("model", ["uma", pytest.param("umi", marks=pytest.mark.slow)])
def test_the_defaults_give_the_figures_of_3gpp(model):
    drop = jo.Layout(model).drop(KEY, 40_000, CALIBRATION_CARRIER)
    loss_error, sinr_error = abs(calibration_figures(drop) - CALIBRATION[model]).max(1)
    assert loss_error < 2 and sinr_error < 0.7
    # With wrap-around no cell is at an edge, so all serve equally many.
    assert_allclose(np.bincount(drop.cell), 40_000 / 57, rtol=0.15)
    assert np.mean(drop.indoors) == pytest.approx(0.8, abs=0.01)
    assert set(np.unique(drop.position_m[:, 2])) == {1.5 + 3 * floor for floor in range(8)}
    ways = np.asarray(drop.position_m)[:, None, :2] - jo.Layout(model).site_positions_m
    assert np.linalg.norm(ways, axis=2).min() >= {"uma": 35, "umi": 10}[model] - 1e-3


@pytest.mark.parametrize("sites", [1, 7, 19])
def test_the_copies_of_a_grid_fit_around_it_without_gaps(sites):
    places = hexagons.site_places(sites)
    everywhere = (places + hexagons.copy_shifts(sites)[:, None]).ravel()
    distances = np.sort(abs(places[:, None] - everywhere))
    assert_allclose(distances[:, :7], np.broadcast_to([0, *[1] * 6], (sites, 7)), atol=1e-9)


def test_a_sector_has_the_gain_of_its_summed_elements():
    azimuth, zenith = np.float32([[0, 32.5, -200, 400], [102, 90, 95, 140]])
    phases = np.pi * np.outer(np.cos(np.deg2rad(zenith)) - np.cos(np.deg2rad(102)), np.arange(10))
    column = 10 * np.log10(abs(np.exp(1j * phases).sum(1)) ** 2 / 10)
    element = [8 - 12 * (12 / 65) ** 2, 5, -22, 8 - 12 * (40**2 + 50**2) / 65**2]
    assert_allclose(propagation.sector_gain_db(azimuth, zenith, 102), column + element, atol=1e-3)


def test_walls_lose_more_at_higher_carriers():
    assert_allclose(propagation.wall_losses_db(3.5e9), [12.7, 26.8], atol=0.1)
    assert_allclose(propagation.wall_losses_db(28e9), [17.8, 37.9], atol=0.1)


@pytest.mark.slow
def test_balanced_drops_work_under_vmap():
    layout = jo.Layout(sites=7)
    drops = jax.vmap(lambda key: layout.drop(key, 210, CARRIER, balanced=True))(
        jax.random.split(KEY, 50)
    )
    assert (np.asarray(drops.cell) == np.arange(210) % 21).all()
    assert_array_equal(drops.loss_db.argmin(1), drops.cell)
    usual = layout.drop(KEY, 10_500, CARRIER)
    assert_allclose(*(np.percentile(x.sinr_db, [25, 50, 75]) for x in (drops, usual)), atol=0.6)


@pytest.mark.slow
def test_users_of_our_own_join_the_sector_that_faces_them():
    layout = jo.Layout(sites=[[1000, 0], [50_000, 0]], indoor_share=0)
    places = 1000 + 100 * np.exp(1j * np.deg2rad([30, 150, 270]))
    positions = np.stack([places.real, places.imag], 1)
    drop = layout.drop(KEY, positions, CARRIER)
    assert_array_equal(drop.cell, [0, 1, 2])
    assert_allclose(drop.position_m, np.column_stack([positions, [1.5] * 3]), rtol=1e-6)


def test_own_losses_give_snrs_and_cells():
    layout = jo.Layout(power_dbm=30, noise_figure_db=4)
    drop = layout.from_losses([[100, 130], [110, np.inf]], CALIBRATION_CARRIER)
    snr_db = 30 + 174 - 10 * np.log10(20e6) - 4 - np.array([100, 110, 130])
    assert_array_equal(drop.cell, [0, 0])
    expected = [snr_db[0] - 10 * np.log10(1 + 10 ** (snr_db[1] / 10)), snr_db[2]]
    assert_allclose(drop.sinr_db, expected, atol=1e-3)
    assert_array_equal(layout.from_losses([[90, np.inf], [80, np.inf]], CARRIER).cell, [1, -1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jo.Layout("rma"), "model must be one of"),
        (lambda: jo.Layout(sites=3), "1, 7, 19 or positions"),
        (lambda: jo.Layout(sites=[0, 500]), "1, 7, 19 or positions"),
        (lambda: jo.Layout(site_distance_m=0.5), "site_distance_m must be from 140"),
        (lambda: jo.Layout(indoor_share=80), "indoor_share"),
        (lambda: jo.Layout(tilt_deg=12), "tilt_deg"),
        (lambda: jo.Layout().drop(KEY, 0, CARRIER), "users must be a whole number"),
        (lambda: jo.Layout().drop(KEY, 100, CARRIER, balanced=True), "over 57 cells"),
        (lambda: jo.Layout().drop(KEY, np.ones((4, 3)), CARRIER), r"positions \[users, 2\]"),
        (lambda: jo.Layout().drop(KEY, 5, jo.Numerology(carrier_hz=3.5)), "carrier_hz"),
        (lambda: jo.Layout().from_losses([[-100.0]], CARRIER), "a loss, not a gain"),
        (lambda: jo.Layout().from_losses([[1e-9, np.inf]], CARRIER), "looks linear"),
        (lambda: jo.Layout().from_losses([[1e9, 1e12]], CARRIER), "looks linear"),
        (lambda: jo.Layout(sites=[[13.4, 52.5], [13.41, 52.5]]), "sites .* in metres"),
        (lambda: jo.Layout().drop(KEY, [[0.1, 0.2], [0.5, 0]], CARRIER), "users .* in metres"),
    ],
)
def test_bad_settings_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
