"""What a file's numbers mean, and which way its arrays lie."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

pytestmark = pytest.mark.logic

POWER = np.array([[1e-8, 6e-9, 8e-9], [1e-12, 2e-12, 3e-13]])
DB = 10 * np.log10(POWER)


def read(tmp_path, array, **options):
    np.save(tmp_path / "a.npy", array)
    return jo.read_channel(tmp_path / "a.npy", **{"error_variance": 0} | options)


@pytest.mark.parametrize(
    ("values", "array"),
    [
        ("linear", POWER),
        ("dB", DB),
        ("gain", POWER**0.5),
        ("loss-db", -DB),
        ("loss-linear", 1 / POWER),
    ],
)
def test_every_unit_gives_the_same_channel(values, array, tmp_path):
    options = {"noise_power": 1e-13, "error_variance": 2e-14, "skip_subcarriers": [1]}
    channel = read(tmp_path, array, values=values, **options)
    assert_allclose(channel.cnr, POWER / 1e-13 * [1, 0, 1], rtol=1e-6)
    assert_allclose(channel.error, [[0.2, 0, 0.2]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "array", "advice"),
    [("gain", DB, "--values db"), ("db", -DB, "--values loss-db"), ("loss-db", DB, "--values db")],
)
def test_an_impossible_unit_is_refused_with_the_right_one(values, array, advice, tmp_path):
    with pytest.raises(ValueError, match=advice):
        read(tmp_path, array, values=values, noise_power=1e-13)


@pytest.mark.parametrize(
    ("array", "options", "advice"),
    [
        (DB, {"values": "db"}, "--noise-power"),
        (POWER, {"values": "linear"}, "--noise-power"),
        (DB + 100, {"values": "gain", "noise_power": 1}, "--values db"),
        (np.ones((100, 8)), {"values": "linear"}, "--axes batch,subcarriers"),
        (np.ones((72, 14)), {"values": "linear"}, "--axes subcarriers,batch"),
    ],
)
def test_an_ambiguous_reading_names_the_flag(array, options, advice, tmp_path):
    with pytest.warns(UserWarning, match=advice):
        assert read(tmp_path, array, **options).cnr.shape == array.shape


def test_named_axes_get_no_warning(tmp_path):
    assert read(tmp_path, np.ones((99, 2)), values="db", axes="users,subcarriers").cnr.shape == (
        99,
        2,
    )


def test_sionnas_symbols_do_not_become_users(tmp_path):
    h_hat = np.random.default_rng(0).normal(size=(1, 3, 1, 1, 1, 14, 8)) * 1j
    np.savez(tmp_path / "a.npz", h_hat=h_hat, error_variance=abs(h_hat), noise_power=1)
    axes = "batch,users,batch,batch,batch,batch,subcarriers"
    with pytest.raises(ValueError, match=f"Sionna.*--axes {axes}"):
        jo.read_channel(tmp_path / "a.npz")
    for named in (axes, "users,batch,subcarriers"):
        error = jo.read_channel(tmp_path / "a.npz", axes=named).error
        assert_allclose(error.squeeze(), abs(h_hat).squeeze().swapaxes(0, 1), rtol=1e-6)


def test_matlab_drops_trailing_axes_of_every_array(tmp_path):
    column, path = np.array([[1.0], [2], [4]]), tmp_path / "a.mat"
    arrays = {"noise_power": column, "error_variance": column**2, "used": column < 4}
    scipy.io.savemat(path, {"h_hat": np.ones((3, 2, 4)), **arrays})
    channel = jo.read_channel(path, mask="used")
    assert_array_equal(channel.cnr[:, 1, 1], [1, 0.5, 0])
    assert_array_equal(channel.error[:, 1, 1], [1, 2, 0])

    scipy.io.savemat(path, {"h_hat": np.ones((3, 3, 4)), **arrays})
    with pytest.warns(UserWarning, match="--noise-axes users or --noise-axes batch"):
        assert_array_equal(jo.read_channel(path, error_variance=0).cnr[0, :, 0], [1, 0.5, 0.25])
    channel = jo.read_channel(path, noise_axes="batch", error_axes="users")
    assert_array_equal(channel.error[..., 0], column.T**2 / column)
    with pytest.raises(ValueError, match="--noise-axes does not fit"):
        jo.read_channel(path, noise_axes="subcarriers")


def test_an_array_may_have_its_own_order_of_axes(tmp_path):
    np.savez(tmp_path / "a.npz", cnr=np.ones((4, 2, 3)), error=POWER.T)
    error = jo.read_channel(tmp_path / "a.npz", error_axes="subcarriers,users").error
    assert_allclose(error[3], POWER, rtol=1e-6)


def test_big_endian_numbers_are_checked_for_range(tmp_path):
    with pytest.raises(ValueError, match="beyond float32"):
        jo.CSI(np.full((2, 2), 1e-50, ">f8"))
    np.savez(tmp_path / "a.npz", cnr=np.ones((2, 2)), error=np.full((2, 2), 1e-50, ">f8"))
    with pytest.raises(ValueError, match="beyond float32"):
        jo.read_channel(tmp_path / "a.npz")
