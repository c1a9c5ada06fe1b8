"""What goes in comes out, from a folder and from a server alike."""

import math
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import event_model
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted
from databroker import Broker
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal
from ophyd import sim
from tiled.queries import Key

from mbws_bluesky.store import StoreWriter, open_store, read_stream, run_status
from tests.store.helpers import Run, assert_frames, describe, frame, write_frames


@pytest.fixture(scope="module")
def shared_engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def engine(shared_engine):
    yield shared_engine
    shared_engine.dispatcher.unsubscribe_all()


def test_a_run_with_every_kind_of_stream(any_writer):
    phase = np.full((20, 20), np.nan, np.float32)
    phase[3:9] = 1.25
    pattern = frame(9, 64)[:40].astype(np.uint8)
    run = Run(any_writer, plan_name="compare", optics={"na": 0.8, "lut": None}, depths=[1, 2])
    run.event("baseline", z=7.0)
    run.event("wavefront", pattern=pattern, phase=phase)
    for number in (1, 2, 3):
        run.event(frame=frame(number), z=number / 2, n=number, lit=number > 1, mode="m" * number)
        run.event("feedback", steps=np.arange(8.0) * number)
    run.event("interface", frame=phase, valid=np.isfinite(phase))
    run.declare("unused", {"frame": describe(frame(0), dims=["y", "x"]), "n": describe(1)})
    run.stop()

    db = any_writer.db
    header = db[-1]
    assert isinstance(db, Broker)
    assert header.start == run.documents[0][1]
    assert run_status(header) == "success"
    assert len(header.stream_names) == 6

    primary = read_stream(header, "primary")
    assert_frames(primary, 3)
    assert_array_equal(primary["n"], [1, 2, 3], strict=True)
    assert_array_equal(primary["lit"], [False, True, True], strict=True)
    assert_array_equal(primary["mode"], ["m", "mm", "mmm"], strict=True)
    assert read_stream(header, "interface")["valid"].dtype == bool
    assert read_stream(header, "unused")["frame"].shape == (0, 48, 48)

    assert header.table()["z"].to_dict() == {1: 0.5, 2: 1.0, 3: 1.5}
    assert header.table("feedback")["steps"][3][7] == 21
    assert header.table("unused").empty

    assert header.xarray()["frame"].dims == ("time", "y", "x")
    wavefront = db.v2[run.uid].wavefront.read()
    assert_array_equal(wavefront["phase"].values, phase[None], strict=True)
    assert_array_equal(wavefront["pattern"].values, pattern[None], strict=True)
    assert len(set(wavefront["phase"].dims) | set(wavefront["pattern"].dims)) == 5

    def events(documents):
        keys = ("descriptor", "seq_num", "time", "data", "timestamps")
        return [{key: doc[key] for key in keys} for name, doc in documents if name == "event"]

    replay = list(header.documents())
    np.testing.assert_equal(events(replay), events(run.documents))
    assert sorted(name for name, _ in replay) == sorted(name for name, _ in run.documents)
    assert events(replay)[2]["data"]["frame"].dtype == np.uint16
    assert [name for name, _ in header.documents("baseline")] == [
        *("start", "descriptor", "event", "stop")
    ]
    assert [event["data"] for event in header.events(fields=["n"])] == [{"n": n} for n in (1, 2, 3)]


def test_stock_tiled_clients_read_it_too(any_writer):
    uid = write_frames(any_writer)
    stock = any_writer.db.v3[uid]["primary"]
    assert stock.read()["frame"].dims == ("time", "y", "x")
    assert_array_equal(stock["frame"][1, 2:5], frame(2)[2:5], strict=True)
    assert_array_equal(stock["frame"].read_block((0, 0, 0))[2], frame(3))
    assert any_writer.db.v2[uid].primary["data"]["z"][:].tolist() == [0.5, 1, 1.5]


def test_a_folder_and_a_server_side_by_side(writer, url):
    local = writer.db
    with StoreWriter(url) as remote:
        write_frames(remote, 1)
        write_frames(writer, 2)
        assert_frames(read_stream(remote.db[-1], "primary"), 1)
        assert_frames(read_stream(local[-1], "primary"), 2)


def test_a_setting_changed_in_mid_run(any_writer, engine):
    detector = sim.hw().det

    @bpp.run_decorator()
    def plan():
        for height in (1, 5):
            yield from bps.configure(detector, {"Imax": height})
            yield from bps.trigger_and_read([detector])

    [uid] = engine(plan(), any_writer)
    documents = [doc for _, doc in any_writer.db[uid].documents()]
    settings = {d["uid"]: d["configuration"]["det"]["data"] for d in documents if "data_keys" in d}
    assert [settings[d["descriptor"]]["det_Imax"] for d in documents if "seq_num" in d] == [1, 5]
    assert any_writer.db[uid].table()["det"].tolist() == [1, 5]


def test_finding_runs(any_writer):
    db = any_writer.db  # opened before there is anything to see
    assert list(db()) == []
    first, second, third = (
        Run(any_writer, plan_name=plan, rig=rig, scan_id=number, sample=sample).stop()
        for number, plan, rig, sample in [
            (1, "survey", "sim", {"depth": 3}),
            (2, "image", "sim", None),
            (3, "survey", "lab", {"depth": "deep"}),
        ]
    )
    assert [db[key].uid for key in (-1, -3, second, second[:8], 2)] == [third, first, *[second] * 3]
    assert [h.uid for h in db(plan_name="survey")] == [third, first]
    assert [h.uid for h in db(plan_name="survey", rig="sim")] == [first]
    assert [h.uid for h in db(**{"sample.depth": 3})] == [first]
    assert [h.uid for h in db(since=db[second].start["time"])] == [third, second]
    assert list(db(plan_name="other")) == []
    with pytest.raises(KeyError):
        db["zzzzzzzz"]


def test_comparisons_pass_over_runs_with_other_metadata(writer):
    uids = [Run(writer, depth=depth).stop() for depth in (300, None, "deep", 100)]
    assert list(writer.db.v2.search(Key("depth") > 200)) == uids[:1]


def test_a_search_longer_than_a_page(writer):
    uids = [Run(writer).stop() for _ in range(310)]
    assert [header.uid for header in writer.db()] == uids[::-1]


def test_odd_metadata_does_not_lose_a_run(any_writer):
    odd = {
        "nan": math.nan,
        "scalars": (np.float32(0.5), np.int8(3), np.True_, np.str_("a")),
        "array": np.eye(2),
        "path": Path("data"),
        "keys": {1: "one", "a.b": 2, (1, 2): 3},
        "other": [2**80, 1j, b"ab", "\udcff", Ellipsis],
    }
    start = any_writer.db[write_frames(any_writer, 1, **odd)].start
    assert start["nan"] is None or math.isnan(start["nan"])  # a server's JSON has no NaN
    assert start["scalars"] == [0.5, 3, True, "a"]
    assert start["array"] == [[1, 0], [0, 1]]
    assert start["path"] == "data"
    assert start["keys"] == {"1": "one", "a.b": 2, "(1, 2)": 3}
    assert start["other"] == [str(2**80), "1j", "ab", "\\udcff", "Ellipsis"]


def test_odd_columns(any_writer):
    long = "k" * 100
    rows = {
        "drifts": ([1, 2.5], [1, 2.5]),
        "gap": ([None, 2.0], [np.nan, 2]),
        "complex": ([1j, 2], [1j, 2]),
        "ragged": ([[1, 2], [3]], [[1, 2], [3, np.nan]]),
        "mixed": ([1, "open"], ["1", "open"]),
        "narrow": ([np.float32(1), np.float32(2)], np.float32([1, 2])),
        "nothing": ([np.empty(0), np.empty(0)], np.empty((2, 0))),
        "image": ([frame(1), frame(2)], [frame(1), frame(2)]),
        "x": ([1, 2], [1, 2]),  # also the name of an axis of "image"
        long: ([1, 2], [1, 2]),
    }
    run = Run(any_writer)
    for index in (0, 1):
        run.event(**{key: given[index] for key, (given, _) in rows.items()})
    header = any_writer.db[run.stop()]
    columns = read_stream(header, "primary")
    for key, (_, expected) in rows.items():
        assert_array_equal(columns[key], expected, strict=True, err_msg=key)
    assert set(header.table()) == {"time", *rows}


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    hnp.arrays(
        hnp.boolean_dtypes()
        | hnp.integer_dtypes()
        | hnp.unsigned_integer_dtypes()
        | hnp.floating_dtypes()
        | hnp.complex_number_dtypes(),
        hnp.array_shapes(min_dims=1, max_dims=3, min_side=0, max_side=30),
    ),
    st.booleans(),
)
def test_any_array_comes_back_bit_for_bit(tmp_path_factory, array, transposed):
    array = array.T if transposed else array
    with StoreWriter(tmp_path_factory.mktemp("store")) as writer:
        run = Run(writer)
        run.event(value=array)
        [event] = writer.db[run.stop()].events()
    stored = event["data"]["value"]
    assert (stored.dtype, stored.shape) == (array.dtype, array.shape)
    assert stored.tobytes() == array.tobytes()


def test_reading_some_rows_and_fields(any_writer):
    run = Run(any_writer)
    frames = np.stack([frame(number, 1100) for number in range(5)])  # more than one chunk
    for each in frames:
        run.event(frame=each, z=1.0)
    header = any_writer.db[run.stop()]
    for rows in (slice(2, 5), slice(None, None, -3), [4, 0, 1, -1], [], np.arange(5) > 3):
        part = read_stream(header, "primary", ["frame"], rows)
        assert list(part) == ["frame"]
        assert_array_equal(part["frame"], frames[rows], strict=True)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["primry"], r"no stream 'primry'; it has \['primary'\]"),
        (["primary", ["frames"]], "no field 'frames'"),
        (["primary", None, [3]], "3 rows"),
        (["primary", None, 1], "slice or a list"),
    ],
)
def test_asking_for_what_is_not_there(writer, args, message):
    with pytest.raises(ValueError, match=message):
        read_stream(writer.db[write_frames(writer)], *args)


def test_a_stock_plan_with_stock_devices(any_writer, engine):
    hardware = sim.hw()
    detectors = [hardware.det, hardware.direct_img]
    plan = bp.scan(detectors, hardware.motor, 0, 1, 3)
    [uid] = engine(bpp.baseline_wrapper(plan, [hardware.motor1]), any_writer)
    header = any_writer.db[uid]
    assert header.table()["motor"].tolist() == [0, 0.5, 1]
    assert len(header.table("baseline")) == 2
    assert header.xarray()["img"].shape == (3, 10, 10)
    assert header.config_data("det")["primary"][0]["det_Imax"] == 1
    for name, doc in header.documents():
        event_model.schema_validators[event_model.DocumentNames[name]].validate(doc)


def test_a_detector_with_its_own_files_keeps_its_references(any_writer, engine, tmp_path):
    detector = sim.SynSignalWithRegistry(func=lambda: frame(1), name="image", save_path=tmp_path)
    [uid] = engine(bp.count([detector], 2), any_writer)
    documents = list(any_writer.db[uid].documents())
    datums = [doc["datum_id"] for name, doc in documents if name == "datum"]
    assert len(datums) == 2
    assert [doc["data"]["image"] for name, doc in documents if name == "event"] == datums


def test_of_events_taken_twice_the_last_counts(any_writer, engine):
    readings = iter(range(100))
    signal = sim.SynSignal(lambda: next(readings), name="signal")

    @bpp.run_decorator()
    def plan():
        yield from bps.trigger_and_read([signal])
        yield from bps.checkpoint()
        yield from bps.trigger_and_read([signal])
        yield from bps.pause()
        yield from bps.trigger_and_read([signal])

    engine.subscribe(any_writer)
    with pytest.raises(RunEngineInterrupted):
        engine(plan())
    header = any_writer.db[-1]
    assert run_status(header) == "running"
    engine.resume()
    assert run_status(header) == "success"
    assert read_stream(header, "primary")["signal"].tolist() == [1, 3, 4]
    assert header.table()["signal"].tolist() == [1, 3, 4]


def test_interleaved_runs_and_event_pages(writer):
    one, two = Run(writer), Run(writer)
    one.event(n=1)
    two.event(n=10)
    later = [one.documents[-1][1] | {"seq_num": n, "data": {"n": n}} for n in (2, 3)]
    writer("event_page", event_model.pack_event_page(*later))
    db = writer.db
    first, second = db[one.stop("abort")], db[two.stop("fail")]
    assert first.table()["n"].tolist() == [1, 2, 3]
    assert second.table()["n"].tolist() == [10]
    assert (run_status(first), run_status(second)) == ("abort", "fail")


def test_a_replayed_run_can_be_stored_elsewhere(writer, tmp_path):
    uid = write_frames(writer)
    with StoreWriter(tmp_path / "other") as other:
        for name, doc in writer.db[uid].documents():
            other(name, doc)
    assert_frames(read_stream(open_store(tmp_path / "other")[uid], "primary"), 3)


def test_frames_are_compressed(writer, folder):
    run = Run(writer)
    run.event(frame=frame(1, 512))
    run.stop()
    assert sum(path.stat().st_size for path in folder.iterdir()) < 0.35 * frame(1, 512).nbytes
