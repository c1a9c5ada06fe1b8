"""Every signal publishes each change once, and no subscriber can keep the light on."""

import threading

import pytest
from bluesky.plan_stubs import mv, sleep
from bluesky.plans import count
from bluesky.preprocessors import monitor_during_wrapper, pchain, run_wrapper
from bluesky.suspenders import SuspendBoolHigh
from ophyd import Signal

from mbws_bluesky import plans
from mbws_bluesky.drivers import read_rig
from mbws_bluesky.store import read_stream
from tests.devices.own import own_instruments
from tests.ioc.running import wait_until


def monitored(bench, signal):
    return bench.column(signal.name, f"{signal.name}_monitor").tolist()


@pytest.mark.parametrize("thread_safe", [True, False])
def test_monitors_get_an_event_for_each_change(bench, thread_safe):
    m = bench.microscope
    for device in (m.laser, m.pmt):
        # A subscriber that waited for the driver's turn would run into this, and fail.
        device.driver.thread_safe, device.driver.timeout = thread_safe, 30
    signals = m.laser.shutter, m.laser.power, m.pmt.gain, m.piezo.readback, m.xy_stage.x.readback
    start = m.piezo.position
    moves = mv(m.laser.power, 5, m.pmt.gain, 2, m.piezo, 30, m.xy_stage.x, 7), mv(m.laser.power, 6)

    def frames():
        yield from pchain(*moves)
        for _ in range(2):
            yield from mv(m.probe, [m.slm.pattern.get()])

    bench.RE(mv(m.scanner.pixels, 8))
    bench.RE(monitor_during_wrapper(run_wrapper(frames()), signals))
    expected = [False, True, False, True, False], [20, 5, 6], [1, 2], [start, 30], [0, 7]
    for signal, values in zip(signals, expected, strict=True):
        assert monitored(bench, signal) == pytest.approx(values)
    stored = read_stream(bench.db[-1], "laser_power_monitor", ["laser_power"])
    assert stored["laser_power"].tolist() == [20, 5, 6]


def test_an_axis_can_be_monitored_in_one_of_our_plans(bench):
    m = bench.microscope
    bench.RE(mv(m.scanner.pixels, 8, m.piezo, 5))
    bench.RE(monitor_during_wrapper(plans.z_stack(m, 10, 12, 3), [m.piezo, m.laser.shutter]))
    assert monitored(bench, m.piezo) == pytest.approx([5, 10, 11, 12, 5])
    assert monitored(bench, m.laser.shutter) == [False, True, False]


@pytest.mark.parametrize("shutter", ["ours", "a lab's"])
@pytest.mark.parametrize("subscriber", ["hangs", "fails", "reads"])
def test_no_subscriber_keeps_the_shutter_open(opened, RE, shutter, subscriber):
    rig = behind = read_rig()
    if shutter == "a lab's":
        laser = own_instruments("ophyd", behind)["laser"]
        rig = read_rig(instruments={"laser": laser | {"shutter": Signal(name="s", value=False)}})
    microscope, never, heard = opened(rig), threading.Event(), []
    signal = microscope.laser.shutter
    if shutter == "ours":
        microscope.laser.driver.thread_safe = False
    actions = {"hangs": never.wait, "fails": lambda: 1 / 0, "reads": microscope.laser.read}

    def subscribed(value, **_):
        if value:
            actions[subscriber]()

    signal.subscribe(lambda value, **_: heard.append(value), run=False)
    signal.subscribe(subscribed, run=False)
    RE(count([microscope]))
    assert not signal.get()
    never.set()
    wait_until(lambda: True in heard and heard[-1] is False)


def test_a_suspender_hears_of_a_trip(bench):
    m, detector = bench.microscope, bench.world.detectors[0]
    bench.RE.install_suspender(SuspendBoolHigh(m.pmt.overloaded, pre_plan=lambda: mended()))
    suspensions = []

    def mended():
        suspensions.append(bench.world.shutter_open)
        m.pmt.reset()
        yield from ()

    def tripped():
        yield from mv(m.laser.shutter, True)
        detector.overloaded = True
        while not suspensions:
            yield from sleep(0.05)
            yield from mv(m.scanner.pixels, 8)

    bench.RE.rewindable = False
    bench.RE(tripped())
    assert suspensions == [False]


def test_an_axis_is_a_whole_positioner(make_bench):
    piezo = make_bench(realtime=True).microscope.piezo
    heard, moved = [], threading.Event()
    for kind in (piezo.SUB_START, piezo.SUB_READBACK, piezo.SUB_DONE):
        piezo.subscribe(lambda sub_type, **_: heard.append(sub_type), kind, run=False)
    piezo.move(20, wait=False, moved_cb=lambda status, obj: obj is piezo and moved.set())
    assert moved.wait(60)
    wait_until(lambda: heard[-1] == piezo.SUB_DONE)
    assert heard[0] == piezo.SUB_START
    assert piezo.SUB_READBACK in heard

    piezo.driver._speed = 10
    with pytest.raises(TimeoutError, match=r"timeout of 0\.2 s"):
        piezo.move(390, timeout=0.2)
    piezo.move(piezo.position)  # which would otherwise wait for the first
    assert piezo.position < 300
