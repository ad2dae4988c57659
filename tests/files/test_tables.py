"""Tables with more in them than the channel, and generated ones."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jax_ofdma as jo
from jax_ofdma._files.request import Request
from jax_ofdma._files.tables.grid import read_grid

from .test_files import read_csv

pytestmark = pytest.mark.logic

PACKETS = [[1 + 2j, 3 - 4j], [-5 + 6j, 7 + 8j]]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("(1,2) (3,-4)\n(-5,6) (7,8)\n", {}),
        ("(1, 2),(3.0,-4e0)\n(-5,+6),(7,8)\n", {}),
        ("re0,im0,re1,im1\n1,2,3,-4\n-5,6,7,8\n", {}),
        ("RSSI;sc0_I;sc1_I;sc0_Q;sc1_Q\n-61;1;3;2;-4\n-60;-5;7;6;8\n", {}),
        ("mac,time,_0,_1\nap,0.5,(1+2j),(3-4j)\nap,0.9,(-5+6j),(7+8j)\n", {}),
        ("timestamp,rssi,0,1\n17,-61,1+2i,3-4i\n19,-60,-5+6i,7+8i\n", {}),
        ("t,sc0,sc1\n(s),(V),(V)\n0.5,1+2i,3-4i\n0.9,-5+6i,7+8i\n", {}),
        ("1+2i,3-4i,walk\n-5+6i,7+8i,sit\n", {}),
        ("9,2,1,-4,3\n4,6,-5,8,7\n", {"columns": "1-", "pairs": "IMAG,real"}),
        ("x,k-1,k1,y\n0,1+2i,3-4i,0\n0,-5+6i,7+8i,0\n", {"columns": "K-1-k1"}),
        ("b,x,a\n3-4i,0,1+2i\n7+8i,0,-5+6i\n", {"columns": ["a", 0]}),
        ("CSI_DATA,-61,[2 1 -4 3 ]\nCSI_DATA,-60,[6 -5 8 7 ]\n", {"pairs": "imag,real"}),
        ('type,data\nCSI_DATA,"[2,1,-4,3]"\nCSI_DATA,"[6,-5,8,7]"\n', {"pairs": "imag,real"}),
    ],
)
def test_a_row_may_be_a_packet(content, options, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    recording = jo.read_recording(tmp_path / "a.csv", axes="time,subcarriers", **options)
    assert_array_equal(recording.pilots[:, 0], PACKETS)


def test_what_is_left_out_is_said(tmp_path):
    channel = read_csv(tmp_path, "sc0,sc1,rssi,Label\n3.5,2,-61,2\n2,2.5,-64,1\n")
    assert_array_equal(channel.cnr, [[3.5, 2], [2, 2.5]])
    assert "left out 'rssi', 'Label'" in channel.description


def test_names_of_packets_are_not_names_of_users(tmp_path):
    assert read_csv(tmp_path, "a,3,1\nb,5,2\n", axes="batch,subcarriers").labels is None


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("3.1,2.2,4.5,-61\n2.9,2.5,3.6,-64\n", "--columns 0-2"),
        ("3.1,2.2,4.5,2\n2.9,2.5,3.6,2\n3.3,1.9,4.2,1\n", "--columns 0-2"),
        ("Var1,Var2,Var3\n3.1,2.2,-61\n2.9,2.5,-64\n", "--columns 0-1"),
        ("12:00:01,2.2,4.5\n12:00:02,2.5,3.6\n", "--axes batch,subcarriers"),
        ("sc0,sc1,floor\n3.1,2.2,4.5\n2.9,2.5,3.6\n", "--columns 0-1"),
        ("time,sc0,sc1\n0.1,2.2,4.5\n0.4,2.5,3.6\n", "--axes batch,subcarriers"),
    ],
)
def test_a_column_unlike_the_rest_gets_a_warning(content, advice, tmp_path):
    with pytest.warns(UserWarning, match=advice):
        read_csv(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("1000.002,3.1,2.5\n1000.011,2.9,5\n1000.013,3.3,1\n", {}, "--columns 1-2"),
        ("real,imag\n1,2\n5,-3\n", {"values": "gain"}, "--axes subcarriers,users"),
        ("a,[1 2 3 4]\nb,[5 6 7 8]\n", {}, "--pairs imag,real"),
        ("a,[1 2 3 4]\nb,[5 6]\n", {"pairs": "no"}, "line 2 has a list of 2"),
        ("7,N/A,2,N/A\n3,N/A,1,N/A\n", {}, "line 1, column 2"),
        ("7,5,2dB\n3,1,1dB\n", {}, "line 1, column 3"),
        ("7;(4,5)\n3;1\n", {}, "not a pair"),
        ("7,5,2\n3,1,1\n", {"pairs": "real,imag"}, "even number"),
        ("7,5,2\n3,1,1\n", {"columns": "1-3"}, "0 to 2"),
        ("7,5,2\n3,1,1\n", {"columns": "1,1"}, "twice"),
        ("é,5,2\nb,1,1\n", {"encoding": "ascii"}, "not ascii text"),
        ("7,5,2\n3,1,1\n", {"encoding": "klingon"}, "not a text encoding"),
    ],
)
def test_a_table_that_needs_a_flag_asks_for_it(content, options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_csv(tmp_path, content, **options)


@pytest.mark.parametrize(("name", "encoding"), [("café", "cp1252"), ("東京", "shift_jis")])
def test_names_in_a_legacy_code_page(name, encoding, tmp_path):
    content = f"{name},7,2\nb,1,3\n".encode(encoding)
    channel = read_csv(tmp_path, content)
    assert_array_equal(channel.cnr, [[7, 2], [1, 3]])
    assert "--encoding" in channel.description
    assert read_csv(tmp_path, content, encoding=encoding).labels == [name, "b"]


SPELLINGS = {
    "real": lambda z: [f"{z.real:g}"],
    "matlab": lambda z: [f"{z.real:g}{z.imag:+g}i"],
    "numpy": lambda z: [f"({z.real:.6e}{z.imag:+.6e}j)"],
    "c++": lambda z: [f"({z.real:g},{z.imag:g})"],
    "pairs": lambda z: [f"{z.real:g}", f"{z.imag:g}"],
}
METADATA = {
    "Timestamp": lambda row: str(1.7e9 + row**2),
    "rssi_dBm": lambda row: str(-60 - row % 3),
    "label": lambda row: str(row % 2),
    "note": lambda row: "indoors",
}


@st.composite
def tables(draw):
    """A table's bytes, and the channel in it."""
    shape = (draw(st.integers(1, 5)), draw(st.integers(2, 5)))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    values = random.integers(-400, 400, (*shape, 2)) / draw(st.sampled_from([1, 4])) @ [1, 1j]
    spelling, has_titles = draw(st.sampled_from(list(SPELLINGS))), draw(st.booleans())
    rows = [[field for z in row for field in SPELLINGS[spelling](z)] for row in values]
    delimiter = draw(st.sampled_from(",;\t| "))
    if delimiter == ";" and spelling != "c++" and draw(st.booleans()):
        rows = [[field.replace(".", ",") for field in row] for row in rows]
    if has_titles or spelling == "pairs":
        parts = ["_re", "_im"] if spelling == "pairs" else [""]
        titles = [f"sc{k}{part}" for k in range(shape[1]) for part in parts]
        for name in draw(st.lists(st.sampled_from(list(METADATA)), unique=True)):
            place = draw(st.sampled_from([0, len(titles)]))
            titles.insert(place, name)
            for number, row in enumerate(rows):
                row.insert(place, METADATA[name](number))
        rows.insert(0, titles)
    text = draw(st.sampled_from(["\n", "\r\n", "\n\n"])).join(map(delimiter.join, rows))
    text = draw(st.sampled_from(["", "# Büro\n"])) + text
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return text.encode(encoding), values.real if spelling == "real" else values


@seeded
@given(table=tables())
def test_a_generated_table_gives_its_channel_or_asks(table, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "generated.csv"
    path.write_bytes(table[0])
    try:
        values = read_grid(path, Request(axes="batch,subcarriers")).values
    except ValueError as error:
        assert "--header" in str(error) or "--labels" in str(error)
    else:
        assert_array_equal(values, table[1], strict=True)


PIECES = [*',;\t| \n\n"()[]#-+.eij', "1", "25", "1e999", "nan", "re", "im", "time", "sc1", "sc2"]


@seeded
@given(
    text=st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    options=st.fixed_dictionaries(
        {},
        optional={
            "header": st.booleans(),
            "labels": st.booleans(),
            "columns": st.sampled_from(["0", "1-", "re-im"]),
            "pairs": st.sampled_from(["real,imag", "no"]),
        },
    ),
)
def test_any_text_gives_a_matrix_or_a_value_error(text, options, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text(text)
    try:
        values = read_grid(path, Request(**options)).values
    except ValueError as error:
        assert re.search(r"line \d|--\w|file|quoting|row", str(error))  # ours, not NumPy's
    else:
        assert values.ndim == 2 and values.size and values.dtype.kind in "fc"
