"""What closes the shutter in the middle of an NI frame: a PMT's trip, and the card's watchdog."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

pytest.importorskip("nidaqmx")

from nidaqmx.errors import DaqError
from nidaqmx.system.watchdog import WatchdogTask

from mbws_bluesky.devices import Microscope
from mbws_bluesky.drivers import InstrumentError, OverloadError, read_rig
from mbws_bluesky.drivers._ni.drivers import NiLaser, NiMirror, NiScanner
from mbws_bluesky.ioc._light import Light
from mbws_bluesky.plans import z_stack
from mbws_bluesky.startup import Session
from tests.devices.rigs import rig_file
from tests.drivers.fakes import ni
from tests.drivers.ni.helpers import SMALL, TABLES, guarded, make

QUICK = TABLES | {"laser": TABLES["laser"] | {"watchdog": 0.1}}


def comes_true(condition):
    deadline = time.monotonic() + 10
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)
    return bool(condition())


def prepare(microscope):
    microscope.scanner.zoom.put(8)
    microscope.scanner.pixels.put(16)
    microscope.laser.power.put(2)
    microscope.pmt.gain.put(1)


class Clock:
    """The card's time, which passes only when a test says so."""

    def __init__(self, card):
        self.card, self.now = card, 0.0
        card.clock = lambda: self.now

    def freeze_the_program(self):
        """More than the time-out passes between two resets."""
        self.now += 100

    def run(self, timeouts):
        """Time passes, and the program is alive to reset the timer."""
        timeout = self.card.watchdog.timeout
        for _ in range(2 * timeouts):
            self.now += timeout / 2
            assert comes_true(lambda: self.card.deadline == self.now + timeout)


@pytest.fixture
def clock(card):
    return Clock(card)


@pytest.mark.parametrize("reads_back", [True, False])
def test_a_trip_closes_the_shutter_while_the_frame_goes_on(card, clock, tmp_path, reads_back):
    card.reads_back, closed = reads_back, []

    def trip():
        time.sleep(0.3)  # by now the watch has asked the busy card for the power
        assert card.lines[ni.SHUTTER]
        card.trip()
        closed.append(comes_true(lambda: not card.lines[ni.SHUTTER]))

    card.mid_frame = trip
    with contextlib.closing(Microscope(read_rig(rig_file(tmp_path, **TABLES)))) as microscope:
        prepare(microscope)
        with pytest.raises(OverloadError):
            microscope.trigger().wait()
    assert closed == [True]


@contextlib.contextmanager
def a_frame_under_way(card):
    scanning, go_on = threading.Event(), threading.Event()
    card.mid_frame = lambda: (scanning.set(), go_on.wait(60))
    with ThreadPoolExecutor(2) as pool:
        frame = pool.submit(make(NiScanner).acquire, SMALL)
        try:
            assert scanning.wait(60)
            yield pool
        finally:
            go_on.set()
        frame.result()


def test_the_iocs_watch_sees_a_trip_during_a_frame(card, clock):
    rig = guarded()
    light = Light(rig.laser, {"main": rig.pmt})
    light.set_shutter(True)
    with a_frame_under_way(card) as pool:
        assert pool.submit(light.watch).result(10) is None
        card.trip()
        assert isinstance(pool.submit(light.watch).result(10), OverloadError)
        assert not card.lines[ni.SHUTTER]


def test_no_opening_rests_on_a_reading_from_before_the_frame(card):
    rig = guarded()
    rig.gate.check()
    card.volts[ni.POWER] = 2.0
    with a_frame_under_way(card) as pool:
        opening = pool.submit(rig.gate.open)
        time.sleep(0.1)
    with pytest.raises(InstrumentError, match="power is 100, outside"):
        opening.result()
    assert not card.history(ni.SHUTTER).any()


@pytest.mark.parametrize("reports", [True, False])
@pytest.mark.parametrize("level", ["high", "low"])
def test_an_expiry_closes_the_shutter_is_reported_and_ends_with_the_next_setting(
    card, clock, closing, caplog, level, reports
):
    card.reports_locked_writes = reports
    laser = closing(make(NiLaser, open_level=level))
    assert "watchdog closes the shutter 3 s after a crash" in laser.identify()
    for then_open in (True, False):
        laser.set_shutter(True)
        clock.freeze_the_program()
        assert card.lines[ni.SHUTTER] == (level == "low")
        with pytest.raises(InstrumentError, match="watchdog closed the shutter"):
            laser.shutter_open()
        laser.set_shutter(then_open)
        assert laser.shutter_open() == then_open
        assert not card.expired
    assert sum("had closed the shutter" in message for message in caplog.messages) == 2


def test_the_watchdog_runs_only_while_the_shutter_is_open(card, clock):
    laser = make(NiLaser)
    for is_open in (True, True, False):
        laser.set_shutter(is_open)
    assert not card.tasks
    clock.freeze_the_program()
    assert not card.expired


@pytest.mark.parametrize("connected_before", [True, False])
def test_a_card_that_a_crash_left_locked_is_unlocked(card, clock, closing, connected_before):
    earlier = make(NiLaser)
    crashed = make(NiLaser)
    crashed.set_shutter(True)
    crashed._watchdog.starve()
    clock.freeze_the_program()
    assert not card.lines[ni.SHUTTER]
    crashed._watchdog._task.close()  # as NI-DAQmx does with a dead process's tasks
    with pytest.raises(InstrumentError, match=r"watchdog has expired.*mbws check"):
        make(NiMirror).select("in")
    laser = closing(earlier if connected_before else make(NiLaser))
    assert card.expired == connected_before
    assert not card.lines[ni.SHUTTER]
    laser.set_shutter(True)
    assert laser.shutter_open()


def test_the_card_closes_a_shutter_that_the_program_cannot(card, clock, closing, monkeypatch):
    def refuse(*_):
        raise DaqError("The transfer did not complete.", -50405)

    laser = closing(make(NiLaser, watchdog=0.1))
    laser.set_shutter(True)
    with monkeypatch.context() as broken:
        broken.setattr(card, "write_digital_lines", refuse)
        with pytest.raises(InstrumentError, match="did not complete"):
            laser.set_shutter(False)
        for _ in range(3):
            clock.now += 0.05
            time.sleep(0.05)  # time enough for a reset, if any still came
        assert not card.lines[ni.SHUTTER]


@pytest.mark.parametrize(
    ("model", "seconds", "why"),
    [("6259", 3, "has no watchdog"), ("6110", 3, "has no watchdog"), ("6363", 0, "is off")],
)
def test_without_a_watchdog_the_shutter_works_and_the_driver_says_so(
    card, clock, closing, model, seconds, why
):
    card.model = model
    laser = closing(make(NiLaser, watchdog=seconds))
    assert f"{why}, so a crash leaves the shutter open" in laser.identify()
    laser.set_shutter(True)
    clock.freeze_the_program()
    assert laser.shutter_open()


def test_another_programs_watchdog_is_left_alone_with_a_warning(card, clock, closing, caplog):
    with WatchdogTask("Dev1") as theirs:
        theirs.start()
        laser = closing(make(NiLaser))
        laser.set_shutter(True)
        laser.set_shutter(True)
        assert laser.shutter_open()
        (message,) = caplog.messages
        assert "resource is reserved), so a crash leaves the shutter open" in message
    laser.set_shutter(True)
    clock.freeze_the_program()
    assert not card.lines[ni.SHUTTER]


def test_a_plan_outlasts_the_time_out_fails_if_it_froze_and_then_runs_again(card, clock, tmp_path):
    with Session(tmp_path / "store", rig_file(tmp_path, **QUICK), progress=False) as session:
        prepare(session.microscope)
        card.mid_frame = clock.freeze_the_program
        with pytest.raises(Exception, match="watchdog closed the shutter"):
            session.RE(z_stack(session.microscope, 10, 11, 2))
        assert session.db[-1].stop["exit_status"] == "fail"
        assert not session.db[-1].stop["num_events"].get("primary")
        assert not card.expired

        card.mid_frame = lambda: clock.run(timeouts=5)
        session.RE(z_stack(session.microscope, 10, 11, 2))
        assert session.db[-1].stop["num_events"]["primary"] == 2
