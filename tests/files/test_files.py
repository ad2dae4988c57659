import errno
import io
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo

pytestmark = pytest.mark.logic

GAINS = np.random.default_rng(0).normal(size=(5, 2, 3, 2)) @ [1e-6, 1e-6j]
VARIANCE, NOISE = np.array([[1e-14], [3e-14]]), 1e-13
TABLE = [[1.5, 20, 3.25], [-4, 0.5, 6e-3]]


def save_matlab_73(path, **arrays):
    """The layout that MATLAB writes: a 512-byte header, reversed axes, compound numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": np.savez,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v7.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_matlab_73,
}


def assert_is_the_channel(channel):
    assert_allclose(channel.csi.cnr, abs(GAINS) ** 2 / NOISE, rtol=1e-6)
    assert_allclose(channel.csi.error, np.broadcast_to(VARIANCE / NOISE, GAINS.shape), rtol=1e-6)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_channel(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, h_hat=GAINS, error_variance=VARIANCE, noise_power=NOISE, other=GAINS)
    assert_is_the_channel(jo.read_channel(path))

    per_user = VARIANCE if name.endswith("mat") else VARIANCE[..., None]
    WRITERS[name](path, H=GAINS.transpose(1, 2, 0), mse=per_user)
    options = {"axes": "users,subcarriers,batch", "noise_power": NOISE, "error_variance": "mse"}
    assert_is_the_channel(jo.read_channel(path, **options))
    for missing in options:
        with pytest.raises(ValueError, match=f"--{missing.replace('_', '-')}"):
            jo.read_channel(path, **options | {missing: None})


@pytest.mark.parametrize("name", [*WRITERS, "a.npy"])
def test_truncated_files_are_refused(name, tmp_path):
    path = tmp_path / name
    WRITERS.get(name, lambda path, h_hat: np.save(path, h_hat))(path, h_hat=GAINS)
    whole = path.read_bytes()
    for content in (whole[:-30], whole[: len(whole) // 2], whole[:20], b""):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{name}.*cut short"):
            jo.read_channel(path, axes="batch,users,subcarriers", noise_power=1, error_variance=0)


def test_only_damage_is_called_damage(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "a.mat", {"cnr": TABLE, "error": 0})
    loadmat = scipy.io.loadmat

    def read_after(trouble):
        def troubled(*arguments, **options):
            if not isinstance(trouble, Warning):
                raise trouble
            warnings.warn(trouble, stacklevel=1)
            return loadmat(*arguments, **options)

        monkeypatch.setattr(scipy.io, "loadmat", troubled)
        return jo.read_channel(tmp_path / "a.mat")

    assert_allclose(read_after(DeprecationWarning("a default will change")).cnr, TABLE, rtol=1e-6)
    for trouble in (UserWarning("old"), OSError(errno.EIO, "no disk"), NotImplementedError("zstd")):
        with pytest.raises(Exception, match=trouble.args[-1]):
            read_after(trouble)
    for trouble in (scipy.io.matlab.MatReadWarning("twice"), OSError("could not read bytes")):
        with pytest.raises(ValueError, match="damaged"):
            read_after(trouble)


def test_a_matlab_row_beside_a_square_channel_is_ambiguous(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"cnr": np.ones((3, 3)), "error": [0.1, 0.2, 0.3]})
    with pytest.raises(ValueError, match="along users or subcarriers"):
        jo.read_channel(tmp_path / "a.mat")


def test_nothing_is_unpickled(tmp_path):
    pickled = np.array([{}], object)
    np.savez(tmp_path / "a.npz", cnr=pickled, error=0)
    with pytest.raises(ValueError, match="pickled"):
        jo.read_channel(tmp_path / "a.npz")
    np.savez(tmp_path / "a.npz", cnr=np.ones((2, 3), int), error=0, notes=pickled)
    assert jo.read_channel(tmp_path / "a.npz").cnr.sum() == 6


def test_the_size_limit_is_checked_before_reading(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("cnr.npy", header.getvalue())
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("cnr", (10**6, 10**6), "f8", chunks=(10, 10))
    for name in ("a.npz", "a.mat"):
        with pytest.raises(ValueError, match="over the limit of 500,000,000"):
            jo.read_channel(tmp_path / name)


def test_a_missing_package_comes_with_its_install_command(tmp_path, monkeypatch):
    save_matlab_73(tmp_path / "a.mat", cnr=np.ones((2, 2)))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        jo.read_channel(tmp_path / "a.mat")


def test_masks_and_decibels(tmp_path):
    np.savez(
        tmp_path / "a.npz",
        snr=[[10, np.nan, 20, 1e99], [0, 0, np.nan, 0]],
        used=[[1, 1, 1, 0], [1, 1, 0, 1]],
    )
    channel = jo.read_channel(
        tmp_path / "a.npz",
        variable="snr",
        values="db",
        error_variance=0,
        mask="used",
        skip_subcarriers=[1],
    )
    assert_array_equal(channel.mask, [[1, 0, 1, 0], [1, 0, 0, 1]])
    assert_allclose(channel.csi.cnr, [[10, 0, 100, 0], [1, 0, 0, 1]])


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"a": GAINS, "b": GAINS}, {}, "--variable"),
        ({"a": GAINS}, {"variable": "b"}, r"no 'b'.*a \(5, 2, 3\)"),
        ({"a": GAINS.real}, {}, "--values"),
        ({"cnr": GAINS, "error": 0}, {}, "complex"),
        ({"cnr": GAINS.real, "error": np.ones(2)}, {}, "along subcarriers"),
        ({"cnr": GAINS.real, "error": 0}, {"noise_power": 1}, "already divided"),
        ({"cnr": GAINS.real, "error": 0}, {"axes": "users,subcarriers"}, "each axis"),
        ({"cnr": GAINS.real, "error": 0}, {"skip_users": [2]}, "does not exist"),
        ({"cnr": np.full((2, 2), 1e50), "error": 0}, {}, "float32"),
        ({"h_hat": GAINS, "error_variance": 0, "noise_power": -90}, {}, "not a linear power"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(arrays, options, cause, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        jo.read_channel(tmp_path / "a.npz", **options)


def read_csv(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jo.read_channel(
        tmp_path / "a.csv", **{"values": "linear", "error_variance": 0} | options
    )


@pytest.mark.parametrize(
    "content",
    [
        "1.5,20,3.25\n-4,0.5,6e-3",
        "\ufeff1.5,20,3.25\r\n\r\n,,\r\n\N{MINUS SIGN}4, .5 ,0.006\r\n",
        "1.5\t20\t3.25\n-4\t0.5\t6E-03\n".encode("utf-16"),
        "1,5;20;3,25\n-4;0,5;0,006\n",
        '"1,5","20","3,25"\n"-4","0,5","0,006"\n',
        "sep=;\n1.5;20;3.25;\n-4;0.5;0.006;\n",
        "Drive test, May\n\nuser,k0,k1,k2\nAnn,1.5,20,3.25\nBo,-4,0.5,6e-3\n",
        ",0,1,2\n0,1.5,20,3.25\n1,-4,0.5,6e-3\n",
        "user;1;2;3\n7;1,5;20;3,25\n9;-4;0,5;0,006\n",
        "# saved by NumPy\n  1.5   20   3.25\n  -4   0.5   6e-3\n",
    ],
)
def test_a_table_as_people_save_it(content, tmp_path):
    assert_allclose(read_csv(tmp_path, content).cnr, TABLE, rtol=1e-6)


def test_complex_numbers_as_matlab_and_numpy_write_them(tmp_path):
    channel = read_csv(
        tmp_path, "1+2i, 3 - 4i,(1e0+1e+0j)\n2i,-3,NaN\n", values=None, noise_power=1
    )
    assert_allclose(channel.cnr, [[5, 25, 2], [4, 9, np.nan]], rtol=1e-6)
    spaced = read_csv(tmp_path, "1.0 +2.0i 3.0 - 1.0i\n", values=None, noise_power=1)
    assert_allclose(spaced.cnr, [[5, 10]], rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1,2\n5.5,2,7\n", "--header"),
        ("1,5.5,2\n2,7,1\n", "--labels"),
        ("-2,-1,1,2,3\n5,2,7,1,1\n", "--header"),
        ("imsi,k0,k1\n905,5,2\n112,7,1\n", "--labels"),
        (",5,2\n3,1,1\n", "line 1, column 1"),
        ("7,5,2\n#N/A,1,1\n", "line 2, column 1"),
        ("7,(4)\n3,1\n", "line 1, column 2"),
        ("a,b,c\n7,5,\n3,1,\n", "more titles"),
        ("# a, b, c\n0,1,2\n5.5,2,7\n", "--header"),
        ("ue,5.5,3.1,2\nrelay,2.2,9,4\n", "--header"),
        ("freq_MHz,2412.0,2417.0\na,2.2,9\n", "--header"),
        ("user,tone,snr\n0,0,3.1\n0,1,8\n1,0,9\n", "labels several rows"),
        ("subcarrier,alice,bob\nsc0,3.1,8\nsc1,2,7\n", "--axes subcarriers,users"),
        ("7,2\n3\n", "line 2 has 1 values"),
        ("7,,2\n3,1,1\n", "line 1, column 2"),
        ("7,2x,2\n3,1,1\n", "'2x' is not a number"),
        ("7,5,2\n3,1,\n", "line 2, column 3"),
        ("1.234;7\n3;1\n", "thousands"),
        ("1,5;7.25\n3;1\n", "one decimal mark"),
        ("a,7,2\nTotal,7,2\n", "not a user"),
        ("7,2\n".encode("utf-16-le"), "UTF-16 without its mark"),
        ("a,b\n", "no numbers"),
        ("", "no table"),
    ],
)
def test_an_ambiguous_table_names_the_cause(content, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_csv(tmp_path, content)


def test_flags_settle_an_ambiguous_table(tmp_path):
    content = "A title, in, three fields\n0,1,2\n1,9,4\n2,7,8\n"
    assert read_csv(tmp_path, content, header=False, labels=False).cnr.shape == (3, 3)
    assert read_csv(tmp_path, content, header=True, labels=True).labels == ["1", "2"]
