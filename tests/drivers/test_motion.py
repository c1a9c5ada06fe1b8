"""The PI piezo and the Zaber stage: their real libraries, and fake controllers."""

import os
import select
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from mbws_bluesky.drivers._base import InstrumentError
from mbws_bluesky.drivers._pi import PiPiezo
from mbws_bluesky.drivers._zaber import ZaberStage
from tests.drivers.fakes.controllers import Axis, FakePi, FakeZaber

STEP = FakeZaber.MICROSTEP


@pytest.fixture
def pi():
    pytest.importorskip("pipython")
    with FakePi() as fake:
        yield fake


@pytest.fixture
def zaber():
    pytest.importorskip("zaber_motion")
    with FakeZaber() as fake:
        yield fake


@pytest.fixture(params=["pi", "zaber"])
def bench(request, closing):
    """A driver's axis, the fake's, and the fake controller."""
    fake = request.getfixturevalue(request.param)
    if request.param == "pi":
        return closing(PiPiezo(**fake.keys, timeout=1.0)), fake.axis, fake
    return closing(ZaberStage(**fake.keys, microstep=STEP)).y, fake.axes["2"], fake


@contextmanager
def serial_port(fake):
    """Put ``fake`` on the far end of a pseudo-terminal."""
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    far, near = os.openpty()
    done = threading.Event()

    def serve():
        pending = b""
        while not done.is_set():
            if select.select([far], [], [], 0.01)[0]:
                *lines, pending = (pending + os.read(far, 4096)).split(b"\n")
                os.write(far, b"".join(map(fake.reply, lines)))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(serve)
        try:
            yield os.ttyname(near)
        finally:
            done.set()
    os.close(far)
    os.close(near)


def test_connecting_only_asks_questions(bench):
    axis, _, fake = bench
    axis.identify()
    axis.position()
    assert fake.received
    assert all("?" in line or " get " in line or "warnings" in line for line in fake.received)


def test_a_move_that_ends_off_target_fails(bench):
    axis, real, _ = bench
    real.error = 20
    with pytest.raises(InstrumentError, match="ended at"):
        axis.move(50)


def test_a_move_that_takes_too_long_is_halted(bench):
    axis, real, _ = bench
    axis.timeout, real.speed = 0.05, 1
    with pytest.raises(InstrumentError, match="did not reach"):
        axis.move(50)
    assert not real.moving()


def test_a_move_can_be_stopped_from_another_thread(bench):
    axis, real, _ = bench
    real.speed = 1
    with ThreadPoolExecutor(1) as pool:
        move = pool.submit(axis.move, 50)
        while not (real.moving() or move.done()):
            time.sleep(0.001)
        axis.stop()
        with pytest.raises(InstrumentError, match="ended at"):
            move.result()
    assert not real.moving()
    real.speed = 1e7
    axis.move(50)


def test_a_silent_controller_is_an_error_and_may_come_back(bench):
    axis, _, fake = bench
    before = axis.position()
    fake.silent = True
    with pytest.raises(InstrumentError, match=r"controller at 127\.0\.0\.1"):
        axis.position()
    fake.silent = False
    assert axis.position() == before


def test_a_lost_connection_is_an_error_and_the_next_move_reconnects(bench):
    axis, _, fake = bench
    fake.hang_up()
    with pytest.raises(InstrumentError, match=r"controller at 127\.0\.0\.1"):
        axis.move(50)
    axis.move(50)
    assert axis.position() == 50


@pytest.mark.parametrize(("sign", "native"), [(1, 30), (-1, 370)])
def test_sign_turns_the_piezo_round_within_its_range(pi, closing, sign, native):
    piezo = closing(PiPiezo(**pi.keys, sign=sign))
    piezo.move(30)
    assert (piezo.limits, piezo.position(), pi.axis.position()) == ((0, 400), 30, native)


@pytest.mark.parametrize(("sensor", "reported"), [(-0.02, 0), (-3, -3)])
def test_only_noise_is_taken_off_a_reading_beyond_a_limit(pi, closing, sensor, reported):
    pi.axis = Axis(sensor, speed=1)
    assert closing(PiPiezo(**pi.keys)).position() == reported


def test_a_controller_that_counts_in_mm_must_be_declared(pi, closing):
    pi.travel, pi.unit = 7.0, "mm"
    pi.axis.go(1.0)
    with pytest.raises(ValueError, match=r"unit.*counts in mm"):
        PiPiezo(**pi.keys)
    piezo = closing(PiPiezo(**pi.keys, unit="mm"))
    piezo.move(1234.56)
    assert pi.axis.position() == pytest.approx(1.23456, abs=1e-7)
    assert piezo.limits == (0, 7000)


def test_a_refusal_by_the_pi_controller_is_passed_on(pi, closing):
    piezo = closing(PiPiezo(**pi.keys))
    pi.travel = 200
    with pytest.raises(InstrumentError, match="out of limits"):
        piezo.move(300)


def test_piezo_on_a_serial_port(pi):
    with serial_port(pi) as port:
        piezo = PiPiezo(serial_port=port)
        piezo.move(12.5)
        piezo.close()
    assert pi.axis.position() == 12.5


def test_stage_on_a_serial_port_with_its_axes_swapped(zaber):
    with serial_port(zaber) as port:
        stage = ZaberStage(serial_port=port, microstep=STEP, x_address=(1, 2), y_address=(1, 1))
        stage.x.move(100.1)
        stage.close()
    assert stage.x.limits == (0, 100_000)
    assert [axis.position() for axis in zaber.axes.values()] == [320_000, 641]


def test_a_stage_that_is_not_homed_stays_where_it_is(zaber, closing):
    zaber.flag = "WR"
    stage = closing(ZaberStage(**zaber.keys, microstep=STEP))
    assert "not homed" in stage.identify()
    with pytest.raises(InstrumentError, match="not homed"):
        stage.x.move(100)
    assert not any("home" in line or "move" in line for line in zaber.received)


@pytest.mark.parametrize(
    ("settings", "serial"),
    [
        ({"device.id": 30222, "system.serial": 7}, 7),
        ({"deviceid": 30222, "system.serial": 7}, 7),
        ({"deviceid": 30222}, "unknown"),
    ],
    ids=["7", "6.15", "6.06"],
)
def test_every_zaber_firmware_is_identified(zaber, closing, settings, serial):
    zaber.identity = settings
    stage = closing(ZaberStage(**zaber.keys, microstep=STEP))
    assert stage.x.identify() == f"Zaber device 30222, serial {serial}, axis 1"


def test_a_stall_fails_the_move_but_not_the_next(zaber, closing):
    stage = closing(ZaberStage(**zaber.keys, microstep=STEP))
    zaber.stalls = True
    with pytest.raises(InstrumentError, match="fault FS"):
        stage.x.move(100)
    zaber.stalls = False
    stage.x.move(100)
    assert stage.x.position() == 100


@pytest.mark.parametrize(
    ("key", "value"),
    [("serial_port", "COM3"), ("axis", "A"), ("limits", (0, 500)), ("timeout", 0), ("port", 0)],
)
def test_a_bad_piezo_key_is_named(pi, key, value):
    with pytest.raises(ValueError, match=key):
        PiPiezo(**pi.keys | {key: value})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("host", None),
        ("microstep", -1),
        ("tolerance", 0.01),
        ("x_address", (0, 1)),
        ("y_address", (1, 1)),
        ("y_limits", (5, 1)),
    ],
)
def test_a_bad_stage_key_is_named(zaber, key, value):
    with pytest.raises(ValueError, match=key):
        ZaberStage(**zaber.keys | {"microstep": STEP, key: value})


def test_a_missing_serial_port_is_an_instrument_error(pi, zaber, tmp_path):
    port = str(tmp_path / "unplugged")
    with pytest.raises(InstrumentError, match=r"PI controller at .*unplugged"):
        PiPiezo(serial_port=port)
    with pytest.raises(InstrumentError, match=r"Zaber controller at .*unplugged"):
        ZaberStage(serial_port=port, microstep=STEP)
