"""No data is lost, and a mistake gets a clear answer."""

import contextlib
import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mbws_bluesky.store import StoreWriter, open_store, read_stream, run_status
from tests.store.helpers import Run, acquiring, assert_frames, frame, write_frames


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_writers_killed_at_random_moments_lose_no_event(folder):
    rng = random.Random(0)
    emitted = {}
    with contextlib.ExitStack() as stack:
        # They also race each other to create the store.
        for process in [stack.enter_context(acquiring(folder)) for _ in range(4)]:
            uid = process.stdout.readline().strip()
            process.stdout.readline()
            time.sleep(rng.uniform(0, 0.3))
            process.kill()
            process.wait()
            emitted[uid] = 1 + len(process.stdout.read().split())
    db = open_store(folder)
    assert len(db.v2) == 4
    for uid, count in emitted.items():
        columns = read_stream(db[uid], "primary")
        assert len(columns["frame"]) in (count, count + 1)
        assert_frames(columns, len(columns["frame"]))
        assert run_status(db[uid]) == "interrupted"
        assert list(db[uid].documents())[-1] == ("stop", db[uid].stop)


def test_a_file_cut_anywhere_keeps_every_whole_event(writer, folder, tmp_path):
    run = Run(writer)
    [path] = folder.glob("*.run")
    started, ends = path.stat().st_size, []
    for number in (1, 2, 3):
        run.event(frame=frame(number))
        ends.append(path.stat().st_size)
    run.stop()
    whole = path.read_bytes()
    cuts = [0, 5, started - 1, started, *ends, *(end - 1 for end in ends), len(whole) - 1]
    for cut in {*cuts, *random.Random(0).sample(range(len(whole)), 20)}:
        copy = shutil.copytree(folder, tmp_path / str(cut))
        (copy / path.name).write_bytes(whole[:cut])
        headers = list(open_store(copy)())
        assert [run_status(header) for header in headers] == ["interrupted"] * (cut >= started)
        events = [event for header in headers for event in header.events()]
        assert len(events) == sum(end <= cut for end in ends)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_stops_the_plan_and_spares_the_rest(writer, folder):
    earlier = write_frames(writer)
    with acquiring(folder, 20_000) as process:
        uid, *numbers, message = process.communicate(timeout=120)[0].splitlines()
    assert f"Could not write to the store {folder}" in message
    assert_frames(read_stream(writer.db[earlier], "primary"), 3)
    assert_frames(read_stream(writer.db[uid], "primary"), len(numbers))
    assert run_status(writer.db[uid]) in ("fail", "interrupted")  # as the stop document fitted
    assert run_status(writer.db[write_frames(writer)]) == "success"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_plan_does_not_start_on_a_full_disk(writer, folder):
    before = contents(folder)
    with acquiring(folder, 50) as process:
        [message] = process.communicate(timeout=120)[0].splitlines()
    assert "Free some space" in message
    assert contents(folder) == before


def test_a_run_goes_on_once_there_is_room_again(writer):
    resource = pytest.importorskip("resource")
    run = Run(writer)
    run.event(frame=frame(1))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(OSError, match="Free some space"):
            run.event(frame=frame(0, 2000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    run.event(frame=frame(2), seq_num=2)
    assert_frames(read_stream(writer.db[run.stop()], "primary"), 2)


def test_reading_copying_and_writing_while_another_process_acquires(writer, folder, tmp_path):
    db = open_store(folder)
    with acquiring(folder) as process:
        uid = process.stdout.readline().strip()
        process.stdout.readline()
        counts = []
        while len(set(counts)) < 4:
            header = db[uid]
            assert run_status(header) == "running"
            columns = read_stream(header, "primary")
            counts.append(len(columns["frame"]))
            assert_frames(columns, counts[-1])
            assert counts[-1] <= len(header.table()) <= header.xarray().sizes["time"]
            assert "stop" not in dict(header.documents())
        second = write_frames(writer)
        copy = open_store(shutil.copytree(folder, tmp_path / "copy"))
    assert_frames(read_stream(db[second], "primary"), 3)
    assert run_status(copy[uid]) == "interrupted"
    assert_frames(read_stream(copy[uid], "primary", rows=slice(counts[-1])), counts[-1])


def test_a_store_can_be_moved_and_reading_changes_nothing(writer, folder, tmp_path):
    uid = write_frames(writer)
    header = writer.db[uid]
    moved = folder.rename(tmp_path / "elsewhere")
    (moved / "._notes.run").write_bytes(b"left here by another program")
    before = contents(moved)
    assert_frames(read_stream(open_store(moved)[-1], "primary"), 3)
    assert contents(moved) == before
    with pytest.raises(FileNotFoundError, match="where it is now"):
        read_stream(header, "primary")
    with pytest.raises(FileNotFoundError, match="not a store"):
        writer.db[-1]


def test_closing_a_writer_interrupts_its_open_run(writer):
    run = Run(writer)
    run.event(frame=frame(1))
    writer.close()
    assert run_status(writer.db[-1]) == "interrupted"
    with pytest.raises(ValueError, match="closed"):
        run.stop()


@pytest.mark.parametrize("opener", [open_store, StoreWriter])
@pytest.mark.parametrize(
    ("marker", "message"),
    [(json.dumps({"format": 2}), "format 2.*Upgrade"), ("", "no valid"), ("[]", "no valid")],
)
def test_a_newer_or_unknown_format_is_refused_unharmed(writer, folder, opener, marker, message):
    write_frames(writer)
    (folder / "mbws-store.json").write_text(marker)
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        opener(folder)
    assert contents(folder) == before


def test_a_wrong_location_creates_nothing(writer, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="not a store"):
        open_store("typo")
    with pytest.raises(FileNotFoundError, match=f"Did you mean .*{folder.name}"):
        open_store(tmp_path)
    with pytest.raises(NotADirectoryError):
        StoreWriter(folder / "mbws-store.json")
    for location in ("", "htp://127.0.0.1", Path("http://127.0.0.1")):
        with pytest.raises(ValueError, match="folder, or an http"):
            StoreWriter(location)
    assert list(tmp_path.iterdir()) == [folder]


def test_a_run_is_written_once(writer, folder):
    uid = write_frames(writer)
    before = contents(folder)
    with pytest.raises(ValueError, match="already holds"):
        writer("start", writer.db[uid].start)
    with pytest.raises(ValueError, match="no open run"):
        writer("event", next(writer.db[uid].events()))
    assert contents(folder) == before


def test_a_later_process_reads_it_and_exits_in_silence(writer, folder):
    write_frames(writer)
    script = (
        "import sys; from mbws_bluesky.store import open_store;"
        "print(open_store(sys.argv[1])[-1].table()['z'].sum())"
    )
    command = [sys.executable, "-W", "error", "-c", script, str(folder)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout, result.stderr) == (0, "3.0\n", "")
