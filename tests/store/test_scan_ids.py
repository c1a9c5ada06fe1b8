"""Each run of a store has a number of its own."""

import subprocess
import sys
from contextlib import ExitStack

import pytest
from bluesky import RunEngine
from bluesky.plans import count

from mbws_bluesky.store import StoreWriter
from tests.store.helpers import Run

CLAIMING = """
import sys
from mbws_bluesky.store import StoreWriter

with StoreWriter(sys.argv[1]) as writer:
    print("ready", flush=True)
    sys.stdin.readline()
    print(*(writer.next_scan_id() for _ in range(200)))
"""


def test_two_run_engines_take_turns(writer, folder):
    Run(writer, scan_id=8).stop()
    with StoreWriter(folder) as other:
        engines = [(RunEngine(scan_id_source=w.next_scan_id), w) for w in (writer, other)]
        for engine, callback in engines * 2:
            engine(count([]), callback)
        engine.md["scan_id"] = 100
        engine(count([]), callback)
    assert [run.start["scan_id"] for run in writer.runs()] == [101, 12, 11, 10, 9, 8]


def test_processes_that_race_get_different_numbers(writer, folder):
    Run(writer, scan_id=8).stop()
    command = [sys.executable, "-c", CLAIMING, str(folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        racers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(2)]
        assert [racer.stdout.readline().strip() for racer in racers] == [b"ready"] * 2
        for racer in racers:
            racer.stdin.write(b"\n")
            racer.stdin.close()
        numbers = [int(word) for racer in racers for word in racer.stdout.read().split()]
    assert sorted(numbers) == list(range(9, 409))


def test_a_server_is_asked_for_the_numbers_of_other_computers(url, tmp_path, monkeypatch):
    with StoreWriter(url) as here:
        assert here.next_scan_id() == 1
        monkeypatch.setenv("MBWS_SPOOL_DIR", str(tmp_path / "another computer"))
        with StoreWriter(url) as there:
            Run(there, scan_id=5)
            assert here.next_scan_id() == 6


def test_a_doubled_number_is_not_picked_in_silence(any_writer):
    _, newest, only = (Run(any_writer, scan_id=number).stop() for number in (9, 9, 10))
    for db in (any_writer.db, any_writer.db.v2, any_writer.runs):
        with pytest.warns(UserWarning, match=f"2 runs have scan_id 9.*newest, {newest[:8]}"):
            assert db[9].start["uid"] == newest
        assert db[10].start["uid"] == only
        with pytest.raises(KeyError, match="scan_id 11"):
            db[11]
