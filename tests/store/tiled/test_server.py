"""What is particular to a Tiled server. test_round_trip.py runs against it as well."""

from contextlib import closing

import pytest
from tiled.client.array import ArrayClient

from mbws_bluesky.store import StoreWriter, open_store, read_stream, run_status
from tests.store.conftest import API_KEY, free_port
from tests.store.helpers import Run, assert_frames, frame, write_frames


def spooled(tmp_path):
    return list(tmp_path.glob("spool/*/*.run"))


def test_the_key_comes_from_the_environment_and_is_in_no_run(url, tiled_server, tmp_path):
    with StoreWriter(url) as writer:
        run = Run(writer)
        run.event(frame=frame(1))
        [path] = spooled(tmp_path)
        assert API_KEY.encode() not in path.read_bytes()
        run.stop()
    assert not spooled(tmp_path)
    with closing(open_store(url)) as db:
        assert_frames(read_stream(db[-1], "primary"), 1)
    stored = b"".join(p.read_bytes() for p in tiled_server[1].rglob("*") if p.is_file())
    assert run.uid.encode() in stored
    assert API_KEY.encode() not in stored


@pytest.mark.parametrize("opener", [open_store, StoreWriter])
@pytest.mark.parametrize("key", [None, "f" * 32])
def test_a_missing_or_wrong_key(url, monkeypatch, opener, key):
    monkeypatch.delenv("TILED_API_KEY")
    if key:
        monkeypatch.setenv("TILED_API_KEY", key)
    with pytest.raises(PermissionError, match="TILED_API_KEY"):
        opener(url)


def test_wrong_urls(url):
    with pytest.raises(ValueError, match="TILED_API_KEY") as error:
        open_store(f"{url}?api_key={API_KEY}")
    assert API_KEY not in str(error.value)
    with pytest.raises(ValueError, match="nothing at"):
        open_store(f"{url}-typo")
    with pytest.raises(ConnectionError, match="No answer"):
        StoreWriter(f"http://127.0.0.1:{free_port()}")


def test_an_interrupted_run_is_sent_on_the_next_open(url, tmp_path):
    with StoreWriter(url) as writer:
        run = Run(writer)
        run.event(frame=frame(1))
        with closing(open_store(url)) as db:  # must leave a live run alone
            assert run_status(db[-1]) == "running"
    with closing(open_store(url)) as db:
        assert run_status(db[run.uid]) == "interrupted"
        assert_frames(read_stream(db[run.uid], "primary"), 1)
    assert not spooled(tmp_path)


def test_an_upload_that_breaks_off_is_loud_and_is_finished_later(url, tmp_path, monkeypatch):
    def unplugged(*args, **kwargs):
        raise ConnectionResetError("cable pulled")

    with monkeypatch.context() as patch:
        patch.setattr(ArrayClient, "write_block", unplugged)
        with StoreWriter(url) as writer, pytest.raises(OSError, match=r"cable pulled.*safe in"):
            write_frames(writer)
        with pytest.warns(RuntimeWarning, match="safe in"):
            StoreWriter(url).close()
    assert_frames(read_stream(open_store(spooled(tmp_path)[0].parent)[-1], "primary"), 3)
    with StoreWriter(url) as writer:
        assert run_status(writer.db[-1]) == "success"
        assert_frames(read_stream(writer.db[-1], "primary"), 3)


def test_a_run_in_a_newer_format_is_refused(url):
    with StoreWriter(url) as writer:
        uid = write_frames(writer, 1)
        writer.db.v2[uid].base.update_metadata({"mbws_format": 2})
        with pytest.raises(ValueError, match="Upgrade"):
            read_stream(writer.db[uid], "primary")
