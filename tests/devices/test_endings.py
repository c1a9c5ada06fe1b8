"""A process that is asked to end closes the shutter first."""

import signal
import subprocess
import sys

import pytest

from tests.bench import ROOT

# The signal goes to the RunEngine's thread, so the main thread sleeps on, as it does on Windows.
ENDED = """
import os, signal, sys, threading
from bluesky.plan_stubs import mv
from bluesky.plans import count
from mbws_bluesky.startup import Session
from tests.devices.own import rig_in_style

kill, ending = signal.pthread_kill, signal.SIGTERM
if sys.argv[2] == "windows":
    ending = signal.SIGBREAK = signal.SIGUSR1
    del signal.pthread_kill
rig, world = rig_in_style(sys.argv[3])
session = Session(sys.argv[1], rig, progress=False)

def telling(end):
    return lambda number: (print(world.shutter_open, flush=True), end(number))

def at_event(name, doc):
    if doc["seq_num"] == 3:
        print(world.shutter_open, flush=True)
        kill(threading.get_ident(), ending)

signal.raise_signal, os._exit = telling(signal.raise_signal), telling(os._exit)
session.RE(mv(session.microscope.keep_open, True))
session.RE(count([session.microscope], 3000, delay=[0, 0, 600, *[0] * 3000]), {"event": at_event})
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it stands in for Windows")
@pytest.mark.parametrize(("system", "style"), [("unix", "async"), ("windows", "drivers")])
def test_the_shutter_closes_though_the_main_thread_sleeps(tmp_path, system, style):
    command = [sys.executable, "-c", ENDED, tmp_path, system, style]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    status = -signal.SIGTERM if system == "unix" else 128 + signal.SIGUSR1
    assert (done.returncode, done.stdout.split()) == (status, ["True", "False"]), done.stderr
