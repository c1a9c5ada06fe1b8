"""Whatever happens to a run's file: the intact events are read, and the damage is told."""

import errno
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from mbws_bluesky.store import open_runs, open_store, read_stream, run_damage, run_status
from tests.bench import ROOT
from tests.store.helpers import Run, assert_frames, frame, write_frames
from tests.store.victim import (
    FIRST_WAVEFRONT,
    PRIMARY,
    SECOND_FRAME,
    START,
    WAVEFRONTS,
    Victim,
    spans,
)


@pytest.fixture(scope="module", params=["finished", "interrupted"])
def shared_victim(request, tmp_path_factory):
    return Victim(tmp_path_factory.mktemp("store"), request.param == "finished")


def assert_survives(victim, data):
    victim.path.write_bytes(data)
    intact = [
        (name, doc)
        for (name, doc), (first, end) in zip(victim.documents, victim.spans, strict=True)
        if data[first:end] == victim.whole[first:end]
    ]
    written = {doc["uid"]: doc for name, doc in victim.documents if name == "event"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = {run.uid: run for run in open_runs(victim.folder)()}
        for uid in victim.others:
            assert run_status(runs[uid]) == "success"
            assert_frames(read_stream(runs[uid], "primary"), 2)
        if victim.uid not in runs:
            assert not intact
            return
        run = runs[victim.uid]
        read = {doc["uid"]: doc for name, doc in run.source().documents() if name == "event"}
        rows = [read_stream(run, stream) for stream in run.stream_names]

    assert read.keys() >= {doc["uid"] for name, doc in intact if name == "event"}
    for uid, event in read.items():
        np.testing.assert_equal(event, written[uid])
    # Each row stands under its own number, whatever is missing before it.
    numbered = {(n, t) for part in rows for n, t in zip(part["seq_num"], part["time"], strict=True)}
    assert numbered == {(event["seq_num"], event["time"]) for event in read.values()}
    if victim.whole.startswith(data):
        assert run_status(run) == "interrupted"
    else:
        assert run_status(run) == "damaged"
        assert run_damage(run) in [str(warning.message) for warning in caught]


@settings(max_examples=300)
@given(st.data())
def test_a_file_that_is_cut_zeroed_or_flipped_anywhere(shared_victim, draws):
    data = bytearray(shared_victim.whole)
    edges = [edge + step for span in shared_victim.spans for edge in span for step in range(-8, 20)]
    edges = [edge for edge in edges if 0 <= edge < len(data)]
    places = st.integers(0, len(data) - 1) | st.sampled_from(edges)
    at, harm = draws.draw(places), draws.draw(st.sampled_from(["cut", "tail", "zero", "flip"]))
    if harm == "cut":
        del data[at:]
    elif harm == "flip":
        for place in {at, *draws.draw(st.lists(places, max_size=2))}:
            data[place] ^= 1 << draws.draw(st.integers(0, 7))
    else:
        count = len(data) if harm == "tail" else draws.draw(st.integers(1, 2000))
        data[at : at + count] = bytes(len(data[at : at + count]))
    if data != shared_victim.whole:
        assert_survives(shared_victim, bytes(data))


@pytest.mark.parametrize("size_byte", [2, 6])
def test_a_stop_with_a_damaged_head_and_foot_does_not_pass_for_a_cut(folder, size_byte):
    victim = Victim(folder)
    data, (first, end) = bytearray(victim.whole), victim.spans[-1]
    data[first + size_byte] ^= 1
    data[end - 1] ^= 1
    assert_survives(victim, bytes(data))


def test_a_lost_event_leaves_a_gap_in_the_numbers(folder):
    victim = Victim(folder)
    victim.flip(FIRST_WAVEFRONT, SECOND_FRAME)
    run = open_store(folder)[victim.uid]
    assert "1 of 2 events of 'wavefront'; 1 of 4 events of 'primary'" in run_damage(run)
    assert "damaged" in repr(run)
    with pytest.warns(RuntimeWarning, match="is damaged"):
        table, dataset, rows = run.table(), run.xarray(), read_stream(run, "primary")
    assert list(table.index) == list(dataset["seq_num"]) == list(rows["seq_num"]) == [1, 3, 4]
    assert_array_equal(rows["frame"][1], frame(3, 20))


@pytest.mark.filterwarnings("ignore:.* is damaged")
@pytest.mark.parametrize(
    ("finished", "lost", "streams"),
    [
        (True, [PRIMARY], ["primary", "wavefront"]),
        (True, [START, PRIMARY, WAVEFRONTS], ["primary", "wavefront"]),
        (False, [PRIMARY], ["unnamed_1", "wavefront"]),
    ],
)
def test_events_outlive_their_start_and_descriptors(folder, finished, lost, streams):
    victim = Victim(folder, finished)
    victim.flip(*lost)
    run = open_store(folder)[victim.uid]
    assert run.stream_names == streams
    assert run.table(streams[0])["substack"].tolist() == [0, 0, 1, 1]
    assert ("start document" in run_damage(run)) == (START in lost)
    assert ("plan_name" in run.start) == (START not in lost)


def test_a_flipped_frame_in_a_file_of_the_first_release(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/release-0.1.0/store", tmp_path / "store")
    run = open_runs(folder)[-1]
    before = read_stream(run, "primary")
    path = folder / f"{run.uid}.run"
    data = bytearray(path.read_bytes())
    data[spans(data)[-2][1] - 100] ^= 1
    path.write_bytes(data)
    assert run_status(run) == "damaged"
    with pytest.warns(RuntimeWarning, match=f"1 of {len(before['time'])} events of 'primary'"):
        assert_array_equal(read_stream(run, "primary")["image"], before["image"][:-1])


def test_strays_in_the_folder_are_named_and_passed_over(writer, folder, monkeypatch, caplog):
    uid, locked = write_frames(writer), write_frames(writer)
    (folder / "old.run").mkdir()
    (folder / "notes.run").write_text("This is not the file of a run, but it has the name.")
    (folder / "begun.run").write_bytes((folder / f"{uid}.run").read_bytes()[:50])
    (folder / "z (copy).run").write_bytes((folder / f"{uid}.run").read_bytes()[:-500])
    stock = Path.open

    def refusing(path, *args, **options):
        if path.stem == locked:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return stock(path, *args, **options)

    monkeypatch.setattr(Path, "open", refusing)
    with pytest.warns(RuntimeWarning, match="left out") as caught:
        assert [run_status(run) for run in open_store(folder)()] == ["success"]
    told = " ".join(str(warning.message) for warning in caught) + caplog.text
    assert all(name in told for name in ("old.run", "notes.run", "begun.run", locked))


@pytest.mark.parametrize(
    ("code", "cure"), [(errno.EROFS, "Make the disk writable"), (errno.EACCES, "permission")]
)
def test_a_store_that_cannot_be_written_says_why(writer, monkeypatch, code, cure):
    def refusing(*args, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "open", refusing)
    with pytest.raises(OSError, match=f"{os.strerror(code)}.*{cure}") as error:
        Run(writer)
    assert "space" not in str(error.value)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_a_new_runs_name_is_put_on_disk(writer, folder, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    Run(writer)
    assert folder.stat().st_ino in synced
