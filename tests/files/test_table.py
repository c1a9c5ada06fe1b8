import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbws_bluesky.files import read_targets
from mbws_bluesky.files._table import read_table, write_csv

TARGETS = [(1.5, -2.0, 1300.0), (0.0, 4.25, 50.0)]


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(content.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "content",
    [
        "x,y,z\n1.5,-2,1300\n0,4.25,50",
        "1.5,-2,1300\n0,4.25,50\n",
        "1.500\t-2.000\t1300.000\n0.000\t4.250\t50.000\n",
        "1.500;-2;1300\n0;4.25;50\n",
        "1,5;-2;1300\n0;4,25;50\n",
        "sep=;\nZ;X;Y\n1.300,0;1,5;−2\n;;\n50;0;4,25\n",
        'Day 2\n\nname,x (µm),y [um],z_um,x_error\n#1,1.5,-2,"1,300.0",9\n"a, b",0,4.25,50,\n',
        "x\ty\tz (mm)\r1.5\t-2\t1.3\r# skip\t1\t2\r0\t4.25\t0.05\r",
        "x,y,z\nµm,µm,mm\n1.5,-2,1.3\n0,4.25,0.05\n",
        "# x y z\n1.5e0  -2 1.3e3\n 0 4.25 50 # deep\n",
        '"x", "y", "z",\r\n"1,5", "-2", "1300",\r\n"0", "4,25", "50",\r\n',
    ],
)
def test_targets_however_they_were_typed(saved, content):
    assert read_targets(saved(content)) == TARGETS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert read_targets(saved("x (µm),y,z\n1.5,-2,1300\n0,4.25,50", encoding)) == TARGETS


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "no column named x"),
        ("x,y\n1,2", "no column named z"),
        ("1,2,3,4", "no column named"),
        ("x,y,z", "no rows"),
        ("x,y,z,Z\n1,2,3,4", "two columns named z"),
        ("x,y,z\n1,2,3\n1,2", "line 3: z must"),
        ("x,y,z\n1,2,nan", "line 2: z must"),
        ("x,y,z\n1,2,1e999", "line 2: z must"),
        ("x,y,z\n1,2,3\n#N/A,2,3", "line 3: x must .* not '#N/A'"),
        ("x,y,z\n1,5,2,3", "4 values for 3 columns"),
        ('x,y,z\n1,2,"1,300"', "decimals or thousands"),
        ("x;y;z\n1,5;2;1.300", "decimals or thousands"),
        ("x;y;z\n600;400;5\n1.300;400;5", "line 3: .* Write 1300 or 1.3000"),
        ("x;y;z\n1.200;1.300;1.400", "decimals or thousands"),
        ("x\ty\tz\n600\t400\t1.300", "decimals or thousands"),
        ("x (px),y,z\n1,2,3", "x is in 'px'"),
        ("x_px,y,z\n1,2,3", "x is in 'px'"),
        ("label,x,y,z\na,1,2,3\nMean,1,2,3", "line 3, sums up"),
        ("PK\3\4\0\0 a workbook", "not a text file"),
        pytest.param("x,y,z\n" + "1,2,3\n" * 800_000, "past the limit", id="huge"),
    ],
)
def test_doubtful_targets_are_refused(saved, content, reason):
    with pytest.raises(ValueError, match=reason):
        read_targets(saved(content))


def test_text_and_other_columns(saved):
    path = saved("File;gu (rad/px);zoom\nrun 1\\é.tif;0,25;2\n007;-1;2\n")
    table = read_table(path, required=["file", "gu"], text=["file"])
    assert {name: list(values) for name, values in table.items()} == {
        "file": ["run 1\\é.tif", "007"],
        "gu": [0.25, -1],
    }


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=4))
def test_written_numbers_come_back_exactly(tmp_path_factory, points):
    path = tmp_path_factory.mktemp("csv") / "points.csv"
    write_csv(path, dict(zip("xyz", np.array(points).T, strict=True)))
    assert read_targets(path) == points


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    path = tmp_path / "out.csv"
    notes = ["=1+1", " @A1", "-2+3", 'a,"b"\nc', "a;=A1"]
    write_csv(path, {"+note": notes, "z (µm)": [-1.5, np.nan, None, np.int16(-3), 0]})
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'+note", "z (µm)"],
            ["'=1+1", "-1.5"],
            ["' @A1", ""],
            ["'-2+3", ""],
            ['a,"b"\nc', "-3"],
            ["a;'=A1", "0"],
        ]
    with pytest.raises(ValueError, match="one length"):
        write_csv(path, {"a": [1], "b": []})
