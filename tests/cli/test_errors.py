"""A user's mistake gets one message, and a bug of ours keeps its traceback."""

import shlex

import numpy as np
import pytest

from mbws_bluesky import store
from mbws_bluesky.errors import InputError
from mbws_bluesky.store import StoreWriter
from tests.store.helpers import Run

pytestmark = pytest.mark.windows


def planted(monkeypatch, fault):
    monkeypatch.setattr(store, "open_runs", lambda location: fault())


@pytest.mark.parametrize(
    ("bug", "kind"),
    [
        (lambda: np.ones(2) + np.ones(3), ValueError),
        (lambda: np.linalg.inv(np.zeros((2, 2))), np.linalg.LinAlgError),
        (lambda: {}["uid"], KeyError),
        (lambda: __import__("mbws_bluesky.misspelt"), ImportError),
    ],
)
def test_a_bug_keeps_its_traceback(command, monkeypatch, bug, kind):
    planted(monkeypatch, bug)
    with pytest.raises(kind):
        command("runs")


def test_a_lack_of_memory_is_named_with_its_size(command, monkeypatch):
    planted(monkeypatch, lambda: np.empty(2**60, np.uint8))
    with pytest.raises(SystemExit, match=r"^Error: Memory is short .*1\.00 EiB"):
        command("runs")


def test_a_mistakes_traceback_can_be_asked_for(command, monkeypatch):
    monkeypatch.setenv("MBWS_DEBUG", "1")
    with pytest.raises(InputError, match="--status"):
        command("runs", "--status", "good")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("correct s.npy --target 0 0 9 --pitch 5e-7 --z-step 1", "pitch is 5e-07.*in µm"),
        ("correct s.npy --target 0 0 9 --pitch 1 --z-step -1e-6", "z_step is -1e-06.*in µm"),
        ("correct s.npy --target 0 0 9 --pitch 1e300 --z-step 1", r"pitch is 1e\+300"),
        ("verify --volume notes.txt", "notes.txt is no whole .npy"),
        ("verify --volume empty.npy", "empty.npy is no whole .npy"),
        ("verify --volume objects.npy", "objects.npy is no whole .npy"),
        ("verify --volume words.npy", "words.npy is no whole .npy"),
        ("runs --store '~no such user/runs'", "is not a store"),
        ("runs --since 0001-01-01", "--since takes a date"),
        ("runs --where since=yesterday", "since and until take a date"),
        ("""runs --where 'plan_name={"$regex": "("}'""", "malformed"),
        ("runs --store http://127.0.0.1:port", "URL is malformed"),
        ("push 'http://127.0.0.1:1/my runs'", "URL is malformed"),
        ("push http://[", "URL is malformed"),
        ("report --out mbws-store", r"[/\\]mbws-store$"),
    ],
)
def test_a_mistake_gets_one_message(command, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    with StoreWriter("mbws-store") as writer:
        Run(writer, plan_name="count").stop()
    np.save("s.npy", np.ones((4, 8, 8)))
    np.save("objects.npy", np.array([{}]))
    np.save("words.npy", np.array(["1.33"]))
    (tmp_path / "notes.txt").write_text("1.33")
    (tmp_path / "empty.npy").touch()
    with pytest.raises(SystemExit, match=f"^Error: .*{message}"):
        command(*shlex.split(arguments))
