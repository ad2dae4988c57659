"""Recordings as receivers, loggers and ray tracers leave them."""

import contextlib
import warnings

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_ofdma as jo
from jax_ofdma._cli import inputs
from jax_ofdma._cli.experiment import prepare
from jax_ofdma._cli.main import _parse, main
from jax_ofdma._cli.tones import junk_warning
from jax_ofdma._files.glitches import find_glitches
from jax_ofdma._files.neighbours import is_fft_order

pytestmark = pytest.mark.logic

SEEDS = range(20)


def gaussian(random, *shape):
    return random.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def capture(seed, tones=64, doppler=0.01, spread=0.06, snr_db=25, slots=300):
    """`[slots, tones]` of 12 paths, with noise, and a random phase and delay in each packet."""
    random = np.random.default_rng(seed)
    time, tone = np.arange(slots)[:, None], np.arange(tones)
    paths = gaussian(random, 12) * np.exp(2j * np.pi * doppler * random.uniform(-1, 1, 12) * time)
    h = paths @ np.exp(-2j * np.pi * random.uniform(0, spread, (12, 1)) * tone) / 12**0.5
    h *= np.exp(1j * random.uniform(-1, 1, (slots, 2)) @ [np.full(tones, np.pi), 0.2 * tone])
    return h + gaussian(random, slots, tones) * 10 ** (-snr_db / 20)


def with_guards(h, fill):
    """The 12 unused tones of 802.11a, among 64 sorted ones."""
    return np.where(np.isin(np.arange(64), [*range(6), 32, *range(59, 64)]), fill, h)


def junk_in(h):
    warning = junk_warning(abs(h) ** 2, [])
    return warning and warning.split()[-1]


@pytest.mark.parametrize("guards", ["none", "zero", "noise", "odd count"])
@pytest.mark.parametrize("doppler", [0, 0.01])
def test_fft_order_is_told_from_a_sorted_band(guards, doppler):
    found = []
    for seed in SEEDS:
        h, noise = (
            capture(seed, doppler=doppler),
            0.05 * gaussian(np.random.default_rng(0), 300, 64),
        )
        h = {"zero": with_guards(h, 0), "noise": with_guards(h, noise), "odd count": h[:, 1:]}.get(
            guards, h
        )
        assert not is_fft_order(h) and not is_fft_order(noise)
        found.append(is_fft_order(np.fft.ifftshift(h, -1)))
    # The two edges of a channel that stands still may be alike by chance.
    assert np.mean(found) >= (1 if doppler else 0.6)


@pytest.mark.parametrize("options", [{"snr_db": 8}, {"spread": 0.25}, {"spread": 0}])
def test_fft_order_in_noisy_selective_and_flat_channels(options):
    captures = [capture(seed, doppler=0.05, **options) for seed in SEEDS]
    assert not any(map(is_fft_order, captures))
    found = np.mean([is_fft_order(np.fft.ifftshift(h, -1)) for h in captures])
    assert found == 0 if options == {"spread": 0} else found >= 0.8


def test_tones_are_sorted_after_some_are_skipped(tmp_path):
    h = capture(0, tones=31)[:, None]
    noise = np.arange(1.0, 32)
    raw, raw_noise = np.fft.ifftshift(h, -1), np.fft.ifftshift(noise)
    np.savez(tmp_path / "a.npz", pilots=raw, h_true=2 * raw, noise_power=raw_noise)
    with pytest.warns(UserWarning, match="fft_order"):
        assert_array_equal(jo.read_recording(tmp_path / "a.npz").pilots, raw)
    found = jo.read_recording(tmp_path / "a.npz", fft_order=True, skip_subcarriers=[0])
    h[..., 15] = np.nan
    assert_array_equal([found.pilots, found.h], [h, 2 * h])
    assert_array_equal(found.noise_power, [noise])


@pytest.mark.parametrize("idle", [8, 40, 56])
@pytest.mark.parametrize("level", [0, 0.003, 0.2])
def test_tones_without_a_channel_are_named_however_many(idle, level):
    for seed in SEEDS[:4]:
        h = capture(seed)
        assert junk_in(h) is None and junk_in(capture(seed, snr_db=0)) is None
        h[:, :idle] = level * gaussian(np.random.default_rng(seed), 300, idle)
        assert junk_in(h) == f"0-{idle - 1}"


def test_a_strong_half_of_the_band_is_never_the_junk():
    power = np.random.default_rng(0).exponential(size=(20, 72)) * np.where(
        np.arange(72) < 40, 1e-4, 1
    )
    assert junk_in(power**0.5) == "0-39" and junk_in(power[:2] ** 0.5) is None


def test_a_stuck_tone_is_named_but_coarse_numbers_are_not():
    h = np.concatenate([np.round(8 * capture(seed)) for seed in range(3)])
    assert junk_in(h) is None
    h[:, 5] = np.repeat([3 + 1j, 9, 4j], 300)  # each of three users has its own value
    h[[7, 400], 5] = 1
    assert junk_in(h) == "5"
    assert junk_in(np.round(20 + 0.3 * gaussian(np.random.default_rng(0), 300, 64))) is None


@pytest.mark.parametrize("spread", [0, 0.06])
@pytest.mark.parametrize("doppler", [0, 0.02, 0.3])
def test_fades_and_outages_are_no_glitches(spread, doppler):
    h = np.stack([capture(seed, spread=spread, doppler=doppler) for seed in SEEDS], 1)
    assert not find_glitches(h).any()
    h[100] = 0.05 * gaussian(np.random.default_rng(0), *h.shape[1:])
    assert not find_glitches(h)[100].any()


def test_wrong_gains_are_found_among_missing_packets():
    h = capture(0)[:, None]
    h[[0, 50, 120, 121]] *= 3
    h[[80, 299]] *= 0.3
    h[[49, 200]], h[..., 32] = np.nan, np.nan
    assert_array_equal(np.flatnonzero(find_glitches(h)), [0, 50, 80, 120, 121, 299])


@pytest.mark.parametrize(
    ("flags", "is_outage"),
    [
        ("--add-noise", True),
        ("--add-noise --zeros missing", False),
        ("", False),
        ("--zeros outage", True),
    ],
)
def test_packets_of_zeros_are_counted_and_have_a_flag_for_each_meaning(flags, is_outage, tmp_path):
    h = np.stack([capture(0), np.zeros((300, 64))], 1)
    h[10:300:10] = 0
    np.savez(tmp_path / "a.npz", pilots=h)
    arguments = _parse(["replay", str(tmp_path / "a.npz"), "--snr-db", "15", *flags.split()])
    found = prepare(inputs.for_replay(arguments), arguments, 1)
    assert_array_equal(found.truth[10:300:10, 0], 0 if is_outage else np.nan + 0j)
    assert np.isnan(found.truth[:, 1]).all() and np.isfinite(found.truth[1:10, 0]).all()
    [note] = found.notes
    assert "29 of 300" in note and f"--zeros {'missing' if is_outage else 'outage'}" in note


def test_amplitudes_are_read_as_such_but_decibels_are_not(tmp_path):
    h = abs(capture(0))
    np.savez(tmp_path / "a.npz", a=h, db=20 * np.log10(h))
    with pytest.warns(UserWarning, match="read as amplitudes"):
        found = jo.read_recording(tmp_path / "a.npz", variable="a", axes="time,subcarriers")
    assert_array_equal(found.pilots[:, 0], h + 0j, strict=True)
    with pytest.raises(ValueError, match="negative"):
        jo.read_recording(tmp_path / "a.npz", variable="db", axes="time,subcarriers")


PARTS = np.random.default_rng(0).integers(-30, 30, (40, 8))
PACKETS = PARTS[:, 1::2] + 1j * PARTS[:, ::2]
LOGS = {  # the header, and a packet's line
    "spaces": ("type,mac,rssi,CSI_DATA", lambda x: f"CSI,02:00:00:00:00:01,-55,[{' '.join(x)} ]"),
    "quoted": ("type,mac,rssi,data", lambda x: f'CSI,02:00:00:00:00:01,-55,"[{",".join(x)}]"'),
    "columns": (",".join(f"sc{k // 2}_{'QI'[k % 2]}" for k in range(8)), ",".join),
}
FAULTS = {
    "cut early": lambda line, header: line[:5],
    "cut late": lambda line, header: line[:-8],
    "run together": lambda line, header: line[:-8] + line + line,
    "garbled": lambda line, header: f"{line[:-4]}\xff?{line[-4:]}",
    "message": lambda line, header: "I (4410) wifi: peer rejoined, 1, slot=1",
    "header again": lambda line, header: header,
}


def write_log(folder, kind, change=lambda lines: None):
    header, write = LOGS[kind]
    lines = [write([*map(str, row)]) for row in PARTS]
    change(lines)
    (folder / "a.csv").write_bytes("\n".join([header, *lines]).encode("latin-1"))
    return folder / "a.csv"


def read_log(path, **options):
    return jo.read_recording(path, axes="time,subcarriers", pairs="imag,real", **options).pilots


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("place", [0, 17, 39])
def test_a_bad_line_is_a_missing_packet(kind, fault, place, tmp_path, capsys):
    def spoil(lines):
        lines[place] = FAULTS[fault](lines[place], LOGS[kind][0])

    path, expected = write_log(tmp_path, kind, spoil), PACKETS.copy()
    expected[place] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        pilots = read_log(path)[:, 0]
    if place == 0 and len(pilots) == 39:  # text above the data is a heading, and shifts nothing
        assert_array_equal(pilots, PACKETS[1:])
    else:
        assert_array_equal(pilots, expected)
        [warning] = caught
        assert f"1 of 40 packets is taken as missing: bad line {place + 2}" in str(warning.message)
    assert main(["inspect", str(path)]) == 0
    assert "jax-ofdma allocate" in capsys.readouterr().out


@pytest.mark.parametrize("kind", LOGS)
def test_many_bad_lines_are_an_error_and_a_few_are_masked_problems(kind, tmp_path):
    def cut(places):
        return lambda lines: [lines.insert(i, lines.pop(i)[:-8]) for i in places]

    with pytest.raises(ValueError, match="8 of 40 lines are bad"):
        read_log(write_log(tmp_path, kind, cut(range(3, 40, 5))))
    path = write_log(tmp_path, kind, cut([3, 9]))
    options = {"pairs": "imag,real", "noise_power": 1, "error_variance": 0}
    with pytest.warns(UserWarning, match="2 of 40"):
        channel = jo.read_channel(path, axes="batch,subcarriers", **options)
    assert_array_equal(np.flatnonzero(~channel.mask.all((1, 2))), [3, 9])
    assert_allclose(channel.cnr[10:, 0], abs(PACKETS[10:]) ** 2, rtol=1e-6)
    with pytest.raises(ValueError, match="if each row is a packet"):
        jo.read_channel(path, **options)


@pytest.mark.parametrize("empty", ["", ",,,,,,,"])
def test_an_empty_row_keeps_its_place_in_time(empty, tmp_path):
    path = write_log(tmp_path, "columns", lambda lines: lines.insert(5, empty))
    with pytest.warns(UserWarning, match="empty line 7"):
        assert_array_equal(read_log(path)[:, 0], np.insert(PACKETS, 5, np.nan, 0))
    channel = jo.read_channel(path, axes="batch,subcarriers", noise_power=1, error_variance=0)
    assert len(channel.cnr) == 40 and "empty line 7 skipped" in channel.description
    path.write_text(write_log(tmp_path, "columns").read_text().replace("\n", f"\n{empty}\n"))
    assert_array_equal(read_log(path)[:, 0], PACKETS)


def test_columns_in_alphabetical_order_get_a_warning(tmp_path):
    path, titles = tmp_path / "a.csv", sorted(f"sc{k}" for k in range(12))
    path.write_text("\n".join([",".join(titles), ",".join(f"{x[2:]}+1j" for x in titles)]))
    with pytest.warns(UserWarning, match="out of order"):
        jo.read_recording(path, axes="time,subcarriers")
    found = jo.read_recording(path, axes="time,subcarriers", columns="0-1,4-11,2-3")
    assert_array_equal(found.pilots[0, 0].real, range(12))


def test_each_sender_is_a_user(tmp_path):
    sender = np.random.default_rng(0).integers(2, size=200)
    sender[[0, 77]] = 0, 2  # the third is heard once
    lines = [f"0a:00:00:00:00:0{m},[{t} 1 2 3],ue{m}" for t, m in enumerate(sender)]
    path = tmp_path / "a.csv"
    path.write_text("\n".join(lines))
    expected = np.where(sender[:, None] == [0, 1], np.arange(200)[:, None], np.nan)
    for options in ({}, {"sender": "2"}):
        with pytest.warns(UserWarning, match="user 1 is .*1 .*; 1 of rarer senders"):
            first = read_log(path, **options)[..., 0]
        assert_array_equal(np.where(np.isnan(first), np.nan, first.imag), expected)
    assert read_log(path, sender="no").shape == (200, 1, 2)
    with pytest.raises(ValueError, match="--sender has 'mac'"):
        read_log(path, sender="mac")


def read_cnr(path):
    return jo.read_channel(path, values="linear", error_variance=0).cnr


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("i2", [1000, 250], {"scale_factor": 0.01}, [10, 2.5]),
        (
            "i2",
            [-100, -1],
            {"scale_factor": [0.5], "add_offset": [60], "_FillValue": [-1]},
            [10, np.nan],
        ),
        ("i1", [100, 120], {"scale_factor": np.int8(2), "add_offset": np.int8(100)}, [300, 340]),
        (
            "i1",
            [-56, -1],
            {"_Unsigned": np.bytes_("true"), "_FillValue": np.int8(-1)},
            [200, np.nan],
        ),
        ("f4", [3, 1e20], {"missing_value": [-999, 1e20]}, [3, np.nan]),
        ("f4", [3, 9.969209968386869e36], {}, [3, np.nan]),
    ],
)
def test_packed_netcdf_values(dtype, stored, attributes, expected, tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("snr", data=np.array([stored] * 2, dtype)).attrs.update(attributes)
    assert_allclose(read_cnr(tmp_path / "a.nc"), [expected] * 2)


@pytest.mark.parametrize("user_block", [0, 512, 4096, 2**17])
@pytest.mark.parametrize(
    ("name", "is_matlab"), [("a.h5", False), ("a.mat", False), ("a.mat", True)]
)
def test_hdf5_is_known_by_its_content(user_block, name, is_matlab, tmp_path):
    cnr = np.arange(1.0, 7).reshape(2, 3)
    with h5py.File(tmp_path / name, "w", userblock_size=user_block) as file:
        dataset = file.create_dataset("snr", data=cnr.T if is_matlab else cnr)
        dataset.attrs.update({"MATLAB_class": np.bytes_("double")} if is_matlab else {})
    is_misnamed = name == "a.mat" and not is_matlab
    with pytest.warns(UserWarning, match="plain HDF5") if is_misnamed else contextlib.nullcontext():
        assert_array_equal(read_cnr(tmp_path / name), cnr)


@pytest.mark.parametrize(("title", "sender"), [("ue", None), ("phone", "phone")])
@pytest.mark.parametrize("by_user", [False, True])
def test_a_log_with_a_row_for_each_slot_and_user(tmp_path, title, sender, by_user):
    sinr = np.random.default_rng(0).integers(1, 30, (120, 3)).astype(float)
    sinr[7, 1] = np.nan
    places = sorted(np.argwhere(sinr > 0).tolist(), key=lambda x: x[::-1] if by_user else x)
    path = tmp_path / "a.csv"
    path.write_text(f"slot,{title},sinr\n" + "".join(f"{t},{m},{sinr[t, m]}\n" for t, m in places))
    with pytest.warns(UserWarning, match="split by their sender") as caught:
        found = jo.read_recording(path, axes="time", values="linear", sender=sender)
    assert len(caught) == 1
    assert_allclose(abs(found.pilots) ** 2, sinr[..., None], rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "axes"), [((9,), "time"), ((9, 1), "time"), ((9, 2), "time,users")]
)
def test_wideband_reports_need_no_axis_of_subcarriers(tmp_path, shape, axes):
    sinr = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    np.save(tmp_path / "a.npy", sinr)
    found = jo.read_recording(tmp_path / "a.npy", axes=axes, values="linear")
    assert_allclose(abs(found.pilots) ** 2, sinr.reshape(9, -1, 1), rtol=1e-6)
