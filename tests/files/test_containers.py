"""Channels in structs, cell arrays, groups and objects, in raw files, and in formats not read."""

import gzip
import io
import pickle
import struct
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._files.containers import entry, matlab

pytestmark = pytest.mark.logic

with warnings.catch_warnings(action="ignore"):  # it sets a deprecated option of pandas
    import matio
    from matio.utils.matclass import MatlabOpaque

GAINS = np.random.default_rng(0).normal(size=(4, 2, 3, 2)) @ [1, 1j]
KNOWN = {"noise_power": 1, "error_variance": 0}
VERSIONS = ["v7", "v7.3"]


def cell_array(items, shape=None):
    array = np.empty(len(items), object)
    for place, item in enumerate(items):
        array[place] = item
    return array.reshape(shape or (1, -1), order="F")


def records(*rows):
    array = np.empty((1, len(rows)), [(name, object) for name in rows[0]])
    for place, row in enumerate(rows):
        array[0, place] = tuple(np.atleast_2d(value) for value in row.values())
    return array


def save_matlab(path, version, **variables):
    matio.save_to_mat(str(path), variables, version=version)
    return path


def save_nested(folder, container, array):
    """The file, and the options that find `array` in it."""
    if container == "raw":
        array.astype("<c8").tofile(folder / "a.dat")
        return folder / "a.dat", {"shape": (-1, *array.shape[1:])}
    if container == "npz":
        np.savez(folder / "a.npz", **{"run.1/H": array.astype(">c16")})
        return folder / "a.npz", {"variable": "run.1/H"}
    if container == "h5":
        with h5py.File(folder / "a.h5", "w") as file:
            file["run.1/H"] = array
        return folder / "a.h5", {"variable": "/run.1/H"}
    version, kind = container.split()
    while array.ndim > 2 and array.shape[-1] == 1 and kind != "cell":  # as MATLAB does
        array = array[..., 0]
    value, path = {
        "array": (array, "x"),
        "struct": (records({"H": array, "n": 1.0}), "x.H"),
        "cell": (cell_array([records({"H": part}) for part in array]), "x{:}.H"),
        "structs": (records({"H": 0.0}, {"H": array}), "x(2).H"),
    }[kind]
    return save_matlab(folder / "a.mat", version, x=value), {"variable": path}


@pytest.mark.parametrize(
    "container",
    ["raw", "npz", "h5"]
    + [f"{v} {kind}" for v in VERSIONS for kind in ("array", "struct", "cell", "structs")],
)
@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(2, 4)),
    order=st.permutations(range(3)),
)
def test_a_random_channel_comes_back_from_any_layout(container, shape, order, tmp_path_factory):
    gains = np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]
    path, options = save_nested(tmp_path_factory.mktemp("a"), container, gains.transpose(order))
    axes = np.array(["TIME", "Users", "subcarriers"])[order]
    channel = jo.read_channel(path, axes=",".join(axes), **options, **KNOWN)
    assert_allclose(channel.cnr, (abs(gains) ** 2).astype("f4"), rtol=1e-5, strict=True)
    assert_allclose(jo.read_recording(path, axes=list(axes), **options).pilots, gains, rtol=1e-6)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_struct_is_found_with_the_powers_beside_it(version, tmp_path):
    fields = {"h_hat": GAINS, "h_true": 2 * GAINS, "error_variance": 1.0, "noise_power": 4.0}
    path = save_matlab(tmp_path / "a.mat", version, s=records(fields), noise_power=np.eye(1))
    channel = jo.read_channel(path)
    assert_allclose(channel.cnr, abs(GAINS) ** 2 / 4, rtol=1e-6)
    assert_allclose(channel.error, 0.25)
    assert_array_equal(jo.read_recording(path).h, 2 * GAINS)


@pytest.mark.parametrize("version", VERSIONS)
def test_cell_arrays_are_indexed_as_in_matlab(version, tmp_path):
    ragged = cell_array([GAINS[0], GAINS[1], GAINS[2, :1], GAINS[3]])
    path = save_matlab(tmp_path / "a.mat", version, grid=cell_array(GAINS, (2, 2)), ragged=ragged)

    def read(variable, axes=None):
        return jo.read_channel(path, variable=variable, axes=axes, **KNOWN).cnr

    power = abs(GAINS) ** 2
    assert_allclose([read("grid{2}"), read("GRID{1,2}")], power[1:3], rtol=1e-6)
    assert_allclose(read("grid", "batch,batch,users,subcarriers")[0, 1], power[2], rtol=1e-6)
    assert_allclose(read("ragged{[1:2,4]}", "batch,users,subcarriers"), power[[0, 1, 3]], rtol=1e-6)
    for variable, cause in {
        "ragged": r"differ in shape.*ragged\{\[1:2,4\]\} \(2, 3\)",
        "grid{0}": "counts from 1",
        "grid{3:5}": "counts from 1",
        "grid{1}.h": "has no '.h'",
        "grid": "--axes",
    }.items():
        with pytest.raises(ValueError, match=cause):
            read(variable)


@pytest.mark.parametrize("version", VERSIONS)
def test_objects_do_no_harm_and_can_be_opened(version, tmp_path, monkeypatch):
    link = MatlabOpaque({"coeff": GAINS[1]}, "Link")
    path = save_matlab(tmp_path / "a.mat", version, a=link, H=GAINS[0], long_name=link)
    inside = jo.read_channel(path, variable="long_name.coeff", **KNOWN)
    assert_allclose(inside.cnr, abs(GAINS[1]) ** 2, rtol=1e-6)
    monkeypatch.setitem(sys.modules, "matio", None)
    assert_allclose(jo.read_channel(path, **KNOWN).cnr, abs(GAINS[0]) ** 2, rtol=1e-6)
    with pytest.raises(ImportError, match="pip install mat-io"):
        jo.read_channel(path, variable="a.coeff", **KNOWN)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_sparse_logical_mask(version, tmp_path):
    used = np.array([[True, False, True], [False, True, True]])
    path = save_matlab(
        tmp_path / "a.mat", version, h_hat=GAINS[0], used=scipy.sparse.csc_array(used)
    )
    assert_array_equal(jo.read_channel(path, mask="used", **KNOWN).mask, used)


def test_a_matrix_beside_a_nested_channel_gets_a_warning(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"sent": GAINS[0], "s": {"h_hat": GAINS[1]}})
    with pytest.warns(UserWarning, match=r"sent was read, but s\.h_hat.*--variable"):
        jo.read_channel(tmp_path / "a.mat", **KNOWN)


def test_hdf5_reads_no_other_file_and_survives_a_cycle(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["h"] = GAINS[1]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["g/h"] = np.rec.fromarrays([GAINS[0].imag, GAINS[0].real], names="Im,Re")
        file["g/again"], file["link"] = file["g"], h5py.ExternalLink("other.h5", "h")
    recording = jo.read_recording(tmp_path / "a.h5", axes="time,subcarriers")
    assert_array_equal(recording.pilots[:, 0], GAINS[0])
    with pytest.raises(ValueError, match="no 'link'"):
        jo.read_channel(tmp_path / "a.h5", variable="link", **KNOWN)


def test_size_limits_come_before_reading(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("g/h", (10**6, 10**6), "c8", chunks=(10, 10))
    scipy.io.savemat(tmp_path / "sparse.mat", {"h": scipy.sparse.csc_array((10**6, 10**3))})
    (tmp_path / "a.dat").write_bytes(bytes(8))
    for name, shape in (("a.h5", None), ("sparse.mat", None), ("a.dat", (10**6, 10**6))):
        with pytest.raises(ValueError, match="over the limit of 500,000,000"):
            jo.read_channel(tmp_path / name, shape=shape)
    monkeypatch.setattr(entry, "MAX_VALUES", 20)
    monkeypatch.setattr(matlab, "MAX_VALUES", 20)
    monkeypatch.setattr(scipy.io, "loadmat", None)
    for version in VERSIONS:
        path = save_matlab(tmp_path / "a.mat", version, c=cell_array(GAINS))
        with pytest.raises(ValueError, match="over the limit of 20"):
            jo.read_channel(path, variable="c")


def zipped(name):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(name, "")
    return content.getvalue()


FOREIGN = {
    "octave.mat": (b"# Created by Octave 9\n# name: h\n# type: scalar\n1\n", "save -v7"),
    "ascii.mat": (b"1 2\n3 4\n" * 40, "this is text"),
    "pointer.npy": (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    "page.csv": (b"<!DOCTYPE html>\n<html></html>\n", "web page"),
    "a.pcap": (struct.pack("<I", 0xA1B2C3D4) + bytes(200), "Nexmon"),
    "a.pkl": (pickle.dumps([1.0]), "pickle"),
    "a.csv.gz": (gzip.compress(b"1,2"), "unpack"),
    "a.pt": (zipped("a/data.pkl"), "torch.load"),
    "sheet.csv": (zipped("xl/workbook.xml"), "as CSV"),
    "a.dat": (GAINS.astype("c8").tobytes(), "--shape"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_another_format_is_named_and_not_called_damaged(name, tmp_path):
    content, advice = FOREIGN[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=advice) as caught:
        jo.read_channel(tmp_path / name)
    assert "damaged" not in str(caught.value).removeprefix(str(tmp_path))


def test_a_raw_file_must_fill_its_shape(tmp_path):
    GAINS.tofile(tmp_path / "a.dat")
    with pytest.raises(ValueError, match="takes 192 bytes as complex64, but the file has 384"):
        jo.read_channel(tmp_path / "a.dat", shape=GAINS.shape)


def test_files_written_by_matlab(real_data):
    log = real_data / "matlab" / "log.all_csi.6.7.6.mat"
    axes = "time,batch,users,subcarriers"
    packets = jo.read_recording(log, variable="csi_scaled{1:10}", axes=axes).pilots
    assert_array_equal(packets[9], scipy.io.loadmat(log)["csi_scaled"][9, 0][0])
    for name in ("test_string_v7.mat", "test_string_v73.mat"):
        with pytest.raises(ValueError, match="holds object data"):
            jo.read_channel(log.with_name(name), variable="string_array")
