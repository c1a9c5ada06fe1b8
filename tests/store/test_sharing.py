"""Data out: one HDF5 file, a served folder, and runs pushed to a server."""

import json
import os
import subprocess
import sys
import tracemalloc
import uuid
from contextlib import closing

import h5py
import httpx2 as httpx
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from tiled.client import from_uri
from tiled.client.array import ArrayClient
from tiled.queries import Key

from mbws_bluesky.errors import InputError
from mbws_bluesky.runs import Description, find_run
from mbws_bluesky.store import StoreWriter, open_store, read_stream, run_status, write_hdf5
from tests.store.commands import mbws
from tests.store.helpers import Run, assert_frames, describe, frame, write_frames
from tests.store.victim import SECOND_FRAME, Victim


def test_a_whole_run_as_hdf5(any_writer, tmp_path):
    run = Run(any_writer, plan_name="µ scan", optics={"na": 0.8, "lut": None}, long="x" * 70_000)
    run.declare("unused", {"frame": describe(frame(0))})
    run.declare("baseline", {"z": describe(1.0, units="µm")})
    run.event("baseline", z=7.0)
    for n in (1, 2, 3):
        odd = {"x": n, "lit": n > 1, "mode": "é" * n, "field": n * 1j, "timestamps": -n}
        run.event(frame=frame(n), steps=np.float32([n, np.nan]), nothing=np.empty(0), **odd)
    header = any_writer.db[run.stop()]
    header.v2.export(tmp_path / "run.h5")

    with h5py.File(tmp_path / "run.h5") as file:
        assert json.loads(file.attrs["start"]) == header.start
        assert (file.attrs["status"], file.attrs["plan_name"]) == ("success", "µ scan")
        assert_array_equal(file["primary/frame"][1], frame(2), strict=True)
        assert file["primary/timestamps/frame"][:].tolist() == [1.5] * 3
        assert file["unused/frame"].shape == (0, 48, 48)
    with xarray.open_datatree(tmp_path / "run.h5", engine="h5netcdf") as tree:
        assert tree["baseline"]["z"].attrs["units"] == "µm"
        assert tree["primary"]["time"].dtype.kind == "M"
        stored = {each.attrs["long_name"]: each for each in tree["primary"].data_vars.values()}
        assert stored["frame"].dims == header.xarray()["frame"].dims
        for key, column in read_stream(header, "primary").items():
            if key != "time":
                assert_array_equal(stored[key].values, column, strict=key != "mode", err_msg=key)


def test_hdf5_takes_any_name_and_little_memory(writer, folder, tmp_path):
    run, image = Run(writer), np.zeros((1024, 1024), np.uint16)
    run.declare("a/b", {})
    for _ in range(40):
        run.event(image=image, text="a\0b", half=np.float16(1))
    run.stop()
    tracemalloc.start()
    mbws("export", "--store", folder, "--out", tmp_path / "new" / "run.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * image.nbytes
    with h5py.File(tmp_path / "new" / "run.h5") as file:
        assert sorted(file) == ["a_b", "primary"]
        assert file["primary/image"].shape == (40, 1024, 1024)


def test_hdf5_tells_of_damage(folder, tmp_path):
    victim = Victim(folder)
    victim.flip(SECOND_FRAME)
    with pytest.warns(RuntimeWarning, match="damaged"):
        path = write_hdf5(open_store(folder)[victim.uid], tmp_path / "run.h5")
    with h5py.File(path) as file:
        assert file.attrs["status"] == "damaged"
        assert "1 of 4 events" in file.attrs["damage"]
        assert file["primary/seq_num"][:].tolist() == [1, 3, 4]


def test_serving_a_folder(folder, monkeypatch):
    pytest.importorskip("uvicorn")
    victim = Victim(folder)
    victim.flip(SECOND_FRAME)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TILED_API_KEY", raising=False)
    command = [sys.executable, "-m", "mbws_bluesky", "serve", "--store", str(folder), "--port", "0"]
    env = os.environ | {"TILED_ALLOW_ANONYMOUS_ACCESS": "1", "TILED_SINGLE_USER_API_KEY": ""}
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            url, key = server.stdout.readline().strip(), server.stdout.readline().split("=")[1]
            assert url.startswith("http://127.0.0.1:")
            use_the_server(url, key.strip(), victim, monkeypatch)
        finally:
            server.kill()


def use_the_server(url, key, victim, monkeypatch):
    uid, api = victim.others[0], f"{url}/api/v1"
    for path in ("search/", f"metadata/{uid}", f"array/full/{uid}/primary/frame"):
        for headers in ({}, {"Authorization": "Apikey " + "f" * 64}):
            assert httpx.get(f"{api}/{path}", headers=headers, timeout=60).status_code == 401

    catalog = from_uri(url, api_key=key)
    with catalog.context, StoreWriter(victim.folder) as writer:
        later = write_frames(writer, depth=5)
        assert list(catalog) == [uid, victim.uid, victim.others[1], later]
        assert list(catalog.search(Key("depth") > 1)) == [later] == [catalog[-1].start["uid"]]
        run = catalog[uid]
        assert "file" not in run.metadata
        assert_array_equal(run["primary"].read()["frame"].values, [frame(1), frame(2)], strict=True)
        assert_array_equal(run["primary"]["frame"][1, :, 3], frame(2)[:, 3])
        assert run["primary"]["z"][:].tolist() == [0.5, 1]
        assert [name for name, _ in run.documents()].count("event") == 2

        before = {path: path.read_bytes() for path in victim.folder.iterdir()}
        for change in (
            lambda: catalog.create_container("new"),
            lambda: catalog.delete_contents(uid, recursive=True),
            lambda: run.replace_metadata({}),
            lambda: run["primary"]["frame"].write(np.zeros((2, 48, 48), np.uint16)),
        ):
            with pytest.raises(httpx.HTTPStatusError, match="read-only"):
                change()
        assert {path: path.read_bytes() for path in victim.folder.iterdir()} == before

    monkeypatch.setenv("TILED_API_KEY", key)
    with closing(open_store(url)) as db:
        assert_frames(read_stream(db[later], "primary"), 3)
        assert run_status(db[victim.uid]) == "damaged"


def test_serving_refuses_a_weak_key_and_an_empty_address(writer, folder, monkeypatch):
    with pytest.raises(ValueError, match="--host"):
        mbws("serve", "--store", folder, "--host", "")
    monkeypatch.setenv("TILED_SINGLE_USER_API_KEY", "secret")
    with pytest.raises(ValueError, match="16 or more"):
        mbws("serve", "--store", folder)


@pytest.mark.filterwarnings("ignore:.* is damaged")
def test_pushing_is_safe_to_repeat(url, folder, capsys, monkeypatch):
    def push(*runs):
        mbws("push", url, *runs, "--store", folder)
        return [line.split(maxsplit=1)[1] for line in capsys.readouterr().out.splitlines()]

    def unplugged(*args, **options):
        raise ConnectionResetError("cable pulled")

    victim = Victim(folder)
    victim.flip(SECOND_FRAME)
    with monkeypatch.context() as patch:
        patch.setattr(ArrayClient, "write_block", unplugged)
        with pytest.raises(OSError, match="1 of 1 runs were not sent"):
            push("last")
        assert "cable pulled" in capsys.readouterr().out
    with StoreWriter(folder) as writer, closing(open_store(url)) as db:
        Run(writer)
        assert push() == ["sent", "sent, damaged", "sent", "still running; push it later"]
        assert push()[:3] == ["already there"] * 3
        assert run_status(db[victim.uid]) == "damaged"
        assert db[victim.uid].table().index.tolist() == [1, 3, 4]
        victim.path.write_bytes(victim.whole)
        assert push(victim.uid[:8]) == ["sent"]
        assert [run_status(run) for run in db()] == ["success"] * 3
        assert_frames(read_stream(db[victim.others[1]], "primary"), 2)


def test_a_pushed_run_takes_along_what_it_was_made_from(url, writer, folder, capsys):
    def run(*later, **uses):
        made = Run(writer, **Description("steps", **uses).to_start())
        for about in later:
            made.event("description", mbws=about.to_text())
        return made.stop()

    gone, _unrelated = str(uuid.uuid4()), run()
    calibration = run()
    refined = run(calibration_uid=calibration)
    survey = run(calibration_uid=gone)
    fit = run(survey_uid=survey)
    last = run(Description("steps", survey_uid=fit), calibration_uid=refined)
    mbws("push", url, "last", "--store", folder)
    assert f"Run {gone} was used too, but is not in this store" in capsys.readouterr().err
    with closing(open_store(url)) as db:
        assert list(db.v2) == [calibration, refined, survey, fit, last]


def test_a_run_that_is_not_found_says_why(any_writer):
    def refusal(key):
        with pytest.raises(InputError) as caught:
            find_run(any_writer.runs, key)
        return str(caught.value)

    assert "holds no runs" in refusal("last")
    for uid in ("abcdef-1", "abcdef-2"):
        any_writer("start", {"uid": uid, "time": 1.0})
    assert "first 5 characters" in refusal("abc")
    assert "first 7 characters" in refusal("abcdef")
    assert "no uid begins so" in refusal("fedcba")
    uid = str(uuid.uuid4())
    assert refusal(uid).startswith(f"Run {uid} is not in this store. Copy")
