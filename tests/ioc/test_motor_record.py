import contextlib
import math
import os
import time

import numpy as np
import pytest

from tests.ioc.loopback import without_epics_variables
from tests.ioc.motor_records import ALARMING, STICKY
from tests.ioc.running import IocProcess, wait_until

# isort: split
import bluesky.plans as bp
from bluesky import RunEngine

from mbws_bluesky.drivers._base import InstrumentError
from mbws_bluesky.drivers._epics import motor_record as _motor_record
from mbws_bluesky.drivers._epics.motor_record import MotorRecord, MotorRecordStage


@contextlib.contextmanager
def motor_ioc(folder, prefix):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPICS_CA_ADDR_LIST", "127.0.0.1")  # `address` adds to it
        with IocProcess(folder, "-m", "tests.ioc.motor_records", prefix) as ioc:
            yield ioc


@pytest.fixture(scope="module")
def ioc(tmp_path_factory):
    with motor_ioc(tmp_path_factory.mktemp("motors"), "LAB:") as ioc:
        yield ioc


@pytest.fixture
def connect(ioc):
    with contextlib.ExitStack() as stack:

        def connect(record, **options):
            motor = MotorRecord(pv=f"LAB:{record}", address=ioc.address, name="piezo", **options)
            return stack.enter_context(contextlib.closing(motor))

        yield connect


@pytest.mark.parametrize(
    ("record", "raw", "limits"),
    [("um", 12.5, (-100, 400)), ("mm", 0.0125, (-57, 25000)), ("nm", 12500, (-math.inf, math.inf))],
)
def test_any_length_unit_is_presented_as_micrometres(connect, record, raw, limits):
    motor = connect(record)
    seen = []
    motor.subscribe(lambda value, **_: seen.append(value), event_type=motor.SUB_READBACK)
    motor.set(12.5).wait(10)
    assert motor.user_readback.get(use_monitor=False) == pytest.approx(raw)
    assert motor.position == 12.5
    assert {key: r["value"] for key, r in motor.read().items()} == {
        "piezo": 12.5,
        "piezo_user_setpoint": 12.5,
    }
    assert motor.limits == limits
    assert motor.describe()["piezo"]["units"] == motor.egu == "µm"
    wait_until(lambda: seen and seen[-1] == pytest.approx(12.5))


def test_a_unit_that_is_no_length_is_refused(connect):
    with pytest.raises(ValueError, match=r"LAB:deg\.EGU is 'deg'"):
        connect("deg")


def test_a_missing_record_is_named(connect, monkeypatch):
    monkeypatch.setattr(_motor_record, "_CONNECT_TIMEOUT", 0.3)
    with pytest.raises(InstrumentError, match="piezo: no contact with the motor record LAB:none"):
        connect("none")


def test_limits_hold_although_the_record_does_not_enforce_them(connect):
    motor = connect("mm")
    motor.move(-57)
    assert motor.user_setpoint.get(use_monitor=False) >= -0.057
    for target in (-57.1, 25001, math.nan):
        for attempt in (motor.check_value, motor.set):
            with pytest.raises(ValueError, match="piezo: position"):
                attempt(target)
    assert motor.position == -57


def test_limits_are_set_in_micrometres(connect):
    motor = connect("nm")
    motor.move(1)
    motor.set_lim(-2, 3)
    assert (motor.get_lim(-1), motor.get_lim(1)) == (-2, 3)
    assert motor.high_limit_travel.get(use_monitor=False) == pytest.approx(3000)
    motor.move(0)
    motor.set_lim(0, 0)


def test_a_thousand_quick_moves_all_arrive(connect):
    motor = connect("um")
    for target in np.random.default_rng(0).integers(-100, 60, 1000):
        motor.set(float(target)).wait(10)
        assert motor.position == target


@pytest.mark.parametrize(
    ("target", "message"), [(STICKY, "ended at 76 µm, not at 77"), (ALARMING, "in alarm")]
)
def test_a_move_that_ends_badly_fails(connect, target, message):
    with pytest.raises(InstrumentError, match=f"piezo: .*{message}"):
        connect("um").set(target).wait(10)


def test_a_move_that_takes_too_long_is_stopped(connect):
    motor = connect("slow", timeout=0.2)
    with pytest.raises(InstrumentError, match=r"piezo: did not reach 400 µm in 0\.2 s"):
        motor.set(400).wait(10)
    wait_until(lambda: motor.motor_done_move.get(use_monitor=False), timeout=5)
    assert motor.position < 300


def test_a_stopped_or_replaced_move_fails_and_the_next_one_does_not(connect):
    motor = connect("slow")
    start = motor.position
    stopped = motor.set(400)
    motor.stop()
    replaced = motor.set(400)
    motor.set(start + 1).wait(10)
    for status in (stopped, replaced):
        assert "stopped or replaced" in str(status.exception(10))


def test_the_stage_works_in_a_stock_plan(ioc):
    stage = MotorRecordStage(x="LAB:mm", y="LAB:um", address=ioc.address, name="stage")
    events = []
    with contextlib.closing(stage):
        plan = bp.grid_scan([stage], stage.x, 10, 20, 2, stage.y, -5, 5, 2)
        RunEngine(context_managers=[])(plan, {"event": lambda _, doc: events.append(doc["data"])})
        assert "LAB:mm in mm, at 20 µm" in stage.identify()
    assert [(e["stage_x"], e["stage_y"]) for e in events] == [(10, -5), (10, 5), (20, -5), (20, 5)]


def test_a_killed_ioc_fails_the_move_and_the_motor_works_when_it_is_back(tmp_path):
    with motor_ioc(tmp_path, "DOOMED:") as ioc:
        motor = MotorRecord(pv="DOOMED:slow", address=ioc.address, name="piezo")
        with contextlib.closing(motor):
            status = motor.set(400)
            wait_until(lambda: motor.position > 0)
            ioc.kill()
            killed = time.monotonic()
            with pytest.raises(InstrumentError, match="piezo: no contact"):
                status.wait(20)
            assert time.monotonic() - killed < 5
            motor.stop()  # as the RunEngine does
            ioc.restart()
            motor.set(2).wait(20)
            assert motor.position == 2


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, "127.0.0.1 NO"), ({"EPICS_CA_ADDR_LIST": "127.0.0.2"}, "127.0.0.2 NO")],
)
def test_nothing_is_broadcast_unasked(given, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", without_epics_variables() | given)
    _motor_record._search_at(None)
    assert "{EPICS_CA_ADDR_LIST} {EPICS_CA_AUTO_ADDR_LIST}".format(**os.environ) == expected


def test_a_rigs_limits_narrow_the_records(ioc, connect):
    motor = connect("um", limits=(25, 45))
    assert motor.limits == (25, 45)
    with pytest.raises(ValueError, match="outside its limits"):
        motor.move(60)
    with pytest.raises(ValueError, match="within -100 to 400"):
        connect("um", limits=(0, 500))
    keys = {"limits": (0, 40), "y_limits": (0, 20), "address": ioc.address}
    with contextlib.closing(MotorRecordStage(x="LAB:mm", y="LAB:nm", name="xy", **keys)) as stage:
        assert (stage.x.limits, stage.y.limits) == ((0, 40), (0, 20))
