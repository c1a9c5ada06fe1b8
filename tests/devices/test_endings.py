"""However a person stops a program, the shutter closes without waiting for the frame."""

import importlib.util
import os
import subprocess
import sys

import pytest

from tests.bench import ROOT
from tests.devices.stopped import ENDINGS, WINDOWS

pytestmark = pytest.mark.windows
only_on_windows = pytest.mark.skipif(not WINDOWS, reason="only Windows has a console handler")
not_on_windows = pytest.mark.skipif(WINDOWS, reason="Windows has no such signal")
with_qt = pytest.mark.skipif(not importlib.util.find_spec("PySide6"), reason="it needs Qt")


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
    options = {"capture_output": True, "text": True, "stdin": subprocess.PIPE, "timeout": 200}
    return subprocess.run(command, cwd=ROOT, env=environment, **options)


def stopped(folder, how, where):
    done = python("-m", "tests.devices.stopped", folder, how, where)
    assert "closed after" in done.stdout, done.stdout + done.stderr
    assert "still open" not in done.stdout
    return done


@pytest.mark.parametrize(
    "where",
    [
        "session",
        "own engine",
        pytest.param("qt", marks=with_qt),
        pytest.param("no session", marks=only_on_windows),
    ],
)
def test_one_ctrl_c_pauses_in_the_dark_and_the_plan_can_go_on(tmp_path, where):
    lines = stopped(tmp_path, "ctrl-c", where).stdout.splitlines()
    assert lines.index("paused") < lines.index("opened") < lines.index("1 run resumed")


@pytest.mark.parametrize(
    ("how", "where"),
    [
        ("ctrl-break", "own engine"),
        ("close", "session"),
        pytest.param("terminate", "second session", marks=not_on_windows),
        pytest.param("close", "no session", marks=only_on_windows),
    ],
)
def test_an_ending_closes_the_shutter_for_good_and_still_ends_the_program(tmp_path, how, where):
    done = stopped(tmp_path, how, where)
    assert "opened" not in done.stdout
    assert done.returncode != 0 if WINDOWS else done.returncode == -ENDINGS[how]


@pytest.mark.parametrize("how", ["ctrl-c", "ctrl-break", "close"] if WINDOWS else ["ctrl-break"])
def test_so_it_is_for_the_ioc(tmp_path, how):
    assert "opened" not in stopped(tmp_path, how, "ioc").stdout


LEFT_OPEN = """
import atexit, os, signal, sys
atexit.register(lambda: print("at exit", world.shutter_open))
from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import read_rig
rig = read_rig()
microscope, world = Microscope(rig), rig._world
microscope.idle_limit = None
if hasattr(signal, "SIGTSTP"):
    signal.raise_signal = lambda number: print("frozen", world.shutter_open)
    microscope.laser.shutter.put(True)
    os.kill(os.getpid(), signal.SIGTSTP)
microscope.laser.shutter.put(True)
raise KeyboardInterrupt
"""


def test_a_script_that_is_frozen_or_fails_leaves_no_light():
    said = python("-c", LEFT_OPEN).stdout.splitlines()
    assert said == ["frozen False"] * (not WINDOWS) + ["at exit False"]
