"""What a user of databroker expects of a Broker, its searches and its runs."""

import datetime
import json
import subprocess
import sys

import numpy as np
import pytest
from bluesky_tiled_plugins.queries import ScanID, TimeRange
from databroker import Header
from numpy.testing import assert_array_equal
from tiled import queries

from mbws_bluesky.store import open_runs, read_stream, run_status
from tests.store.helpers import Run, describe, frame, write_frames

METADATA = [
    {"sample": {"depth": 100, "kind": "Fixed brain"}, "tags": ["a", "b"]},
    {"sample": {"depth": 300, "kind": "worm"}},
    {"sample": "beads", "tags": ["b"]},
    {},
]


def write_runs(writer):
    return [Run(writer, scan_id=n, **md).stop() for n, md in enumerate(METADATA, 1)]


def test_searches_with_operators(any_writer):
    write_runs(any_writer)
    cases = [
        ({"scan_id": {"$gt": 2}}, [4, 3]),
        ({"scan_id": {"$gte": 2, "$lt": np.int64(4)}}, [3, 2]),
        ({"scan_id": {"$in": (1, 4)}}, [4, 1]),
        ({"scan_id": {"$nin": range(3)}}, [4, 3]),
        ({"scan_id": {"$gt": 1}, "sample": "beads"}, [3]),
        ({"sample": {"$ne": "beads"}}, [4, 2, 1]),
        ({"sample": {"$exists": False}}, [4]),
        ({"sample.depth": {"$lte": 100}}, [1]),
        ({"sample": {"depth": {"$gt": 100}}}, [2]),
        ({"sample.kind": {"$regex": "^w"}}, [2]),
        ({"tags": {"$all": ["b"]}}, [3, 1]),
        ({"$or": [{"scan_id": 1}, {"sample": "beads"}]}, [3, 1]),
        ({"stop.exit_status": {"$ne": "success"}}, []),
        ({"stop.exit_status": "success", "sample.depth": 300}, [2]),
    ]
    for db in (any_writer.db, any_writer.runs):
        for conditions, expected in cases:
            found = db(**conditions)
            assert [run.start["scan_id"] for run in found] == expected, conditions
            assert len(found) == len(expected)


def test_a_search_that_cannot_be_made_says_what_can(writer):
    with pytest.raises(ValueError, match=r"no '\$greater'.*\$gt"):
        writer.db(scan_id={"$greater": 3})
    with pytest.raises(ValueError, match="takes a list"):
        writer.db(scan_id={"$in": 3})
    with pytest.raises(TypeError, match="since="):
        writer.db(time={"$gt": datetime.datetime(2026, 1, 1)})


def test_tileds_own_searches(writer):
    uids = write_runs(writer)
    catalog = writer.db.v2
    cases = [
        (queries.Key("scan_id") != 2, [1, 3, 4]),
        (queries.In("scan_id", [2, 9]), [2]),
        (queries.NotIn("sample.depth", [100]), [2]),
        (queries.Contains("tags", "a"), [1]),
        (queries.Regex("sample.kind", "^fixed"), []),
        (queries.Regex("sample.kind", "^fixed", case_sensitive=False), [1]),
        (queries.KeyPresent("tags", exists=False), [2, 4]),
        (queries.FullText("Fixed"), [1]),
        (queries.KeysFilter(uids[1:3]), [2, 3]),
        (queries.SpecQuery("BlueskyRun"), [1, 2, 3, 4]),
        (queries.StructureFamilyQuery("array"), []),
        (ScanID(3), [3]),
        (TimeRange(until="2001"), []),
    ]
    for query, expected in cases:
        assert [run.start["scan_id"] for run in catalog.search(query).values()] == expected, query
    assert list(catalog.sort(("start.scan_id", -1))) == uids[::-1]
    assert catalog.keys().last() == catalog.values().last().v1.uid == uids[-1]
    assert catalog.distinct("stop.exit_status", counts=True)["metadata"] == {
        "stop.exit_status": [{"value": "success", "count": 4}]
    }
    assert [run.uid for run in writer.db("worm")] == [uids[1]]


def test_slices_and_an_empty_store(any_writer):
    db = any_writer.db
    with pytest.raises(IndexError, match="has 0 runs"):
        db[-1]
    assert db[-2:] == []
    uids = write_runs(any_writer)
    for key in np.s_[-2:, -9:, -3:-1, -1:-3:-1, -4::2, -1:-2]:
        assert [run.uid for run in db[key]] == uids[key]


def test_filling_and_lazy_frames(any_writer):
    header = any_writer.db[write_frames(any_writer)]
    frames = read_stream(header, "primary")["frame"]
    assert len(list(header.documents(fill=True))) == len(list(header.v2.documents(fill="yes"))) == 6
    assert_array_equal([event["data"]["frame"] for event in header.events(fill=True)], frames)
    assert_array_equal(list(header.data("frame")), frames)
    lazy = header.v2.primary.to_dask()["frame"]
    assert lazy.chunks is not None
    assert_array_equal(lazy[1:, 3].values, frames[1:, 3], strict=True)

    run = Run(any_writer)
    run.declare("primary", {"far": describe(frame(0), external="FILESTORE:")})
    with pytest.raises(NotImplementedError, match=r"far.*Filler"):
        list(any_writer.db[run.stop()].documents(fill=True))


def test_tileds_own_exports(writer, tmp_path):
    run = writer.db.v3[write_frames(writer)]
    run["primary"].base["internal"].export(tmp_path / "table.csv", ["z"])
    assert (tmp_path / "table.csv").read_text().split() == ["z", "0.5", "1.0", "1.5"]
    run["primary"]["frame"].export(tmp_path / "frame.csv", slice=1)
    assert_array_equal(np.loadtxt(tmp_path / "frame.csv", delimiter=","), frame(2))
    run.export(tmp_path / "run.json")
    assert list(json.loads((tmp_path / "run.json").read_text())["contents"]) == ["primary"]
    assert [name for name, _ in run.documents()].count("event") == 3
    with pytest.raises(ValueError, match=r"run\.h5"):
        run.v2.export(tmp_path / "run.xlsx")
    with pytest.raises(PermissionError, match="StoreWriter"):
        run.update_metadata({"note": 1})


def test_runs_and_results_print_and_users_text_stays_text(writer):
    assert repr(writer.db()) == "No runs"
    text = "<script>x</script>\n\x1b[2J\u202e"
    uid = write_frames(writer, plan_name=text, scan_id=7, **{"<b>": {"a": text}})
    for thing in (writer.db, writer.db(scan_id=7), writer.db[uid], writer.runs[uid]):
        printed, page = repr(thing), thing._repr_html_()
        assert r"<script>x</script>\n\x1b[2J\u202e" in printed
        assert all(line.isprintable() for line in printed.split("\n"))
        assert "&lt;script&gt;" in page
        assert "<script" not in page
        assert "<b>" not in page
        for shown in (printed, page):
            assert uid[:8] in shown
            assert "success" in shown
    assert "3 × (frame, z)" in repr(writer.db[uid])
    assert isinstance(writer.db[uid], Header)


def test_the_quick_reader_agrees_with_databroker(writer, folder):
    uids = [write_frames(writer, scan_id=number) for number in (1, 2)]
    quick = open_runs(folder)
    for key in (-1, -2, uids[0], uids[1][:5], 2):
        ours, stock = quick[key], writer.db[key]
        for name in ("uid", "start", "stop", "stream_names", "descriptors"):
            assert getattr(ours, name) == getattr(stock, name)
        assert ours.table()["z"].tolist() == [0.5, 1, 1.5]
    assert run_status(writer.db.v3[uids[0]].v1) == "success"


def test_listing_and_reading_import_nothing_heavy(writer, folder):
    write_frames(writer, rig="a\nb\x1b[2J")
    script = f"""
import sys
from mbws_bluesky.cli import _app
from mbws_bluesky.store import open_runs, open_store, read_stream
_app(["runs", "--store", {str(folder)!r}], standalone_mode=False)
read_stream(open_runs({str(folder)!r})[-1], "primary")
assert not sys.modules.keys() & {{"databroker", "tiled", "pandas", "scipy", "bluesky"}}
open_store({str(folder)!r})[-1].table()
assert not sys.modules.keys() & {{"fastapi", "starlette"}}
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    [_, row] = result.stdout.splitlines()
    assert row.split()[3:] == ["success", "3", r"a\nb\x1b[2J"]
