"""What every driver promises, held for the simulated, EPICS and vendor versions alike."""

import math
from dataclasses import replace
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest

from mbws_bluesky.drivers import Interlock, read_rig
from mbws_bluesky.drivers import _base as base
from tests.ioc.running import running_ioc

KINDS = {
    "scanner": base.ScannerDriver,
    "pmt": base.PmtDriver,
    "laser": base.LaserDriver,
    "piezo": base.AxisDriver,
    "stage": base.StageDriver,
    "slm": base.SlmDriver,
    "camera": base.CameraDriver,
    "mirror": base.SelectorDriver,
    "holder": base.SelectorDriver,
}
LIBRARIES = ("nidaqmx", "pipython", "zaber_motion", "pypylon", "slmsuite")
SCAN = base.Scan(zoom=8, pixels=32, dwell=4)


@pytest.fixture(scope="module", params=["simulated", "epics", "vendor"])
def backend(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "simulated":
        yield SimpleNamespace(rig=read_rig(None), card=None)
    elif request.param == "epics":
        with running_ioc(folder) as ioc:
            yield SimpleNamespace(rig=read_rig(ioc.rig_file), card=None)
    else:
        if absent := [name for name in LIBRARIES if not find_spec(name)]:
            pytest.skip(f"needs {', '.join(absent)}")
        from tests.drivers.fakes.bench import vendor_bench

        with vendor_bench(folder) as bench:
            yield SimpleNamespace(rig=read_rig(bench.rig_file), card=bench.card)


@pytest.fixture
def connect(backend, closing):
    return lambda name: closing(backend.rig.connect(name))


@pytest.fixture(params=["piezo", "stage.x", "stage.y"])
def axis(request, connect):
    name, _, part = request.param.partition(".")
    axis = getattr(connect(name), part) if part else connect(name)
    start = axis.position()
    yield axis
    axis.move(start)


@pytest.fixture(params=["pmt.gain", "laser.power", "camera.exposure"])
def setting(request, connect):
    name, _, quantity = request.param.partition(".")
    driver = connect(name)
    setting = SimpleNamespace(
        get=getattr(driver, quantity),
        set=getattr(driver, f"set_{quantity}"),
        limits=getattr(driver, f"{quantity}_limits"),
    )
    start = setting.get()
    yield setting
    setting.set(start)


def outside(limits):
    return limits[0] - 1, limits[1] + 1, math.nan, math.inf


@pytest.mark.parametrize("name", KINDS)
def test_a_driver_says_what_it_is_and_closes_twice(backend, name):
    driver = backend.rig.connect(name)
    assert isinstance(driver, KINDS[name])
    assert driver.identify().strip()
    assert 0 < driver.timeout < math.inf
    driver.close()
    driver.close()


def test_connecting_changes_nothing(backend):
    def visit(name, action):
        driver = backend.rig.connect(name)
        try:
            return action(driver)
        finally:
            driver.close()

    for name, change, read, value in [
        ("piezo", lambda d: d.move(37), lambda d: d.position(), 37),
        ("pmt", lambda d: d.set_gain(0.7), lambda d: d.gain(), 0.7),
        ("laser", lambda d: d.set_power(12.5), lambda d: d.power(), 12.5),
    ]:
        visit(name, change)
        assert visit(name, read) == pytest.approx(value, rel=0.005), name


def test_an_axis_has_arrived_when_move_returns(axis):
    low, high = axis.limits
    for target in (low, high, low + 0.37 * (high - low)):
        axis.move(target)
        assert axis.position() == pytest.approx(target, abs=axis.tolerance)


def test_an_axis_refuses_to_leave_its_limits(axis):
    start = axis.position()
    for target in outside(axis.limits):
        with pytest.raises(ValueError, match="outside its limits"):
            axis.move(target)
    assert axis.position() == pytest.approx(start, abs=axis.tolerance)


def test_a_stop_at_rest_does_not_spoil_the_next_move(axis):
    axis.stop()
    axis.move(target := sum(axis.limits) / 2 + 3)
    assert axis.position() == pytest.approx(target, abs=axis.tolerance)


def test_the_stage_axes_are_independent(connect):
    stage = connect("stage")
    x, y = stage.x.position(), stage.y.position()
    stage.x.move(x + 10)
    assert stage.y.position() == pytest.approx(y, abs=stage.y.tolerance)
    stage.x.move(x)


def test_a_setting_reads_back(setting):
    low, high = setting.limits
    for value in (low, high, low + 0.25 * (high - low)):
        setting.set(value)
        assert setting.get() == pytest.approx(value, rel=1e-3)


def test_a_setting_refuses_to_leave_its_limits(setting):
    start = setting.get()
    for value in outside(setting.limits):
        with pytest.raises(ValueError, match="outside its limits"):
            setting.set(value)
    assert setting.get() == start


def test_the_shutter_opens_and_closes(connect):
    laser = connect("laser")
    for is_open in (True, True, False, False):
        laser.set_shutter(is_open)
        assert laser.shutter_open() is is_open


@pytest.mark.parametrize(
    "change",
    [{}, {"pixels": 33, "bidirectional": True, "lag": 12.5}, {"offset_x": 0.4, "offset_y": -0.4}],
)
def test_a_frame_is_a_square_of_counts(connect, change):
    scanner, scan = connect("scanner"), replace(SCAN, **change)
    frame = scanner.acquire(scan)
    assert (frame.shape, frame.dtype) == ((scan.pixels, scan.pixels), np.uint16)
    assert 0 < frame.max() <= scanner.full_scale
    assert scanner.frame_timeout(scan) > scan.pixels**2 * scan.dwell / 1e6


def test_the_first_scan_can_be_taken(connect):
    scanner = connect("scanner")
    assert len(scanner.acquire(scanner.initial_scan)) == scanner.initial_scan.pixels


def test_the_mirrors_are_parked_until_the_next_frame(connect):
    scanner = connect("scanner")
    scanner.park()
    scanner.check(SCAN)
    assert scanner.parked()
    scanner.acquire(SCAN)
    assert not scanner.parked()


def test_an_impossible_scan_is_refused_before_the_mirrors_move(connect):
    scanner = connect("scanner")
    scanner.park()
    for key, value in [
        ("zoom", 0.5),
        ("zoom", math.nan),
        ("pixels", 100_000),
        ("pixels", 32.5),
        ("dwell", 0),
        ("lag", -1),
        ("offset_x", 0.49),
        ("offset_y", math.nan),
    ]:
        for attempt in (scanner.check, scanner.acquire):
            with pytest.raises(ValueError, match=key.partition("_")[0]):
                attempt(replace(SCAN, **{key: value}))
    assert scanner.parked()


def test_an_overload_closes_the_shutter_and_stays_until_reset(backend, connect):
    scanner, pmt, laser, piezo = map(connect, ("scanner", "pmt", "laser", "piezo"))
    gain, power = pmt.gain(), laser.power()
    assert not pmt.overloaded()
    piezo.move(piezo.limits[0])  # in the dye, where the simulated sample is brightest
    pmt.set_gain(pmt.gain_limits[1])
    laser.set_power(laser.power_limits[1])
    laser.set_shutter(True)
    if backend.card:
        backend.card.trip()

    def guarded_frame():
        scanner.acquire(SCAN)
        Interlock(laser, {"main": pmt}).guard()

    with pytest.raises(base.OverloadError, match="overloaded"):
        guarded_frame()
    assert not laser.shutter_open()
    pmt.set_gain(gain)
    laser.set_power(power)
    assert pmt.overloaded()
    pmt.reset()
    assert not pmt.overloaded()


def test_the_slm_keeps_its_own_exact_copy_of_a_pattern(connect):
    slm = connect("slm")
    pattern = np.random.default_rng(0).integers(256, size=slm.shape[::-1], dtype=np.uint8).T
    shown = pattern.copy()
    slm.show(pattern)
    pattern[:] = 0
    assert slm.pattern().dtype == np.uint8
    np.testing.assert_array_equal(slm.pattern(), shown)


def test_the_slm_refuses_a_pattern_that_does_not_fit(connect):
    slm = connect("slm")
    slm.show(np.full(slm.shape, 7, np.uint8))
    for pattern in (np.zeros(slm.shape), np.zeros(slm.shape[::-1], np.uint8)):
        with pytest.raises(ValueError, match="uint8 of shape"):
            slm.show(pattern)
    assert (slm.pattern() == 7).all()


def test_a_picture_fills_the_camera_shape_with_counts(connect):
    camera = connect("camera")
    picture = camera.grab()
    assert (picture.shape, picture.dtype) == (camera.shape, np.uint16)
    assert 0 < picture.max() <= camera.full_scale


@pytest.mark.parametrize(
    ("name", "choices"), [("mirror", base.MIRROR_CHOICES), ("holder", base.HOLDER_CHOICES)]
)
def test_a_selector_takes_its_choices_and_nothing_else(connect, name, choices):
    selector = connect(name)
    assert selector.choices == choices
    for state in reversed(choices):
        selector.select(state)
        assert selector.state() == state
    with pytest.raises(ValueError, match="is not one of"):
        selector.select("halfway")
    assert selector.state() == choices[0]
