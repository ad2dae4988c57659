"""Files with an axis of antennas, and the plot of beams."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jax_ofdma as jo
from jax_ofdma._files.plots.beams import ANGLES_DEG, patterns

pytestmark = pytest.mark.logic

T, M, K, A = 5, 2, 3, 6
H = np.random.default_rng(0).normal(size=(T, M, K, A, 2)) @ [1, 1j]
AXES = ["time", "users", "subcarriers", "antennas"]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 3, 0, 2)])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_axes_come_in_any_order(tmp_path, order, suffix):
    path, noise = tmp_path / f"a.{suffix}", np.array([1.0, 2.0])
    arrays = {"pilots": H.transpose(order), "h_true": 2 * H.transpose(order), "noise_power": noise}
    savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    axes = [AXES[i] for i in order]
    found = jo.read_array_recording(path, axes=axes, noise_axes="users", skip_subcarriers=[1])
    assert_array_equal(found.pilots[:, :, ::2], H[:, :, ::2])
    assert_array_equal(found.h, 2 * found.pilots)
    assert np.isnan(found.pilots[:, :, 1]).all()
    assert_array_equal(found.noise_power, noise[:, None])


def test_panels_single_users_raw_files_and_sionnas_axes(tmp_path):
    def read(array, axes, **options):
        np.save(tmp_path / "h.npy", array)
        return jo.read_array_recording(tmp_path / "h.npy", axes=axes, **options).pilots

    panel = np.moveaxis(H.reshape(T, M, K, 2, 3), 3, 0)
    assert_array_equal(read(panel, ["antennas", *AXES]), H)
    assert_array_equal(read(H[:, 0], "time,subcarriers,antennas"), H[:, :1])
    sionna = H.transpose(1, 3, 0, 2)[None, :, None, None]
    assert_array_equal(read(sionna, "users,antennas,time,subcarriers"), H)
    H.astype(np.complex64).tofile(tmp_path / "h.dat")
    raw = jo.read_array_recording(tmp_path / "h.dat", axes=AXES, shape=(-1, M, K, A))
    assert_array_equal(raw.pilots, H.astype(np.complex64))


@pytest.mark.parametrize(
    ("text", "arrays", "axes"),
    [
        ("phase", {"pilots": abs(H)}, AXES),
        ("h_true must have shape", {"h_true": H[1:]}, AXES),
        ("every antenna", {"noise_power": np.arange(1, 7).reshape(1, 1, 1, A)}, AXES),
        ("--noise-axes", {"noise_power": np.ones((M, 1))}, AXES),
        ("read_recording", {}, "time,users,subcarriers,batch"),
        ("time once", {}, "batch,users,subcarriers,antennas"),
        ("size 1", {}, "time,batch,subcarriers,antennas"),
        ("each axis", {}, "time,subcarriers,antennas"),
        ("empty", {"pilots": H[:0]}, AXES),
    ],
)
def test_bad_files_are_explained(tmp_path, text, arrays, axes):
    np.savez(tmp_path / "a.npz", **{"pilots": H} | arrays)
    with pytest.raises(ValueError, match=text):
        jo.read_array_recording(tmp_path / "a.npz", axes=axes)


@pytest.mark.parametrize("read", [jo.read_channel, jo.read_recording])
def test_readers_for_one_antenna_name_the_other(tmp_path, read):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(ValueError, match="read_array_recording"):
        read(tmp_path / "h.npy", axes=AXES, noise_power=1.0)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_plane_wave_and_its_beam_peak_at_their_angle(tmp_path, rows):
    angles, columns = np.array([-40.0, 25]), A // rows
    waves = np.exp(1j * np.pi * np.outer(np.sin(np.deg2rad(angles)), np.arange(A) % columns))
    forecast = jo.ArrayForecast(2 * waves[:, None], [[0.6, 0.8]], waves[..., None], 0.5)
    precoder = 7 * waves[:, None].conj()
    for found, peak in zip(
        patterns(forecast, precoder, 0, columns), (8 * A, 2 * A, columns / 2), strict=True
    ):
        assert_array_equal(ANGLES_DEG[found.argmax(1)], angles)
        assert_allclose(found.max(1), peak, rtol=1e-5)
    pytest.importorskip("matplotlib")
    jo.plot_beams(tmp_path / "b.svg", forecast, precoder * (rows - 1), antennas=(rows, columns))
    assert ("user 1" in (tmp_path / "b.svg").read_text("utf-8")) == (rows > 1)


def test_bad_plots_are_explained(tmp_path):
    forecast = jo.ArrayForecast(H, [[1]], np.eye(A), 1.0)
    for text, (known, options) in {
        "one slot's": (forecast, {}),
        "ArrayForecast": (H[0], {}),
        "prb": (forecast[0], {"prb": K}),
        "forecast has 6": (forecast[0], {"antennas": (2, 2)}),
    }.items():
        with pytest.raises(ValueError, match=text):
            jo.plot_beams(tmp_path / "b.png", known, H[0], **options)
