"""A program that is stopped in the middle of a frame, and prints when its shutter closes.

    python -m tests.devices.stopped STORE HOW WHERE

The frame lasts until the shutter has closed, so waiting for its end closes nothing.
"""

import contextlib
import ctypes
import os
import signal
import sys
import threading
import time

from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted

from mbws_bluesky import plans
from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.drivers._simulated import SimulatedLaser
from mbws_bluesky.startup import Session

WINDOWS = sys.platform == "win32"
#: Windows' console events, or Unix's signals.
ENDINGS = (
    {"ctrl-c": 0, "ctrl-break": 1, "close": 2}
    if WINDOWS
    else {
        "ctrl-c": signal.SIGINT,
        "ctrl-break": signal.SIGQUIT,
        "close": signal.SIGHUP,
        "terminate": signal.SIGTERM,
    }
)


def send(how):
    if not WINDOWS:
        # To this thread, so that the main one sleeps on, as it does on Windows.
        signal.pthread_kill(threading.get_ident(), ENDINGS[how])
        return
    # What Windows does: a new thread runs the handlers. A closed console allows them 5 s.
    kernel, routine = ctypes.windll.kernel32, ctypes.windll.kernelbase.CtrlRoutine
    thread = kernel.CreateThread(None, 0, routine, ctypes.c_void_p(ENDINGS[how]), 0, None)
    if how == "close":
        kernel.WaitForSingleObject(thread, 5000)
        os._exit(2)


def stop_in_a_frame(world, how):
    """Has the ending sent during the first frame in the light."""
    frame, set_shutter = world.frame, SimulatedLaser.set_shutter
    closed, sent = threading.Event(), []

    def slow_frame(*scan):
        if world.shutter_open and not sent:
            sent.append(time.monotonic())
            threading.Thread(target=send, args=[how], daemon=True).start()
            if not closed.wait(60):
                print("still open", flush=True)
        return frame(*scan)

    def telling(laser, is_open):
        set_shutter(laser, is_open)
        if sent and not closed.is_set() and not world.shutter_open:
            print(f"closed after {time.monotonic() - sent[0]:.2f} s", flush=True)
            closed.set()
        elif closed.is_set() and is_open:
            print("opened", flush=True)

    world.frame, SimulatedLaser.set_shutter = slow_frame, telling


def serve_and_take_a_frame(rig):
    from tests.ioc.loopback import free_port

    os.environ["EPICS_CA_SERVER_PORT"] = port = str(free_port())
    from mbws_bluesky.drivers import InstrumentError, Scan
    from mbws_bluesky.drivers._epics import drivers as _epics
    from mbws_bluesky.ioc import serve

    def client():
        while True:
            with contextlib.suppress(InstrumentError):
                _epics.EpicsLaser(address=f"127.0.0.1:{port}").set_shutter(True)
                break
        with contextlib.suppress(InstrumentError):
            _epics.EpicsScanner(address=f"127.0.0.1:{port}").acquire(Scan(pixels=8))

    threading.Thread(target=client, daemon=True).start()
    serve(rig)


def main(store, how, where):
    if not WINDOWS:
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        for number in ENDINGS.values():  # a test runner in the background ignores some
            usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
            signal.signal(number, usual)
    rig = read_rig()
    stop_in_a_frame(rig._world, how)
    if where == "ioc":
        serve_and_take_a_frame(rig)
        return
    if where == "qt":
        import matplotlib.pyplot as plt
        from PySide6.QtWidgets import QApplication

        QApplication([])  # first, or Matplotlib looks for a screen
        plt.switch_backend("qtagg")
        plt.figure()
    if where == "second session":
        Session(store, progress=False)
    if where == "no session":
        RE, microscope = RunEngine(), Microscope(rig)
    else:
        session = Session(store, rig, RE=RunEngine() if where == "own engine" else None)
        RE, microscope = session.RE, session.microscope
    microscope.scanner.pixels.put(8)
    try:
        RE(plans.z_stack(microscope, 10, 20, 3))
    except RunEngineInterrupted:
        print(RE.state, flush=True)
        print(len(RE.resume()), "run resumed", flush=True)
    finally:
        if how != "ctrl-c":
            time.sleep(60)  # as a shell would go on


if __name__ == "__main__":
    main(*sys.argv[1:])
