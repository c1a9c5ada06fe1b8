"""One side of the connection dies, hangs or shuts down."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from mbws_bluesky.drivers import InstrumentError, Scan
from mbws_bluesky.drivers._epics.drivers import EpicsLaser, EpicsPiezo
from tests.ioc.conftest import connected
from tests.ioc.running import ROOT, wait_until

LONG_FRAME = Scan(pixels=128, dwell=900.0)  # 15 s
SHORT_FRAME = Scan(pixels=8)


def test_an_ioc_killed_in_mid_move_and_mid_frame(bench_ioc, bench):
    bench.laser.set_shutter(True)
    bench.scanner.acquire(SHORT_FRAME)
    with ThreadPoolExecutor() as pool:
        jobs = pool.submit(bench.piezo.move, 300), pool.submit(bench.scanner.acquire, LONG_FRAME)
        wait_until(lambda: {"move 300.0", str(LONG_FRAME)} <= set(bench_ioc.events()))
        bench_ioc.kill()
        killed = time.monotonic()
        for job, name in zip(jobs, ("Piezo", "Scanner"), strict=True):
            with pytest.raises(InstrumentError, match=f"No contact with the IOC for MBWS:{name}:"):
                job.result(30)
    # A plan's clean-up comes before the user sees the error, so it must fail quickly too.
    for step in (bench.piezo.stop, bench.scanner.park, lambda: bench.laser.set_shutter(False)):
        with pytest.raises(InstrumentError, match="No contact"):
            step()
    assert time.monotonic() - killed < 5

    bench_ioc.forget()
    bench_ioc.restart()
    assert bench_ioc.events() == ["close", "park"]
    # At the first attempt, whether or not the driver noticed the loss.
    bench.piezo.move(3)
    bench.laser.set_shutter(True)
    assert bench.scanner.acquire(SHORT_FRAME).shape == (8, 8)
    assert bench.camera.grab().shape == (30, 40)
    bench.laser.close()
    wait_until(lambda: bench_ioc.events()[-2:] == ["close", "park"])


def test_a_restart_between_two_frames_of_a_scan_is_not_missed(bench_ioc, bench):
    bench.scanner.acquire(SHORT_FRAME)
    with connected(bench_ioc) as finished:
        finished.scanner.acquire(SHORT_FRAME)
        finished.scanner.park()
        finished.pmt.gain_limits = (0, 1)  # as if from the rig that ran before
        bench_ioc.restart()
        with pytest.raises(InstrumentError, match="away between two frames"):
            bench.scanner.acquire(SHORT_FRAME)
        bench.scanner.acquire(SHORT_FRAME)
        finished.scanner.acquire(SHORT_FRAME)
        finished.pmt.gain()
        assert finished.pmt.gain_limits == (0.5, 8)


def test_a_hung_ioc_times_out(bench_ioc, bench):
    process = psutil.Process(bench_ioc.process.pid)
    with ThreadPoolExecutor() as pool:
        move = pool.submit(bench.piezo.move, 300)
        wait_until(lambda: "move 300.0" in bench_ioc.events())
        process.suspend()
        try:
            hung = time.monotonic()
            with pytest.raises(InstrumentError, match=r"MBWS:Piezo:.*stopped answering"):
                move.result(30)
            assert time.monotonic() - hung < 5
            with pytest.raises(InstrumentError, match=r"MBWS:Laser:.*stopped answering"):
                bench.laser.set_shutter(True)
        finally:
            process.resume()
    with contextlib.suppress(InstrumentError):  # a busy computer may wake it slowly
        bench.piezo.position()
    bench.piezo.stop()
    bench.piezo.move(2)
    # The opening that timed out was still on its way, and must not stand.
    # It may be closed twice, ahead of the queue and in turn; and sooner than for being idle.
    wait_until(lambda: "open" not in " ".join(bench_ioc.events()).rpartition("close")[2], 5)
    assert bench_ioc.events().count("open") <= bench_ioc.events().count("close")
    assert not bench.laser.shutter_open()


CLIENT = """
import os, sys
from mbws_bluesky.drivers import Scan
from mbws_bluesky.drivers._epics.drivers import EpicsLaser, EpicsScanner
laser, scanner = EpicsLaser(address=sys.argv[1]), EpicsScanner(address=sys.argv[1])
laser.set_shutter(True)
if hasattr(os, "fork") and os.fork() == 0:  # a pool's worker, which will outlive its parent
    sys.stdin.read()
    os._exit(0)
while True:
    scanner.acquire(Scan(pixels=16, dwell=500))
"""


def test_the_shutter_closes_when_the_client_dies_and_not_before(bench_ioc, bench):
    command = [sys.executable, "-c", CLIENT, bench_ioc.address]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE) as client:
        try:
            wait_until(lambda: not bench.scanner.parked() and bench.laser.shutter_open(), 120)
            with connected(bench_ioc) as onlooker:  # one comes and goes; `bench` stays
                assert onlooker.laser.shutter_open()
            # Frozen, it is more silent than any computation, for longer than any time-out here.
            psutil.Process(client.pid).suspend()
            time.sleep(5)
            assert bench.laser.shutter_open()
            psutil.Process(client.pid).resume()
            frames = len(bench_ioc.events())
            wait_until(lambda: len(bench_ioc.events()) > frames or client.poll() is not None)
            assert client.poll() is None
        finally:
            client.kill()
        wait_until(lambda: not bench.laser.shutter_open() and bench.scanner.parked(), 5)


def test_a_client_that_closed_the_shutter_no_longer_holds_it(bench_ioc, bench):
    earlier = EpicsLaser(address=bench_ioc.address)
    earlier.set_shutter(True)
    earlier.set_shutter(False)
    bench.laser.set_shutter(True)
    earlier.close()
    EpicsPiezo(address=bench_ioc.address).close()  # time for the IOC to notice
    bench.laser.set_power(10)  # waits its turn behind any closing
    assert bench_ioc.events() == ["open", "close", "open"]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send these to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_the_ioc_makes_safe_when_it_shuts_down(bench_ioc, bench, name):
    bench.laser.set_shutter(True)
    with ThreadPoolExecutor() as pool:
        move = pool.submit(bench.piezo.move, 300)
        wait_until(lambda: "move 300.0" in bench_ioc.events())
        bench_ioc.process.send_signal(getattr(signal, name))
        assert bench_ioc.process.wait(15) == 0
        assert isinstance(move.exception(15), InstrumentError)
    events = bench_ioc.events()
    assert "halt" in events
    assert events.index("close") < events.index("park") < events.index("released Laser")
    assert "Traceback" not in bench_ioc.output()
